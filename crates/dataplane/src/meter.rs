//! The two-rate, three-color marker of RFC 2698, blind to color.

use quench_units::Time;

pub const GREEN: u64 = 0;
const YELLOW: u64 = 1;
const RED: u64 = 2;

/// In bytes or in packets, as the meter counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Allowance {
    pub per_second: u64,
    pub burst: u64,
}

#[derive(Debug, Clone)]
pub struct Meter {
    /// The committed one, and the peak.
    pub allowances: [Allowance; 2],
    /// What each bucket lacks, in billionths.
    spent: [u128; 2],
    filled_at: Time,
}

impl Meter {
    /// Its buckets start full.
    pub fn new(allowances: [Allowance; 2]) -> Self {
        Self { allowances, spent: [0; 2], filled_at: Time(0) }
    }

    pub fn color(&mut self, cost: u64, now: Time) -> u64 {
        let elapsed = u128::from((now - std::mem::replace(&mut self.filled_at, now)).0);
        for (spent, allowance) in self.spent.iter_mut().zip(self.allowances) {
            *spent = spent.saturating_sub(elapsed * u128::from(allowance.per_second));
        }
        let billionths = |amount: u64| u128::from(amount) * 1_000_000_000;
        for (bucket, color) in [(1, RED), (0, YELLOW)] {
            let spent = self.spent[bucket] + billionths(cost);
            if spent > billionths(self.allowances[bucket].burst) {
                return color;
            }
            self.spent[bucket] = spent;
        }
        GREEN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_turns_yellow_and_then_red_until_tokens_return() {
        let allowance = |per_second, burst| Allowance { per_second, burst };
        let mut meter = Meter::new([allowance(1000, 2), allowance(2000, 3)]);
        let colors = [0, 0, 0, 0, 499, 500, 1000].map(|us| meter.color(1, Time::from_micros(us)));
        assert_eq!(colors, [GREEN, GREEN, YELLOW, RED, RED, YELLOW, GREEN]);
    }
}
