//! Reads a scenario's `tcp`: the settings of a simulated TCP that a real host takes from its kernel.

use quench_mechanisms::MIN_FRACTION;
use quench_policy::segments;
use quench_units::{Fraction, Packets, Time};
use quench_yaml::document::Item;
use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Tcp {
    /// The shortest time that a retransmission timeout waits beyond the round trip.
    pub min_rto: Time,
    /// A receiver acknowledges at least every so many segments.
    pub ack_every: u64,
    pub initial_window: Packets,
    /// Slow start ends at this window, if not before.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub initial_threshold: Option<Packets>,
    /// FAST measures only its newest window, and for this part of a round trip.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fast_span: Option<Fraction>,
}

impl Default for Tcp {
    /// These are the defaults of Linux.
    fn default() -> Self {
        Self {
            min_rto: Time::from_millis(200),
            ack_every: 2,
            initial_window: Packets(10),
            initial_threshold: None,
            fast_span: None,
        }
    }
}

impl Tcp {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let keys = ["min_rto", "ack_every", "initial_window", "initial_threshold", "fast_span"];
        let (fields, default) = (item.fields(&keys)?, Self::default());
        let timeouts = Time::from_micros(1)..=Time::from_secs(60);
        let min_rto = fields.read_or("min_rto", default.min_rto, |item| item.within(timeouts));
        let ack_every = fields.read_or("ack_every", default.ack_every, |item| item.integer(1..=64));
        let initial_threshold = fields.read("initial_threshold", segments);
        let fast_span = fields.read("fast_span", |item| item.within(MIN_FRACTION..=Fraction::ONE));
        let initial_window = fields.read_or("initial_window", default.initial_window, segments)?;
        Some(Self {
            min_rto: min_rto?,
            ack_every: ack_every?,
            initial_window,
            initial_threshold,
            fast_span,
        })
    }
}
