//! What a simulated host's TCP takes from the scenario, and a real one from its kernel.

use quench_congestion::units::Time;
use serde::Serialize;

use crate::document::Item;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tcp {
    /// The least that a timeout waits beyond the round trip.
    pub min_rto: Time,
    /// A receiver acknowledges at least every so many segments.
    pub ack_every: u64,
}

impl Default for Tcp {
    /// Linux's.
    fn default() -> Self {
        Self { min_rto: Time::from_millis(200), ack_every: 2 }
    }
}

impl Tcp {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let (fields, usual) = (item.fields(&["min_rto", "ack_every"])?, Self::default());
        let timeouts = Time::from_micros(1)..=Time::from_secs(60);
        let min_rto = fields.read_or("min_rto", usual.min_rto, |item| item.within(timeouts));
        let ack_every = fields.read_or("ack_every", usual.ack_every, |item| item.integer(1..=64));
        Some(Self { min_rto: min_rto?, ack_every: ack_every? })
    }
}
