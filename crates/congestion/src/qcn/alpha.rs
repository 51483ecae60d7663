//! DCQCN's estimate of how often a flow is notified.

use quench_units::{Fraction, Time};

const ONE: u64 = 1 << 32;

#[derive(Debug, Clone)]
pub struct Alpha {
    scaled: u64,
    since: Time,
}

fn times(a: u64, b: u64) -> u64 {
    (u128::from(a) * u128::from(b) / u128::from(ONE)) as u64
}

impl Alpha {
    /// It starts at 1.
    pub fn new(now: Time) -> Self {
        Self { scaled: ONE, since: now }
    }

    /// Gives the part of the rate that a notification takes away, alpha / 2, and then raises alpha.
    ///
    /// Alpha loses g of itself for each `period` without a notification. Only a cut reads it, so
    /// those losses are applied here, and need no timer.
    pub fn cut(&mut self, g: Fraction, period: Time, now: Time) -> Fraction {
        let gain = g.of(ONE).min(ONE);
        let (mut periods, mut kept) = ((now - self.since).0 / period.0.max(1), ONE - gain);
        while periods != 0 {
            if periods & 1 == 1 {
                self.scaled = times(self.scaled, kept);
            }
            (periods, kept) = (periods / 2, times(kept, kept));
        }
        let cut = Fraction::new(self.scaled, 2 * ONE);
        (self.scaled, self.since) = (times(self.scaled, ONE - gain) + gain, now);
        cut
    }
}
