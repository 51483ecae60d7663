//! Rates under delay, after "Bounds on the Throughput of Congestion Controllers in the Presence of
//! Feedback Delay". The paper's d is half of a round trip, and its unit of data is a packet here.

mod limits;
mod marking;

use std::f64::consts::{FRAC_PI_2, TAU};

use marking::Marking;
use quench_units::{Fraction, Rate};

use crate::numerics::Complex;
use crate::numerics::delay::{self, Integrator, Past};
use crate::numerics::margin::{self, OpenLoop, delayed};
use crate::numerics::trace::Trace;
use crate::{Flows, Port, Refusal, Step, Utility, network};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// (2): its rate gains `increase` each second.
    ProportionallyFair { increase: Rate },
    /// (3): its window gains a packet each round trip.
    TcpLike,
}

/// How the marking probability follows the rate x. Its scale is set to give the equilibrium asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    /// The part of x that is over a threshold.
    Threshold,
    /// This power of x.
    Power(Fraction),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setting {
    /// Its rate is the flows' total at equilibrium.
    pub port: Port,
    pub flows: Vec<Flows>,
    pub source: Source,
    pub beta: Fraction,
    pub marker: Marker,
}

#[derive(Debug, Clone, Copy)]
struct Group {
    /// Its part of all flows.
    weight: f64,
    rtt: f64,
    increase: f64,
    /// Each flow's, at equilibrium.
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
    /// The mean rate of a flow at equilibrium, c.
    share: f64,
}

impl Bounds {
    pub fn new(setting: &Setting) -> Result<Self, Refusal> {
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

        // At equilibrium a flow's rate goes as 1 / RTT if it is TCP-like, and is the same if not.
        let claim = |rtt: f64| utility.per_mark(1.0 / rtt);
        let claims: f64 = all.iter().map(|(count, rtt)| count * claim(*rtt)).sum();
        let groups = Vec::from_iter(all.iter().map(|&(count, rtt)| Group {
            weight: count / flows,
            rtt,
            increase: increase.unwrap_or(1.0 / (rtt * rtt)),
            rate: capacity * claim(rtt) / claims,
        }));
        let Group { increase, rate, .. } = groups[0];
        let marking =
            Marking::new(setting.marker, share, increase / (beta * rate * utility.per_mark(rate)))?;
        Ok(Self { port, flows, groups, utility, beta, marking, share })
    }

    /// The marking probability at equilibrium.
    pub fn marking_probability(&self) -> f64 {
        self.marking.at(self.share)
    }

    /// In the long run the total rate stays at or below this, by (7).
    pub fn upper_bound(&self) -> Rate {
        self.total(self.upper())
    }

    /// In the long run the total rate stays at or above this.
    pub fn lower_bound(&self) -> Rate {
        self.total(self.lower())
    }

    /// The part of the equilibrium's rate that the link needs on top of it, to lose nothing.
    pub fn overprovisioning(&self) -> f64 {
        self.upper() / self.share - 1.0
    }

    /// How many times steeper the marking could be at equilibrium before that is locally unstable.
    /// So it is unstable if this is below 1. It is 0 if no slope is stable, and at most 10^6.
    pub fn gain_margin(&self) -> f64 {
        let own_marks = self.beta * self.marking_probability() * self.longest();
        if self.utility == Utility::ProportionallyFair && own_marks >= FRAC_PI_2 {
            return 0.0;
        }
        self.open_loop().gain_at_half_turn().max(1e-6).recip()
    }

    /// The linear loop, cut at the marker.
    pub fn open_loop(&self) -> OpenLoop<'_> {
        let (p, slope) = (self.marking_probability(), self.marking.slope(self.share));
        let frequencies =
            margin::frequencies(1e-3 / self.longest(), 4.0 * TAU / self.shortest(), self.longest());
        OpenLoop::new(frequencies, move |frequency| {
            let term = |group: &Group| {
                let (echo, cut) =
                    (delayed(frequency, group.rtt), self.beta * self.utility.per_mark(group.rate));
                let own = cut * p * (echo + self.utility.per_mark_slope());
                group.weight * cut * group.rate * slope * echo
                    / (Complex::new(0.0, frequency) + own)
            };
            self.groups.iter().map(term).sum()
        })
    }

    /// The total rate in bits a second, from a little below equilibrium, and the same one longest
    /// round trip before.
    pub fn trajectory(&self, step: Step) -> Trace<2> {
        let (longest, upper) = (self.longest(), self.upper());
        let mean = |past: &Past, at: f64| -> f64 {
            let groups = self.groups.iter().enumerate();
            groups
                .map(|(which, group)| group.weight * past.at(at - group.rtt / 2.0).get(which))
                .sum()
        };
        let slope = |now: f64, state: &[f64], past: &Past, slope: &mut [f64]| {
            for (at, group) in self.groups.iter().enumerate() {
                let marks = past.at(now - group.rtt).get(at)
                    * self.marking.at(mean(past, now - group.rtt / 2.0));
                slope[at] = group.increase - self.beta * self.utility.per_mark(state[at]) * marks;
            }
        };

        let fastest = self.groups.iter().map(|group| group.rate).fold(upper, f64::max);
        let decay = self.beta * fastest * self.marking.at(upper) * self.utility.per_mark_slope();
        let full_step = (self.shortest() / 32.0).min(0.25 / decay);
        // Each step looks up every pair of groups.
        let pairs = self.groups.len().pow(2) as f64;
        let steepness = self.marking_probability() + self.share * self.marking.slope(self.share);
        let relaxation = 1.0 / (self.beta * self.utility.per_mark(self.share) * steepness);
        let end = delay::affordable(
            (150.0 * longest).max(30.0 * relaxation),
            full_step * (4.0 / pairs).min(1.0),
        );
        let below =
            |group: &Group| (group.rate - 4.0 * longest * group.increase).max(group.rate / 2.0);
        let mut integrator =
            Integrator::new(self.groups.iter().map(below).collect(), longest + full_step)
                .never_negative(0..self.groups.len());
        let (mut trace, scale) = (Trace::default(), self.flows * self.port.packet_bits());
        integrator.run(end, step.of(full_step), &slope, |now| {
            let total = |at: f64| {
                let (then, groups) = (now.past.at(at), self.groups.iter().enumerate());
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
