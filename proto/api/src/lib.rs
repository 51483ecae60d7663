//! The `quench.v1` gRPC API. The `.proto` files beside this crate document it.

use quench_congestion::qcn::Constants;
use quench_congestion::units::{Bytes, Fraction, Rate, Time};

pub mod v1 {
    tonic::include_proto!("quench.v1");
}

impl From<Fraction> for v1::Ratio {
    fn from(fraction: Fraction) -> Self {
        Self { numerator: fraction.numerator(), denominator: fraction.denominator() }
    }
}

impl v1::Ratio {
    /// `None` if the denominator is 0.
    pub fn fraction(self) -> Option<Fraction> {
        (self.denominator != 0).then(|| Fraction::new(self.numerator, self.denominator))
    }
}

impl From<Constants> for v1::QcnConstants {
    fn from(constants: Constants) -> Self {
        Self {
            gd: Some(constants.gd.into()),
            min_factor: Some(constants.min_factor.into()),
            byte_cycle_bytes: constants.byte_cycle.0,
            timer_ns: constants.timer.0,
            threshold: constants.threshold,
            increase_bps: constants.increase.0,
            hyper_increase_bps: constants.hyper_increase.0,
            min_rate_bps: constants.min_rate.0,
        }
    }
}

impl v1::QcnConstants {
    /// `None` if a ratio is missing or has a denominator of 0.
    pub fn constants(&self) -> Option<Constants> {
        let mut constants = Constants::standard();
        constants.gd = self.gd?.fraction()?;
        constants.min_factor = self.min_factor?.fraction()?;
        constants.byte_cycle = Bytes(self.byte_cycle_bytes);
        constants.timer = Time(self.timer_ns);
        constants.threshold = self.threshold;
        constants.increase = Rate(self.increase_bps);
        constants.hyper_increase = Rate(self.hyper_increase_bps);
        constants.min_rate = Rate(self.min_rate_bps);
        Some(constants)
    }
}
