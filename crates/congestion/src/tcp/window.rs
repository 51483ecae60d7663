//! The congestion window.

use quench_units::Packets;

use super::FIXED_ONE;

const LEAST: u64 = 2;
/// More than TCP's largest window holds. It keeps each product within 64 bits.
const MOST: u64 = 1 << 22;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    /// How many segments may be in flight.
    pub segments: Packets,
    /// Where slow start ends.
    pub threshold: Packets,
    /// The part of one more segment, in fixed point.
    pub(super) fraction: u64,
    /// Segments acknowledged since the window last grew, for a law that grows in whole segments.
    pub(super) credit: u64,
}

impl Default for Window {
    /// That of a new connection (RFC 6928).
    fn default() -> Self {
        Self::new(Packets(10), Packets(i32::MAX as u64))
    }
}

impl Window {
    pub fn new(segments: Packets, threshold: Packets) -> Self {
        Self { segments, threshold, fraction: 0, credit: 0 }
    }

    /// With the part of a segment that cannot be sent yet.
    pub fn as_f64(&self) -> f64 {
        self.exact() as f64 / FIXED_ONE as f64
    }

    /// For a law that sets a rate.
    pub(super) fn open(&mut self) {
        self.reduce_to(MOST);
    }

    pub(super) fn reduce_to(&mut self, segments: u64) {
        self.segments = Packets(segments.max(LEAST));
        (self.threshold, self.credit) = (self.segments, 0);
    }

    pub(super) fn exact(&self) -> u64 {
        self.segments.0 * FIXED_ONE + self.fraction
    }

    pub(super) fn set_exact(&mut self, window: u64) {
        let window = window.clamp(LEAST * FIXED_ONE, MOST * FIXED_ONE);
        (self.segments, self.fraction) = (Packets(window / FIXED_ONE), window % FIXED_ONE);
    }

    /// RFC 5681, section 3.1.
    /// A segment for each one acknowledged in slow start, and then one for each window of them.
    pub(super) fn grow(&mut self, acknowledged: Packets) {
        let quick = acknowledged.0.min(self.threshold.0.saturating_sub(self.segments.0));
        let mut segments = self.segments.0 + quick;
        self.credit += acknowledged.0 - quick;
        if self.credit >= segments {
            self.credit %= segments;
            segments += 1;
        }
        self.set_exact(segments * FIXED_ONE);
    }
}
