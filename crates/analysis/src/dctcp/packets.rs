//! Two ways in which DCTCP leaves a link idle that its fluid model does not show.

use super::Dctcp;

/// Below this many packets of the bandwidth-delay product for each flow, the senders' least window of
/// 2 packets keeps the queue from running empty.
pub const MIN_SHARE_PACKETS: f64 = 1.6;

impl Dctcp {
    /// Returns the throughput that whole packets and delayed ACKs leave.
    ///
    /// Flows that move in step each gain and lose at least one packet, and each holds one back while its
    /// ACK is delayed. So the queue falls up to 1.4 packets for each flow below K, however small alpha
    /// is. The two constants are fitted to simulated runs of 50 flows.
    pub fn small_window_throughput(&self) -> f64 {
        let (share, short) = (self.bdp / self.flows, (1.4 - self.k / self.flows).max(0.0));
        if share < MIN_SHARE_PACKETS { 1.0 } else { 1.0 - 0.11 * short * short / share.sqrt() }
    }

    /// Returns the throughput from `from` to twice that many seconds after the flows start together.
    ///
    /// Slow start sends bursts at twice the link's rate, so it ends with about 2K packets in flight. From
    /// there, each flow adds one packet in a round trip.
    pub fn recovery_throughput(&self, from: f64) -> f64 {
        let gained = self.flows * from * self.capacity / self.bdp;
        let [first, last] = [1.0, 2.0].map(|times| (2.0 * self.k + times * gained) / self.bdp);
        let idle = |load: f64| (1.0 - load).max(0.0).powi(2) / 2.0;
        1.0 - (idle(first) - idle(last)) / (last - first)
    }
}
