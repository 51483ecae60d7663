//! The marking probability, by the mean rate of a flow.

use super::Marker;
use crate::{Refusal, network};

#[derive(Debug, Clone, Copy)]
pub enum Marking {
    /// (x - threshold) / x. The threshold is `below` the equilibrium `rate`, often by less than the
    /// rounding of either, so it is never formed.
    Threshold { rate: f64, below: f64 },
    /// (x / full)^exponent, up to 1.
    Power { full: f64, exponent: f64 },
}

impl Marking {
    /// The one that gives `probability` at `rate`.
    pub fn new(marker: Marker, rate: f64, probability: f64) -> Result<Self, Refusal> {
        let marking = match marker {
            Marker::Threshold => Self::Threshold { rate, below: rate * probability },
            Marker::Power(exponent) => {
                let exponent = network::gain("exponent", exponent, 1, 1000)?;
                Self::Power { full: rate / probability.powf(1.0 / exponent), exponent }
            }
        };
        (probability < 1.0).then_some(marking).ok_or_else(|| {
            let cause = "the flows would send more than this even with every packet marked";
            Refusal::outside("rate", cause, "raise it or --beta, or have fewer flows")
        })
    }

    pub fn at(self, x: f64) -> f64 {
        match self {
            Self::Threshold { rate, below } => ((x - rate + below) / x).max(0.0),
            Self::Power { full, exponent } => (x / full).min(1.0).powf(exponent),
        }
    }

    /// Where there is marking.
    pub fn slope(self, x: f64) -> f64 {
        match self {
            Self::Threshold { .. } => (1.0 - self.at(x)) / x,
            Self::Power { exponent, .. } => exponent * self.at(x) / x,
        }
    }

    /// The rate that gives a `probability` between 0 and 1.
    pub fn inverse(self, probability: f64) -> f64 {
        match self {
            Self::Threshold { rate, below } => (rate - below) / (1.0 - probability),
            Self::Power { full, exponent } => full * probability.powf(1.0 / exponent),
        }
    }
}
