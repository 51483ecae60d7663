//! What a connection tells its control law.

use quench_units::{Bytes, Packets, Rate, Time};

use super::Window;

/// The fixed-point number 1, for gains and for parts of a segment.
pub const FIXED_ONE: u64 = 1 << 20;

/// An acknowledgment, as the sender sees it. Bytes are counted from the start of the connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ack {
    /// When it arrived.
    pub now: Time,
    /// SND.UNA, with this ACK.
    pub acknowledged: Bytes,
    /// SND.NXT.
    pub sent: Bytes,
    /// The segments that it is the first to report.
    pub segments: Packets,
    /// Whether it has ECE.
    pub marked: bool,
    /// That of the latest segment, unless it was sent twice.
    pub rtt: Option<Time>,
    /// The rate that the path offers, for RCP.
    pub offer: Option<Rate>,
    /// Whether its window or its pace has been holding the sender back. Neither grows otherwise.
    pub window_limited: bool,
    /// Whether fast recovery is under way. The law then only measures.
    pub recovering: bool,
}

/// The congestion control of one connection.
///
/// The caller finds losses and retransmits. It reports every ACK, the start of each fast recovery,
/// and each timeout.
pub trait Law {
    fn on_ack(&mut self, ack: &Ack);

    /// Fast recovery begins, at half the window (RFC 5681, section 3.2).
    fn on_loss(&mut self) {
        let window = self.window_mut();
        window.reduce_to(window.segments.0 / 2);
    }

    /// Slow start begins again (RFC 5681, section 3.1).
    fn on_timeout(&mut self) {
        self.on_loss();
        self.window_mut().segments = Packets(1);
    }

    /// For a law that sets a rate, the least time from one `frame` to the next.
    fn gap(&self, _frame: Bytes) -> Time {
        Time(0)
    }

    fn window(&self) -> &Window;

    fn window_mut(&mut self) -> &mut Window;
}
