//! The TCP-like rate controller: x' = k (w / r^2 - x m), for a rate x, m marks a second and a
//! minimum round trip r.

use quench_units::Fraction;

use super::primal::{self, Primal, Utility};
use crate::spec::Parameter;

pub type TcpLike = Primal<Reciprocal>;

/// The utility -w / (r^2 x).
#[derive(Debug, Clone)]
pub struct Reciprocal;

impl Utility for Reciprocal {
    const NAME: &'static str = "tcp-like";

    /// The defaults mimic Reno: a mark halves the rate, and a round trip adds a packet.
    fn parameters() -> Vec<Parameter> {
        vec![primal::gain(Fraction::ONE, Fraction::new(1, 2)), primal::weight(Fraction::new(2, 1))]
    }

    fn increase(weight: f64, rtt: f64) -> f64 {
        weight / (rtt * rtt)
    }

    fn decrease(rate: f64) -> f64 {
        rate
    }
}
