//! DCTCP under a marking ramp, where marks fall at random and the queue can stand still.
//!
//! The window grows by one packet in a round trip, and loses the fraction alpha / 2 in each round trip
//! that has a mark.

use quench_mechanisms::ecn::Marking;
use quench_units::{Fraction, Time};

use crate::network::time;
use crate::numerics::linearize::Linearized;
use crate::numerics::solve;
use crate::ramp::{Ramp, any_marked};
use crate::{Flows, ParameterError, Port};

#[derive(Debug, Clone, Copy)]
pub struct DctcpRamp {
    capacity: f64,
    flows: f64,
    bdp: f64,
    g: f64,
    ramp: Ramp,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FixedPoint {
    pub queue_packets: f64,
    pub window_packets: f64,
    pub marking_probability: f64,
    /// The round trip with that queue, which is the loop's delay.
    pub delay: Time,
}

impl DctcpRamp {
    pub fn new(
        port: Port,
        flows: Flows,
        marking: Marking,
        g: Fraction,
    ) -> Result<Self, ParameterError> {
        let (capacity, (flows, rtt)) = (port.capacity()?, flows.checked()?);
        let (g, ramp) = (super::checked_g(g)?, Ramp::new(marking)?);
        Ok(Self { capacity, flows, bdp: capacity * rtt, g, ramp })
    }

    /// Returns `None` if the flows need more marks than the slope gives. The ramp then acts as a step at
    /// its top.
    pub fn fixed_point(&self) -> Option<FixedPoint> {
        let window = |depth: f64| (self.bdp + depth) / self.flows;
        let excess = |depth: f64| {
            let p = self.ramp.on_slope(depth).min(1.0 - 1e-12);
            window(depth) * p / 2.0 * any_marked(p, window(depth)) - 1.0
        };
        (self.ramp.min < self.ramp.max && excess(self.ramp.max) > 0.0).then(|| {
            let depth = solve::root(self.ramp.min, self.ramp.max, excess);
            FixedPoint {
                queue_packets: depth,
                window_packets: window(depth),
                marking_probability: self.ramp.on_slope(depth),
                delay: time((self.bdp + depth) / self.capacity),
            }
        })
    }

    pub fn linearized(&self) -> Option<Linearized> {
        let FixedPoint { window_packets, marking_probability: p, .. } = self.fixed_point()?;
        let slope = self.ramp.on_slope(self.ramp.min + 1.0);
        Some(Linearized::new([p, window_packets, p], |[now, window, alpha], [then, ..]| {
            let rounds = self.capacity / (self.bdp + self.ramp.min + now / slope);
            [
                slope * (self.flows * window * rounds - self.capacity),
                (1.0 - window * alpha / 2.0 * any_marked(then, window)) * rounds,
                self.g * (then - alpha) * rounds,
            ]
        }))
    }

    /// Returns the longest delay of the marks at which the fixed point is stable, if there is one.
    pub fn delay_margin(&self) -> Option<Time> {
        Some(time(self.linearized()?.delay_margin()?.delay))
    }
}
