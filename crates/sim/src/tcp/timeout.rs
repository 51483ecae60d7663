//! The retransmission timeout (RFC 6298).

use quench_units::Time;

const MOST: Time = Time::from_secs(60);

pub struct Timeout {
    smoothed: u64,
    variation: u64,
    is_measured: bool,
    /// As in Linux, this is the least that is added to the round trip.
    least: Time,
    backoff: u32,
}

impl Timeout {
    /// `rtt` stands in until there is a sample.
    pub fn new(rtt: Time, least: Time) -> Self {
        Self { smoothed: rtt.0, variation: rtt.0 / 2, is_measured: false, least, backoff: 0 }
    }

    pub fn measure(&mut self, rtt: Time) {
        if !self.is_measured {
            *self = Self { is_measured: true, ..Self::new(rtt, self.least) };
            return;
        }
        self.variation = (3 * self.variation + self.smoothed.abs_diff(rtt.0)) / 4;
        self.smoothed = (7 * self.smoothed + rtt.0) / 8;
        self.backoff = 0;
    }

    pub fn smoothed_rtt(&self) -> Time {
        Time(self.smoothed)
    }

    pub fn back_off(&mut self) {
        self.backoff += 1;
    }

    pub fn span(&self) -> Time {
        let plain = self.smoothed + self.least.0.max(4 * self.variation);
        Time(plain.saturating_mul(2u64.saturating_pow(self.backoff))).min(MOST.max(Time(plain)))
    }
}
