//! A model of FAST TCP on one link, from "An Accurate Link Model and Its Application to Stability
//! Analysis of FAST TCP".

mod linear;

use quench_units::{Fraction, Packets, Rate, Time};

pub use linear::{Linear, MAX_GAMMA, Path, bound_for_any_delays, bound_for_uniform_delays};

use crate::network::{self, time};
use crate::numerics::delay::{self, History, Integrator};
use crate::numerics::trace::Trace;
use crate::{Flows, ParameterError, Port, Step};

/// A trajectory starts with every window above equilibrium by this fraction of its alpha.
const INITIAL_EXCESS: f64 = 0.05;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setting {
    pub port: Port,
    /// Each group with its alpha, the number of packets that one of its flows tries to keep queued.
    pub flows: Vec<(Flows, Packets)>,
    pub cross_traffic: Rate,
    pub gamma: Fraction,
}

#[derive(Debug, Clone)]
pub struct Fast {
    capacity: f64,
    available: f64,
    pub gamma: f64,
    pub linear: Linear,
}

impl Fast {
    pub fn new(setting: &Setting) -> Result<Self, ParameterError> {
        let (capacity, available) =
            (setting.port.capacity()?, setting.port.available_capacity(setting.cross_traffic)?);
        let gamma = network::gain("gamma", setting.gamma, 1024, 100)?;
        let all = Flows::all_checked(setting.flows.iter().map(|(flows, _)| *flows))?;
        let alphas = setting.flows.iter().map(|(_, alpha)| network::packets("alpha", *alpha, 1));
        let alphas = alphas.collect::<Result<Vec<_>, _>>()?;
        let queued = all.iter().zip(alphas).map(|((count, rtt), alpha)| (count * alpha, *rtt));
        let queued: Vec<_> = queued.collect();
        let queue_delay = queued.iter().map(|(packets, _)| packets).sum::<f64>() / available;
        let path = |&(packets, latency): &(f64, f64)| Path {
            share: packets / (capacity * queue_delay),
            latency,
        };
        let linear = Linear { paths: queued.iter().map(path).collect(), queue_delay };
        Ok(Self { capacity, available, gamma, linear })
    }

    /// Returns the equilibrium queue, including the packets of the cross traffic.
    pub fn queue_packets(&self) -> f64 {
        self.linear.queue_delay * self.capacity
    }

    pub fn queue_delay(&self) -> Time {
        time(self.linear.queue_delay)
    }

    /// Integrates the nonlinear model (7) with the joint link model, and with all delay on the
    /// return path. The trace has the queue and the sum of the windows, in packets.
    pub fn trajectory(&self, step: Step) -> Trace<2> {
        let Linear { paths, queue_delay } = &self.linear;
        let queue = paths.len();
        let alpha = |path: &Path| path.share * self.queue_packets();
        let derivative = |now: f64, state: &[f64], history: &History, derivative: &mut [f64]| {
            let mut arrivals = 0.0;
            for (at, path) in paths.iter().enumerate() {
                let seen = history.at(now - path.latency - queue_delay).get(queue);
                let rtt = path.latency + seen;
                derivative[at] = self.gamma * (alpha(path) - state[at] * seen / rtt) / rtt;
                arrivals += state[at] / (path.latency + state[queue]) + derivative[at];
            }
            derivative[queue] = (arrivals - self.available) / self.capacity;
        };

        let (shortest, longest) = self.linear.rtts();
        let full_step = shortest / (32.0 * self.gamma.max(1.0));
        let end = delay::limit_duration(60.0 * longest / self.gamma.min(1.0), full_step);
        let window =
            |path: &Path| alpha(path) * (path.latency / queue_delay + 1.0 + INITIAL_EXCESS);
        let start = paths.iter().map(window).chain([*queue_delay]).collect();
        let mut trace = Trace::default();
        Integrator::new(start, longest).non_negative(0..=queue).run(
            end,
            step.of(full_step),
            &derivative,
            |now| {
                trace.0.push((
                    now.time,
                    [now.state[queue] * self.capacity, now.state[..queue].iter().sum()],
                ));
            },
        );
        trace
    }
}
