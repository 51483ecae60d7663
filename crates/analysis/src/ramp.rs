//! A marking ramp, as the fluid models of DCQCN and DCTCP see it.

use quench_mechanisms::MeasuredAt;
use quench_mechanisms::ecn::Marking;
use quench_units::{Fraction, Packets};

use crate::{ParameterError, network};

#[derive(Debug, Clone, Copy)]
pub struct Ramp {
    pub min: f64,
    pub max: f64,
    /// The probability at `max`. Beyond that depth, every packet is marked.
    pub probability: f64,
}

/// Builds the marking that the flags of `quench analyze` describe.
pub fn marking(min: Packets, max: Packets, probability: Fraction) -> Marking {
    Marking { min, max, probability, at: MeasuredAt::Enqueue, weight: None }
}

impl Ramp {
    pub fn new(marking: Marking) -> Result<Self, ParameterError> {
        Ok(Self {
            min: network::packets("kmin", marking.min, 0)?,
            max: network::packets("kmax", marking.max, marking.min.0)?,
            probability: network::gain("pmax", marking.probability, 1_000_000, 1)?,
        })
    }

    /// Returns the depth at which so many packets are marked, or `None` if the slope does not reach
    /// that probability. A step has no slope.
    pub fn depth_for(self, probability: f64) -> Option<f64> {
        let depth = self.min + (self.max - self.min) * probability / self.probability;
        (depth < self.max).then_some(depth)
    }

    /// Returns the probability on the slope's line, even beyond its ends.
    pub fn on_slope(self, depth: f64) -> f64 {
        self.probability * (depth - self.min) / (self.max - self.min)
    }
}

/// Returns the probability that at least one of so many packets is marked.
pub fn any_marked(probability: f64, packets: f64) -> f64 {
    -(packets * (-probability).ln_1p()).exp_m1()
}
