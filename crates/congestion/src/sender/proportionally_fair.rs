//! The proportionally fair rate controller: x' = k (w - m), for a rate x and m marks a second.

use quench_units::Fraction;

use super::primal::{self, Primal, Utility};
use crate::spec::Parameter;

pub type ProportionallyFair = Primal<Logarithmic>;

/// The utility w log x.
#[derive(Debug, Clone)]
pub struct Logarithmic;

impl Utility for Logarithmic {
    const NAME: &'static str = "proportionally-fair";

    fn parameters() -> Vec<Parameter> {
        vec![
            primal::gain(Fraction::new(1_000_000, 1), Fraction::ONE),
            primal::weight(Fraction::ONE),
        ]
    }

    fn increase(weight: f64, _rtt: f64) -> f64 {
        weight
    }

    fn decrease(_rate: f64) -> f64 {
        1.0
    }
}
