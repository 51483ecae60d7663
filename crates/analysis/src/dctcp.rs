//! Models of DCTCP, from "Analysis of DCTCP: Stability, Convergence, and Fairness".

mod cycle;
mod fluid;
mod hybrid;
mod packets;
pub mod ramp;
mod shares;

use quench_units::{Fraction, Packets, Time};

pub use hybrid::Convergence;
pub use packets::MIN_SHARE_PACKETS;
pub use shares::{MixedRtts, Shares};

use crate::network::{self, time};
use crate::numerics::solve;
use crate::numerics::trace::{Summary, Trace};
use crate::{Flows, ParameterError, Port, Step};
use cycle::Cycle;
pub use fluid::WindowCut;
use fluid::{FluidModel, FluidSolver};

const MAX_WINDOW: f64 = 1e7;
/// The limit on the window times g. The cycle of a large window lasts in proportion to that
/// product, and at this limit it takes seconds to integrate.
const MAX_CUT: f64 = 1e5;
/// Up to this window, every packet is marked and there is no cycle. The 1e-9 allows for rounding.
const MIN_WINDOW: f64 = 2.0 + 1e-9;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Setting {
    pub port: Port,
    pub flows: Flows,
    pub k: Packets,
    pub g: Fraction,
}

/// Identical DCTCP flows at one port. [`steady`](Self::steady) gives their queue and throughput.
#[derive(Debug, Clone, Copy)]
pub struct Dctcp {
    capacity: f64,
    flows: f64,
    /// The bandwidth-delay product, the paper's Cd.
    bdp: f64,
    k: f64,
    g: f64,
}

/// The steady state of the fluid model: a limit cycle or a fixed point.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SteadyState {
    pub queue_packets: Summary,
    /// The fraction of the link's rate that is used. It is exactly 1 if the queue never runs empty.
    pub throughput: f64,
    /// This is `None` at the fixed point, where each window is 2 packets and the queue stays above
    /// K.
    pub cycle: Option<LimitCycle>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LimitCycle {
    pub period: Time,
    /// The spectral radius of the return map: the factor by which one period scales a small
    /// disturbance.
    pub spectral_radius: f64,
    pub stable: bool,
}

/// The paper's guideline (27) for g. The range is empty, with `min` above `max`, if Cd + K is under
/// 25 packets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GainRange {
    /// A smaller g slows convergence.
    pub min: f64,
    /// With a larger g, alpha oscillates with the queue and deepens the undershoot.
    pub max: f64,
}

/// The largest undershoot of the queue below K, over all flow counts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct WorstUndershoot {
    /// The undershoot as a fraction of Cd + K.
    pub depth: f64,
    /// The window per flow at which it occurs.
    pub window_packets: f64,
}

impl WorstUndershoot {
    /// Searches windows of up to 1,000 packets.
    pub fn new(g: Fraction) -> Result<Self, ParameterError> {
        let (g, windows) = (checked_g(g)?, Vec::from_iter(solve::log_spaced(2.5, 1000.0, 12)));
        let (window_packets, lowest) = solve::minimize(&windows, |window| -undershoot(window, g));
        Ok(Self { depth: -lowest, window_packets })
    }

    /// Returns the K that keeps the queue from running empty, as a fraction of Cd.
    pub fn k_over_bdp(self) -> f64 {
        self.depth / (1.0 - self.depth)
    }
}

impl Dctcp {
    pub fn new(setting: Setting) -> Result<Self, ParameterError> {
        let model = Self::unchecked(setting)?;
        let max_window = MAX_WINDOW.min(MAX_CUT / model.g);
        if model.window_packets() > max_window {
            let cause = format!("each flow's window would pass {max_window:.0} packets");
            return Err(ParameterError::outside(
                "rtt",
                cause,
                "lower it, the rate or g, or add flows",
            ));
        }
        Ok(model)
    }

    /// Builds a model whose window may be too large for [`steady`](Self::steady).
    pub(crate) fn unchecked(setting: Setting) -> Result<Self, ParameterError> {
        let capacity = setting.port.capacity()?;
        let (flows, rtt) = setting.flows.checked()?;
        let (k, g) = (network::packets("k", setting.k, 0)?, checked_g(setting.g)?);
        Ok(Self { capacity, flows, bdp: capacity * rtt, k, g })
    }

    /// Returns the bandwidth-delay product.
    pub fn bdp_packets(&self) -> f64 {
        self.bdp
    }

    /// Returns each flow's window when the queue is at K.
    pub fn window_packets(&self) -> f64 {
        self.in_flight() / self.flows
    }

    pub fn steady(&self, step: Step) -> SteadyState {
        if self.window_packets() <= MIN_WINDOW {
            let queue = 2.0 * self.flows - self.bdp;
            let queue_packets = Summary { min: queue, max: queue, mean: queue };
            return SteadyState { queue_packets, throughput: 1.0, cycle: None };
        }
        let fluid = self.fluid();
        let Cycle { interval, spectral_radius, closed } = Cycle::find(&fluid, step);
        let (period, stable) =
            (time(interval.duration * self.lag()), closed && spectral_radius < 1.0);
        SteadyState {
            queue_packets: interval.queue.map(|queue| self.packets(queue)),
            throughput: interval.throughput,
            cycle: Some(LimitCycle { period, spectral_radius, stable }),
        }
    }

    /// Returns the lowest K at which these flows keep the link full. It does not depend on the
    /// setting's K.
    pub fn min_k(&self) -> Packets {
        let lowest = |k: f64| k - (self.bdp + k) * undershoot((self.bdp + k) / self.flows, self.g);
        if lowest(0.0) >= 0.0 {
            return Packets(0);
        }
        // No undershoot reaches three quarters of the packets in flight, so 3 Cd brackets the root.
        Packets(solve::root_within(1e-6, 0.0, 3.0 * self.bdp, lowest).ceil() as u64)
    }

    pub fn gain_range(&self) -> GainRange {
        let in_flight = self.in_flight();
        GainRange { min: (5.0 / in_flight).min(1.0), max: in_flight.sqrt().recip().min(1.0) }
    }

    /// Returns how the last of these flows converges to its share, or how a second flow does if
    /// there is only one. Returns `None` for windows under 2 packets, which the hybrid model does
    /// not describe.
    pub fn convergence(&self) -> Option<Convergence> {
        Convergence::new(self.in_flight(), self.flows.max(2.0), self.g, self.lag())
    }

    /// Integrates from an empty queue. The trace has the queue and one window in packets, and
    /// alpha.
    pub fn trajectory(&self) -> Trace<3> {
        let (fluid, window) = (self.fluid(), self.window_packets());
        let alpha = (2.0 / window).sqrt().min(1.0) / 2.0;
        let mut solver =
            FluidSolver::new(&fluid, fluid.floor, self.bdp / self.flows, alpha, Step::Half);
        let end = match self.steady(Step::Full).cycle {
            Some(cycle) => 12.0 * cycle.period.as_secs_f64() / self.lag(),
            None => (20.0 + 6.0 / self.g) * 2.0 / window,
        };
        let (mut trace, mut due) = (Trace::default(), 0.0);
        while solver.time() < end && !solver.is_out_of_steps() {
            if solver.time() >= due {
                let (window, alpha) = solver.sender(0);
                let values = [self.packets(solver.queue()), window, alpha];
                trace.0.push((solver.time() * self.lag(), values));
                due = solver.time() + end / 3000.0;
            }
            solver.advance();
        }
        trace
    }

    /// Returns Cd + K.
    fn in_flight(&self) -> f64 {
        self.bdp + self.k
    }

    /// Returns R*, the round-trip time when the queue is at K.
    fn lag(&self) -> f64 {
        self.in_flight() / self.capacity
    }

    fn packets(&self, queue: f64) -> f64 {
        let packets = self.k + queue * self.in_flight();
        if queue <= self.fluid_floor() { 0.0 } else { packets }
    }

    fn fluid_floor(&self) -> f64 {
        -self.k / self.in_flight()
    }

    fn fluid(&self) -> FluidModel {
        FluidModel::homogeneous(self.window_packets(), self.g, self.fluid_floor())
    }
}

fn checked_g(g: Fraction) -> Result<f64, ParameterError> {
    network::gain("g", g, 10_000, 1)
}

/// Returns how far the queue would fall below K without a floor, as a fraction of Cd + K.
fn undershoot(window: f64, g: f64) -> f64 {
    match window <= MIN_WINDOW {
        true => 0.0,
        false => {
            -Cycle::find(&FluidModel::homogeneous(window, g, -1.0), Step::Full).interval.queue.min
        }
    }
}
