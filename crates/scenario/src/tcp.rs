//! Reads a scenario's `tcp`: the settings of a simulated TCP that a real host takes from its kernel.

use quench_mechanisms::fractions_up_to;
use quench_policy::segments;
use quench_units::{Fraction, Packets, Time};
use quench_yaml::kinds::NamedKind;

const SEGMENTS: NamedKind<Packets> = NamedKind::new("queue", segments);

/// These are the defaults of Linux.
const DEFAULT: Tcp = Tcp {
    min_rto: Time::from_millis(200),
    ack_every: 2,
    initial_window: Packets(10),
    initial_threshold: None,
    fast_span: None,
};

quench_yaml::mapping! {
    /// The settings of the simulator's TCP.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Tcp {
        /// The shortest wait of a retransmission timeout, beyond the RTT. The default is 200 ms.
        min_rto: Time = Time::from_micros(1)..=Time::from_secs(60), default DEFAULT.min_rto;
        /// A receiver sends an ACK after at most this many segments. The default is 2.
        ack_every: u64 = 1..=64u64, default DEFAULT.ack_every;
        /// The congestion window of a new connection. The default is 10 pkt.
        initial_window: Packets = SEGMENTS, default DEFAULT.initial_window;
        /// Slow start ends at this window, unless congestion ends it sooner.
        initial_threshold: Option<Packets> = SEGMENTS;
        /// FAST measures the delay only in its newest window, for this fraction of a round trip.
        fast_span: Option<Fraction> = fractions_up_to(Fraction::ONE);
    }
}

impl Default for Tcp {
    fn default() -> Self {
        DEFAULT
    }
}
