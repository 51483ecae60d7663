//! When a link is free again.

use quench_units::{Bytes, Rate, Time};

/// Each frame's time is rounded to a nanosecond, and what that leaves is carried to the next.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pace {
    free_at: Time,
    /// A part of a nanosecond, times the rate.
    remainder: u64,
}

impl Pace {
    pub fn free_at(&self) -> Time {
        self.free_at
    }

    /// Starts to send `bytes` at `now`, and gives when they have left. With no rate that is at once.
    pub fn occupy(&mut self, rate: Option<Rate>, bytes: Bytes, now: Time) -> Time {
        self.free_at = now;
        if let Some(Rate(rate @ 1..)) = rate {
            // The rate may have fallen since.
            let carried = self.remainder.min(rate - 1);
            let bit_nanoseconds = (bytes.0 * 8_000_000_000).saturating_add(carried);
            self.free_at = now + Time(bit_nanoseconds / rate);
            self.remainder = bit_nanoseconds % rate;
        }
        self.free_at
    }
}
