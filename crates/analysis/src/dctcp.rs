//! DCTCP, after "Analysis of DCTCP: Stability, Convergence, and Fairness".

mod cycle;
mod fluid;
mod hybrid;
mod shares;

use quench_units::{Fraction, Packets, Time};

pub use hybrid::Convergence;
pub use shares::{Mix, Shares};

use crate::network::{self, time};
use crate::numerics::solve;
use crate::numerics::trace::{Extent, Trace};
use crate::{Flows, Port, Refusal, Step};
use cycle::Cycle;
pub use fluid::Cut;
use fluid::{Fluid, Motion};

const MAX_WINDOW: f64 = 1e7;
/// A large window's cycle lasts in proportion to the window times g. This many take seconds to follow.
const MAX_CUT: f64 = 1e5;
/// Up to this window, every packet is marked and there is no cycle. The excess covers rounding.
const LEAST_WINDOW: f64 = 2.0 + 1e-9;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Setting {
    pub port: Port,
    pub flows: Flows,
    pub k: Packets,
    pub g: Fraction,
}

#[derive(Debug, Clone, Copy)]
pub struct Dctcp {
    capacity: f64,
    flows: f64,
    /// The bandwidth-delay product, Cd.
    pipe: f64,
    k: f64,
    g: f64,
}

/// Where the fluid model ends up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Steady {
    pub queue_packets: Extent,
    /// The part of the link's rate that is used. It is exactly 1 if the queue never empties.
    pub throughput: f64,
    /// None at the fixed point, where each window is 2 packets and the queue is above K.
    pub cycle: Option<LimitCycle>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LimitCycle {
    pub period: Time,
    /// The spectral radius of the return map: what one period leaves of a small disturbance.
    pub spectral_radius: f64,
    pub stable: bool,
}

/// The paper's guideline (27). It is empty, with `min` above `max`, if Cd + K is under 25 packets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GainRange {
    /// Below this, g slows convergence.
    pub min: f64,
    /// Above this, alpha swings with the queue and deepens its dips.
    pub max: f64,
}

/// The deepest that the queue dips below K, whatever the number of flows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct WorstDip {
    /// As a part of Cd + K.
    pub depth: f64,
    /// The window of each flow at which it does so.
    pub window_packets: f64,
}

impl WorstDip {
    /// Over windows of up to 1,000 packets.
    pub fn new(g: Fraction) -> Result<Self, Refusal> {
        let (g, windows) = (checked_g(g)?, Vec::from_iter(solve::geometric(2.5, 1000.0, 12)));
        let (window_packets, lowest) = solve::least(&windows, |window| -dip(window, g));
        Ok(Self { depth: -lowest, window_packets })
    }

    /// The K that keeps the queue from emptying, as a part of Cd.
    pub fn k_over_pipe(self) -> f64 {
        self.depth / (1.0 - self.depth)
    }
}

impl Dctcp {
    pub fn new(setting: Setting) -> Result<Self, Refusal> {
        let capacity = setting.port.capacity()?;
        let (flows, rtt) = setting.flows.checked()?;
        let (k, g) = (network::packets("k", setting.k, 0)?, checked_g(setting.g)?);
        let model = Self { capacity, flows, pipe: capacity * rtt, k, g };
        let most = MAX_WINDOW.min(MAX_CUT / g);
        if model.window_packets() > most {
            let cause = format!("each flow's window would pass {most:.0} packets");
            return Err(Refusal::outside("rtt", cause, "lower it, the rate or g, or add flows"));
        }
        Ok(model)
    }

    /// The bandwidth-delay product.
    pub fn pipe_packets(&self) -> f64 {
        self.pipe
    }

    /// Each flow's window when the queue is at K.
    pub fn window_packets(&self) -> f64 {
        self.in_flight() / self.flows
    }

    pub fn steady(&self, step: Step) -> Steady {
        if self.window_packets() <= LEAST_WINDOW {
            let queue = 2.0 * self.flows - self.pipe;
            let queue_packets = Extent { min: queue, max: queue, mean: queue };
            return Steady { queue_packets, throughput: 1.0, cycle: None };
        }
        let fluid = self.fluid();
        let Cycle { lap, spectral_radius, closed } = Cycle::find(&fluid, step);
        let (period, stable) = (time(lap.duration * self.lag()), closed && spectral_radius < 1.0);
        Steady {
            queue_packets: lap.queue.map(|queue| self.packets(queue)),
            throughput: lap.throughput,
            cycle: Some(LimitCycle { period, spectral_radius, stable }),
        }
    }

    /// The least K at which these flows keep the link full. The setting's own K plays no part.
    pub fn least_k(&self) -> Packets {
        let lowest = |k: f64| k - (self.pipe + k) * dip((self.pipe + k) / self.flows, self.g);
        if lowest(0.0) >= 0.0 {
            return Packets(0);
        }
        // No dip takes away three quarters of what is in flight.
        Packets(solve::root_within(1e-6, 0.0, 3.0 * self.pipe, lowest).ceil() as u64)
    }

    pub fn gain_range(&self) -> GainRange {
        let in_flight = self.in_flight();
        GainRange { min: (5.0 / in_flight).min(1.0), max: in_flight.sqrt().recip().min(1.0) }
    }

    /// How the last of these flows gets its share, or a second flow if there is only one.
    /// None if their windows are under 2 packets, which the hybrid model does not describe.
    pub fn convergence(&self) -> Option<Convergence> {
        Convergence::new(self.in_flight(), self.flows.max(2.0), self.g, self.lag())
    }

    /// The queue and a window in packets, and alpha, on the way from an empty queue.
    pub fn trajectory(&self) -> Trace<3> {
        let (fluid, window) = (self.fluid(), self.window_packets());
        let alpha = (2.0 / window).sqrt().min(1.0) / 2.0;
        let mut motion =
            Motion::new(&fluid, fluid.floor, self.pipe / self.flows, alpha, Step::Half);
        let end = match self.steady(Step::Full).cycle {
            Some(cycle) => 12.0 * cycle.period.as_secs_f64() / self.lag(),
            None => (20.0 + 6.0 / self.g) * 2.0 / window,
        };
        let (mut trace, mut due) = (Trace::default(), 0.0);
        while motion.time() < end && !motion.is_spent() {
            if motion.time() >= due {
                let (window, alpha) = motion.sender(0);
                let values = [self.packets(motion.queue()), window, alpha];
                trace.0.push((motion.time() * self.lag(), values));
                due = motion.time() + end / 3000.0;
            }
            motion.advance();
        }
        trace
    }

    /// Cd + K.
    fn in_flight(&self) -> f64 {
        self.pipe + self.k
    }

    /// R*, the round trip when the queue is at K.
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

    fn fluid(&self) -> Fluid {
        Fluid::alike(self.window_packets(), self.g, self.fluid_floor())
    }
}

fn checked_g(g: Fraction) -> Result<f64, Refusal> {
    network::gain("g", g, 10_000, 1)
}

/// How far the queue dips below K if nothing stops it, as a part of Cd + K.
fn dip(window: f64, g: f64) -> f64 {
    match window <= LEAST_WINDOW {
        true => 0.0,
        false => -Cycle::find(&Fluid::alike(window, g, -1.0), Step::Full).lap.queue.min,
    }
}
