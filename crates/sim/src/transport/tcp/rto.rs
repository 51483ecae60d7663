//! Estimates the retransmission timeout (RFC 6298).

use quench_units::Time;

const MAX_RTO: Time = Time::from_secs(60);

pub struct RtoEstimator {
    smoothed: u64,
    variation: u64,
    is_measured: bool,
    /// As in Linux, at least this much is added to the round trip.
    min_rto: Time,
    backoff: u32,
}

impl RtoEstimator {
    /// `rtt` stands in until the first sample.
    pub fn new(rtt: Time, min_rto: Time) -> Self {
        Self { smoothed: rtt.0, variation: rtt.0 / 2, is_measured: false, min_rto, backoff: 0 }
    }

    pub fn measure(&mut self, rtt: Time) {
        if !self.is_measured {
            *self = Self { is_measured: true, ..Self::new(rtt, self.min_rto) };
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

    pub fn timeout(&self) -> Time {
        let base = self.smoothed + self.min_rto.0.max(4 * self.variation);
        Time(base.saturating_mul(2u64.saturating_pow(self.backoff))).min(MAX_RTO.max(Time(base)))
    }
}
