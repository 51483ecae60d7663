//! A congestion window in segments, and the senders that keep one.

use quench_units::{Bytes, Fraction, Packets, Time};

use crate::{Ack, CongestionControl, PacingRate};

/// The fixed-point number 1, for gains and for parts of a segment.
pub const FIXED_ONE: u64 = 1 << 20;
const MIN_SEGMENTS: u64 = 2;
/// This is more than TCP's largest window holds, and it keeps each product within 64 bits.
const MAX_SEGMENTS: u64 = 1 << 22;

/// A sender that keeps a [`Window`], as those of TCP do. Implementing this trait implements
/// [`CongestionControl`], with Reno's response to losses and timeouts unless the sender has its own.
pub trait WindowControl {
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

    fn pacing_rate(&self) -> Option<PacingRate> {
        None
    }

    fn alpha(&self) -> Option<Fraction> {
        None
    }

    fn window(&self) -> &Window;

    fn window_mut(&mut self) -> &mut Window;
}

impl<T: WindowControl> CongestionControl for T {
    fn on_ack(&mut self, ack: &Ack) {
        WindowControl::on_ack(self, ack);
    }

    fn on_loss(&mut self) {
        WindowControl::on_loss(self);
    }

    /// One segment's timeouts lower the threshold only once (RFC 5681, section 3.1).
    fn on_timeout(&mut self, is_repeated: bool) {
        if !is_repeated {
            WindowControl::on_timeout(self);
        }
        self.window_mut().segments = Packets(1);
    }

    fn window(&self, segment: Bytes) -> Option<Bytes> {
        Some(Bytes(WindowControl::window(self).segments.0 * segment.0))
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        WindowControl::pacing_rate(self)
    }

    fn slow_start_threshold(&self) -> Option<Packets> {
        Some(WindowControl::window(self).threshold)
    }

    fn alpha(&self, _now: Time) -> Option<f64> {
        WindowControl::alpha(self).map(Fraction::as_f64)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    /// How many segments may be in flight.
    pub segments: Packets,
    /// Where slow start ends.
    pub threshold: Packets,
    /// The part of one more segment, in fixed point.
    pub(super) fraction: u64,
    /// Segments acknowledged since the window last grew, for growth in whole segments.
    pub(super) credit: u64,
}

impl Default for Window {
    /// The window of a new connection (RFC 6928).
    fn default() -> Self {
        Self::new(Packets(10), Packets(i32::MAX as u64))
    }
}

impl Window {
    pub fn new(segments: Packets, threshold: Packets) -> Self {
        Self { segments, threshold, fraction: 0, credit: 0 }
    }

    /// The window in segments, with the part of a segment that cannot be sent yet.
    pub fn as_f64(&self) -> f64 {
        self.exact() as f64 / FIXED_ONE as f64
    }

    /// Lifts the window out of the way, for a sender that sets a rate.
    pub(super) fn open(&mut self) {
        self.reduce_to(MAX_SEGMENTS);
    }

    pub(super) fn reduce_to(&mut self, segments: u64) {
        self.segments = Packets(segments.max(MIN_SEGMENTS));
        (self.threshold, self.credit) = (self.segments, 0);
    }

    /// The window in fixed point.
    pub(super) fn exact(&self) -> u64 {
        self.segments.0 * FIXED_ONE + self.fraction
    }

    pub(super) fn set_exact(&mut self, window: u64) {
        let window = window.clamp(MIN_SEGMENTS * FIXED_ONE, MAX_SEGMENTS * FIXED_ONE);
        (self.segments, self.fraction) = (Packets(window / FIXED_ONE), window % FIXED_ONE);
    }

    /// Adds a segment for each one acknowledged in slow start, and after that one for each window of
    /// them (RFC 5681, section 3.1).
    pub(super) fn grow(&mut self, acknowledged: Packets) {
        let in_slow_start = acknowledged.0.min(self.threshold.0.saturating_sub(self.segments.0));
        let mut segments = self.segments.0 + in_slow_start;
        self.credit += acknowledged.0 - in_slow_start;
        if self.credit >= segments {
            self.credit %= segments;
            segments += 1;
        }
        self.set_exact(segments * FIXED_ONE);
    }
}
