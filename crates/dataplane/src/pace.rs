//! The serialization delay of a link.

use quench_units::{Bytes, Rate, Time};

/// Tracks when a link is free to send again. Each frame's time is rounded down to a nanosecond, and
/// the remainder is carried over to the next frame, so the rate does not drift.
#[derive(Debug, Clone, Copy, Default)]
pub struct LinkPacer {
    free_at: Time,
    /// The carried fraction of a nanosecond, multiplied by the rate.
    remainder: u64,
}

impl LinkPacer {
    /// Returns the time at which the last frame has left.
    #[inline]
    pub fn free_at(&self) -> Time {
        self.free_at
    }

    /// Starts to send `bytes` at `now`, and returns when they have left. Without a rate, that is
    /// `now`.
    #[inline]
    pub fn transmit(&mut self, rate: Option<Rate>, bytes: Bytes, now: Time) -> Time {
        self.free_at = now;
        if let Some(Rate(rate @ 1..)) = rate {
            // The rate may have been lowered since the remainder was computed.
            let carried = self.remainder.min(rate - 1);
            let bit_nanoseconds = (bytes.0 * 8_000_000_000).saturating_add(carried);
            self.free_at = now + Time(bit_nanoseconds / rate);
            self.remainder = bit_nanoseconds % rate;
        }
        self.free_at
    }
}
