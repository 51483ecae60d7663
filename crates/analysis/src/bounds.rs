//! Bounds on the total rate under feedback delay, from "Bounds on the Throughput of Congestion
//! Controllers in the Presence of Feedback Delay". The paper's d is half of a round trip, and its
//! unit of data is a packet here.

mod limits;
mod marking;

use std::f64::consts::{FRAC_PI_2, TAU};

use quench_units::{Fraction, Rate};

use self::marking::Marking;
use crate::numerics::Complex;
use crate::numerics::delay::{self, History, Integrator};
use crate::numerics::margin::{self, OpenLoop, delayed};
use crate::numerics::trace::Trace;
use crate::{Flows, ParameterError, Port, Step, Utility, network};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Equation (2): the rate grows by `increase` every second.
    ProportionallyFair { increase: Rate },
    /// Equation (3): the window grows by one packet every round trip.
    TcpLike,
}

/// The marking probability as a function of the rate x. It is scaled to give the requested
/// equilibrium.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    /// Marks the fraction of x that exceeds a threshold.
    Threshold,
    /// Marks in proportion to this power of x.
    Power(Fraction),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setting {
    /// The port's rate is the total rate of the flows at equilibrium.
    pub port: Port,
    pub flows: Vec<Flows>,
    pub source: Source,
    pub beta: Fraction,
    pub marker: Marker,
}

#[derive(Debug, Clone, Copy)]
struct Group {
    /// The group's fraction of all flows.
    weight: f64,
    rtt: f64,
    increase: f64,
    /// The rate of each flow at equilibrium.
    rate: f64,
}

#[derive(Debug, Clone)]
pub struct Bounds {
    port: Port,
    flows: f64,
    groups: Vec<Group>,
    utility: Utility,
    beta: f64,
    marking: Marking,
    /// The mean rate of a flow at equilibrium, the paper's c.
    share: f64,
}

impl Bounds {
    pub fn new(setting: &Setting) -> Result<Self, ParameterError> {
        let port = setting.port;
        let (capacity, all) =
            (port.capacity()?, Flows::all_checked(setting.flows.iter().copied())?);
        let beta = network::gain("beta", setting.beta, 1_000_000, 1_000_000)?;
        let (utility, increase) = match setting.source {
            Source::TcpLike => (Utility::TcpLike, None),
            Source::ProportionallyFair { increase } => {
                (Utility::ProportionallyFair, Some(port.increase("increase", increase)?))
            }
        };
        let flows: f64 = all.iter().map(|(count, _)| count).sum();
        let share = capacity / flows;

        // At equilibrium, TCP-like flows have rates proportional to 1 / RTT, and the others have
        // equal rates.
        let relative_rate = |rtt: f64| utility.per_mark(1.0 / rtt);
        let total_relative_rate: f64 =
            all.iter().map(|(count, rtt)| count * relative_rate(*rtt)).sum();
        let groups = Vec::from_iter(all.iter().map(|&(count, rtt)| Group {
            weight: count / flows,
            rtt,
            increase: increase.unwrap_or(1.0 / (rtt * rtt)),
            rate: capacity * relative_rate(rtt) / total_relative_rate,
        }));
        let Group { increase, rate, .. } = groups[0];
        let marking =
            Marking::new(setting.marker, share, increase / (beta * rate * utility.per_mark(rate)))?;
        Ok(Self { port, flows, groups, utility, beta, marking, share })
    }

    /// Returns the marking probability at equilibrium.
    pub fn marking_probability(&self) -> f64 {
        self.marking.at(self.share)
    }

    /// Returns the long-run upper bound on the total rate, by equation (7).
    pub fn upper_bound(&self) -> Rate {
        self.total(self.upper())
    }

    /// Returns the long-run lower bound on the total rate.
    pub fn lower_bound(&self) -> Rate {
        self.total(self.lower())
    }

    /// Returns the spare capacity that the link needs to avoid loss, as a fraction of the
    /// equilibrium rate.
    pub fn overprovisioning(&self) -> f64 {
        self.upper() / self.share - 1.0
    }

    /// Returns the factor by which the marking slope could grow before the equilibrium becomes
    /// locally unstable. Below 1, it is unstable already. The result is 0 if no slope is stable,
    /// and at most 10^6.
    pub fn gain_margin(&self) -> f64 {
        let own_marks = self.beta * self.marking_probability() * self.longest();
        if self.utility == Utility::ProportionallyFair && own_marks >= FRAC_PI_2 {
            return 0.0;
        }
        self.open_loop().phase_crossover_gain().max(1e-6).recip()
    }

    /// Returns the linearized loop, opened at the marker.
    pub fn open_loop(&self) -> OpenLoop<'_> {
        let (p, slope) = (self.marking_probability(), self.marking.slope(self.share));
        let frequencies =
            margin::frequencies(1e-3 / self.longest(), 4.0 * TAU / self.shortest(), self.longest());
        OpenLoop::new(frequencies, move |frequency| {
            let term = |group: &Group| {
                let (delay_term, cut) =
                    (delayed(frequency, group.rtt), self.beta * self.utility.per_mark(group.rate));
                let own = cut * p * (delay_term + self.utility.per_mark_slope());
                group.weight * cut * group.rate * slope * delay_term
                    / (Complex::new(0.0, frequency) + own)
            };
            self.groups.iter().map(term).sum()
        })
    }

    /// Integrates from just below equilibrium. The trace has the total rate in bits per second, and
    /// the same rate one longest round trip earlier.
    pub fn trajectory(&self, step: Step) -> Trace<2> {
        let (longest, upper) = (self.longest(), self.upper());
        let mean = |history: &History, at: f64| -> f64 {
            let groups = self.groups.iter().enumerate();
            groups
                .map(|(which, group)| group.weight * history.at(at - group.rtt / 2.0).get(which))
                .sum()
        };
        let derivative = |now: f64, state: &[f64], history: &History, derivative: &mut [f64]| {
            for (at, group) in self.groups.iter().enumerate() {
                let marks = history.at(now - group.rtt).get(at)
                    * self.marking.at(mean(history, now - group.rtt / 2.0));
                derivative[at] =
                    group.increase - self.beta * self.utility.per_mark(state[at]) * marks;
            }
        };

        let fastest = self.groups.iter().map(|group| group.rate).fold(upper, f64::max);
        let decay = self.beta * fastest * self.marking.at(upper) * self.utility.per_mark_slope();
        let full_step = (self.shortest() / 32.0).min(0.25 / decay);
        // Each step looks up the history for every pair of groups, so many groups get fewer steps.
        let pairs = self.groups.len().pow(2) as f64;
        let steepness = self.marking_probability() + self.share * self.marking.slope(self.share);
        let relaxation = 1.0 / (self.beta * self.utility.per_mark(self.share) * steepness);
        let end = delay::limit_duration(
            (150.0 * longest).max(30.0 * relaxation),
            full_step * (4.0 / pairs).min(1.0),
        );
        let below =
            |group: &Group| (group.rate - 4.0 * longest * group.increase).max(group.rate / 2.0);
        let mut integrator =
            Integrator::new(self.groups.iter().map(below).collect(), longest + full_step)
                .non_negative(0..self.groups.len());
        let (mut trace, scale) = (Trace::default(), self.flows * self.port.packet_bits());
        integrator.run(end, step.of(full_step), &derivative, |now| {
            let total = |at: f64| {
                let (then, groups) = (now.history.at(at), self.groups.iter().enumerate());
                scale * groups.map(|(which, group)| group.weight * then.get(which)).sum::<f64>()
            };
            trace.0.push((now.time, [total(now.time), total(now.time - longest)]));
        });
        trace
    }

    fn total(&self, mean: f64) -> Rate {
        self.port.rate_of(self.flows * mean)
    }

    fn longest(&self) -> f64 {
        self.groups.iter().map(|group| group.rtt).fold(0.0, f64::max)
    }

    fn shortest(&self) -> f64 {
        self.groups.iter().map(|group| group.rtt).fold(f64::MAX, f64::min)
    }
}
