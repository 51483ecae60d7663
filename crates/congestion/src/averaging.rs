//! The averaging principle, of "Stability Analysis of QCN" by Alizadeh, Kabbani, Atikoglu and
//! Prabhakar.

use serde::Serialize;

/// What a controller does with each sample of its error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Controller {
    /// Adds the gain times the error to the input.
    Standard,
    /// Does the same, and half a period later goes halfway back.
    Ap,
    /// Goes halfway back twice, after a third and two thirds of the period.
    Ap2,
    /// Adds 3/4 of this error less 1/4 of the last, which is AP without its ripple (Theorem 4).
    Pd,
}

impl Controller {
    pub const ALL: [Self; 4] = [Self::Standard, Self::Ap, Self::Ap2, Self::Pd];

    /// The value of `rcp.update` in a policy.
    pub fn name(self) -> &'static str {
        match self {
            Self::Standard => "standard",
            Self::Ap => "ap",
            Self::Ap2 => "ap2",
            Self::Pd => "pd",
        }
    }

    /// Gives the part of a change that is in force in each equal slice of its period, and the part
    /// that stays after the period.
    pub fn pulse(self) -> (&'static [f64], f64) {
        match self {
            Self::Standard => (&[1.0], 1.0),
            Self::Ap => (&[1.0, 0.5], 0.5),
            Self::Ap2 => (&[1.0, 0.5, 0.25], 0.25),
            Self::Pd => (&[0.75], 0.5),
        }
    }
}
