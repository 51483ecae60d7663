//! The marking probability as a function of the mean rate x of a flow.

use super::Marker;
use crate::{ParameterError, network};

#[derive(Debug, Clone, Copy)]
pub enum Marking {
    /// (x - threshold) / x. The threshold lies `below` the equilibrium `rate`, often by less than
    /// the rounding error of either, so it is never computed on its own.
    Threshold { rate: f64, below: f64 },
    /// (x / full)^exponent, capped at 1.
    Power { full: f64, exponent: f64 },
}

impl Marking {
    /// Scales the marking function so that it gives `probability` at `rate`.
    pub fn new(marker: Marker, rate: f64, probability: f64) -> Result<Self, ParameterError> {
        let marking = match marker {
            Marker::Threshold => Self::Threshold { rate, below: rate * probability },
            Marker::Power(exponent) => {
                let exponent = network::gain("exponent", exponent, 1, 1000)?;
                Self::Power { full: rate / probability.powf(1.0 / exponent), exponent }
            }
        };
        (probability < 1.0).then_some(marking).ok_or_else(|| {
            let cause = "the flows would send more than this even with every packet marked";
            ParameterError::outside("rate", cause, "raise it or --beta, or have fewer flows")
        })
    }

    pub fn at(self, x: f64) -> f64 {
        match self {
            Self::Threshold { rate, below } => ((x - rate + below) / x).max(0.0),
            Self::Power { full, exponent } => (x / full).min(1.0).powf(exponent),
        }
    }

    /// Returns the derivative at a rate `x` at which some packets are marked.
    pub fn slope(self, x: f64) -> f64 {
        match self {
            Self::Threshold { .. } => (1.0 - self.at(x)) / x,
            Self::Power { exponent, .. } => exponent * self.at(x) / x,
        }
    }

    /// Returns the rate that gives `probability`, which must be between 0 and 1.
    pub fn inverse(self, probability: f64) -> f64 {
        match self {
            Self::Threshold { rate, below } => (rate - below) / (1.0 - probability),
            Self::Power { full, exponent } => full * probability.powf(1.0 / exponent),
        }
    }
}
