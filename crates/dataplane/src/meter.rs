//! The color-blind mode of the two-rate, three-color marker of RFC 2698.

use quench_units::Time;

pub const GREEN: u64 = 0;
const YELLOW: u64 = 1;
const RED: u64 = 2;

/// The settings of one token bucket, in the bytes or packets that the meter counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TokenBucket {
    pub per_second: u64,
    pub burst: u64,
}

/// One meter cell, or the direct meter of one table entry.
#[derive(Debug, Clone)]
pub struct Meter {
    /// The committed bucket and the peak bucket.
    buckets: [TokenBucket; 2],
    /// The tokens that each bucket is short of being full, in billionths.
    deficit: [u128; 2],
    refilled_at: Time,
}

impl Meter {
    /// Creates a meter from its committed and its peak bucket, which both start full.
    pub fn new(buckets: [TokenBucket; 2]) -> Self {
        Self { buckets, deficit: [0; 2], refilled_at: Time(0) }
    }

    /// Returns the settings of the committed and the peak bucket.
    pub fn buckets(&self) -> [TokenBucket; 2] {
        self.buckets
    }

    /// Meters a packet that costs `cost` tokens, and returns its color.
    pub(crate) fn color(&mut self, cost: u64, now: Time) -> u64 {
        let elapsed = u128::from((now - std::mem::replace(&mut self.refilled_at, now)).0);
        for (deficit, settings) in self.deficit.iter_mut().zip(self.buckets) {
            *deficit = deficit.saturating_sub(elapsed * u128::from(settings.per_second));
        }
        let billionths = |amount: u64| u128::from(amount) * 1_000_000_000;
        for (bucket, color) in [(1, RED), (0, YELLOW)] {
            let deficit = self.deficit[bucket] + billionths(cost);
            if deficit > billionths(self.buckets[bucket].burst) {
                return color;
            }
            self.deficit[bucket] = deficit;
        }
        GREEN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_turns_yellow_and_then_red_until_tokens_return() {
        let settings = |per_second, burst| TokenBucket { per_second, burst };
        let mut meter = Meter::new([settings(1000, 2), settings(2000, 3)]);
        let colors = [0, 0, 0, 0, 499, 500, 1000].map(|us| meter.color(1, Time::from_micros(us)));
        assert_eq!(colors, [GREEN, GREEN, YELLOW, RED, RED, YELLOW, GREEN]);
    }
}
