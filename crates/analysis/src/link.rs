//! Three models of how a queue responds to its flows' windows, from "An Accurate Link Model and Its
//! Application to Stability Analysis of FAST TCP".

use quench_units::{Fraction, Packets, Rate, Time};

use crate::error::check_range;
use crate::network::{self, time};
use crate::numerics::delay::{self, History, Integrator};
use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{Flows, ParameterError, Port, Step};

/// The queue has settled once it stays within this fraction of its total change from its final
/// value.
const SETTLING_BAND: f64 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Model {
    /// Equation (1): the queue integrates the excess of the flows' rates, each a window per round
    /// trip.
    Integrator,
    /// Equation (2): ACK clocking is so strong that the queue is always at equilibrium.
    Static,
    /// Equation (3): a change of window moves the queue at once by as many packets, and then the
    /// queue integrates.
    Joint,
}

impl Model {
    pub const ALL: [Self; 3] = [Self::Integrator, Self::Static, Self::Joint];
    /// The models' names, in the order of [`Self::ALL`].
    pub const NAMES: [&str; 3] = ["integrator", "static", "joint"];
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setting {
    pub port: Port,
    /// Each group with the window of one of its flows.
    pub flows: Vec<(Flows, Packets)>,
    pub cross_traffic: Rate,
    /// The fraction by which one flow of the first group raises its window at time 0.
    pub window_step: Fraction,
    /// The delay from that flow to the queue.
    pub forward_delay: Time,
}

#[derive(Debug, Clone)]
pub struct Link {
    capacity: f64,
    available: f64,
    /// The sum of the windows and the round-trip time of each group, after the step.
    groups: Vec<(f64, f64)>,
    added: f64,
    forward_delay: f64,
    /// The queueing delay before the step. `after` is its final value.
    before: f64,
    after: f64,
}

#[derive(Debug, Clone)]
pub struct Response {
    /// The queue just after the step has reached it.
    pub first_packets: f64,
    /// The time from the step until the queue stays within 10% of its total change from its final
    /// value.
    pub settling_time: Time,
    /// The queue in packets.
    pub trace: Trace<1>,
}

impl Link {
    pub fn new(setting: &Setting) -> Result<Self, ParameterError> {
        let (capacity, available) =
            (setting.port.capacity()?, setting.port.available_capacity(setting.cross_traffic)?);
        let all = Flows::all_checked(setting.flows.iter().map(|(flows, _)| *flows))?;
        let mut groups = Vec::new();
        for ((count, rtt), (_, window)) in all.into_iter().zip(&setting.flows) {
            groups.push((count * network::packets("window", *window, 1)?, rtt));
        }
        let (first, window) = setting.flows[0];
        let added =
            window.0 as f64 * network::gain("window-step", setting.window_step, 10_000, 10)?;
        let forward_delay =
            check_range("forward-delay", setting.forward_delay, Time(0), first.rtt)?.as_secs_f64();
        if arrivals(&groups, 0.0) < available {
            let cause = "the windows do not fill the link, so there is no queue";
            return Err(ParameterError::outside("window", cause, "raise it, or add flows"));
        }
        let settle = |groups: &[(f64, f64)]| {
            let longest = groups.iter().map(|(windows, _)| windows).sum::<f64>() / available;
            solve::root(0.0, longest, |delay| arrivals(groups, delay) - available)
        };
        let before = settle(&groups);
        groups[0].0 += added;
        let after = settle(&groups);
        Ok(Self { capacity, available, groups, added, forward_delay, before, after })
    }

    /// Returns the queue before the step, and its final value.
    pub fn queue_packets(&self) -> [f64; 2] {
        [self.before, self.after].map(|delay| delay * self.capacity)
    }

    pub fn response(&self, model: Model, step: Step) -> Response {
        let first = match model {
            Model::Integrator => self.before,
            Model::Static => self.after,
            Model::Joint => self.before + self.added / self.capacity,
        };
        let derivative = |_, state: &[f64], _: &History, derivative: &mut [f64]| {
            derivative[0] = (arrivals(&self.groups, state[0]) - self.available) / self.capacity;
        };
        let full_step = self.time_constant(self.before) / 100.0;
        let end = delay::limit_duration(8.0 * self.time_constant(self.after), full_step);
        let point = |time: f64, delay: f64| (self.forward_delay + time, [delay * self.capacity]);
        let start =
            [(-self.forward_delay - end / 20.0, self.before), (0.0, self.before), (0.0, first)];
        let mut trace = Trace(start.map(|(time, delay)| point(time, delay)).into());

        // The queue is monotonic after its jump, so it enters the settling band only once.
        let outside =
            |delay: f64| (delay - self.after).abs() - SETTLING_BAND * (self.after - self.before);
        let (mut settling, mut settled) = (0.0, outside(first) <= 0.0);
        Integrator::new(vec![first], full_step).run(end, step.of(full_step), &derivative, |now| {
            if !settled {
                settled = outside(now.state[0]) <= 0.0;
                let left = |time: f64| outside(now.history.at(time).get(0));
                settling = if settled { solve::root(settling, now.time, left) } else { now.time };
            }
            trace.0.push(point(now.time, now.state[0]));
        });
        Response {
            first_packets: first * self.capacity,
            settling_time: time(self.forward_delay + settling),
            trace,
        }
    }

    fn time_constant(&self, delay: f64) -> f64 {
        let pull = |(windows, rtt): &(f64, f64)| windows / (rtt + delay).powi(2);
        self.capacity / self.groups.iter().map(pull).sum::<f64>()
    }
}

fn arrivals(groups: &[(f64, f64)], delay: f64) -> f64 {
    groups.iter().map(|(windows, rtt)| windows / (rtt + delay)).sum()
}
