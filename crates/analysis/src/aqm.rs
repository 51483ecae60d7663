//! REM and RED on a virtual queue, after "Rate-Based versus Queue-Based Models of Congestion Control".
//!
//! Rates are for each controlled flow, and so is the queue of the queue-based model.

mod profile;

use quench_units::{Fraction, Packets, Rate, Time};

pub use profile::Profile;

use crate::network::{self, time};
use crate::numerics::delay::{self, Integrator, Past};
use crate::numerics::margin::OpenLoop;
use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{Flows, Port, Refusal, Step, Utility};

/// A trajectory starts with the rate this far below equilibrium.
const SHORTFALL: f64 = 0.01;

/// The marking probability by the packets Q in the virtual queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    /// 1 - exp(-slope Q).
    Rem { slope: Fraction },
    /// slope (Q - min), from 0 to 1.
    Red { slope: Fraction, min: Packets },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Setting {
    pub port: Port,
    pub flows: Flows,
    /// The mean rate of all that does not respond to marks.
    pub cross_traffic: Rate,
    /// The virtual queue's rate over the link's, theta.
    pub virtual_capacity: Fraction,
    pub marker: Marker,
    pub utility: Utility,
    /// k and w of x' = k (w - marks), where a TCP-like source weighs its marks by its rate.
    /// w defaults to 1 / RTT^2 for such a source, and else to 1.
    pub gain: Fraction,
    pub weight: Option<Fraction>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Regime {
    /// The queue forgets its past so quickly that marking follows the arrival rate.
    RateBased,
    /// The queue integrates the excess rate, and marking follows the queue.
    QueueBased,
}

#[derive(Debug, Clone, Copy)]
pub struct Aqm {
    port: Port,
    flows: f64,
    rtt: f64,
    /// The paper's c, its c with a tilde, and a.
    capacity: f64,
    drain: f64,
    cross: f64,
    profile: Profile,
    utility: Utility,
    gain: f64,
    weight: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Equilibrium {
    /// Of each controlled flow.
    pub rate: Rate,
    /// Of the real link, with the cross traffic.
    pub utilization: f64,
    pub marking_probability: f64,
    /// The mean of the virtual queue.
    pub queue_packets: f64,
}

/// An equilibrium, with the derivatives of the marking probability by the rate and by the queue.
struct Point {
    rate: f64,
    queue: f64,
    by_rate: f64,
    by_queue: f64,
}

impl Aqm {
    pub fn new(setting: Setting) -> Result<Self, Refusal> {
        let Setting { port, utility, .. } = setting;
        let (flows, rtt) = setting.flows.checked()?;
        let capacity = port.capacity()? / flows;
        let cross = capacity - port.left_by(setting.cross_traffic)? / flows;
        let drain = capacity * network::gain("virtual-capacity", setting.virtual_capacity, 100, 1)?;
        let profile = Profile::new(setting.marker)?;
        let gain = network::gain("gain", setting.gain, 1_000_000, 1_000_000)?;
        let weight = setting.weight.map(|w| network::gain("weight", w, 1_000_000, 10u64.pow(15)));
        let weight = weight.transpose()?.unwrap_or(utility.per_mark(1.0 / (rtt * rtt)));
        if cross > 0.999 * drain {
            let cause = "it fills the virtual queue by itself";
            return Err(Refusal::outside(
                "cross-traffic",
                cause,
                "lower it, or raise --virtual-capacity",
            ));
        }
        let model =
            Self { port, flows, rtt, capacity, drain, cross, profile, utility, gain, weight };
        if model.needed(drain - cross) > 0.999 {
            let cause = "the flows would fill the virtual queue even with every packet marked";
            return Err(Refusal::outside("flows", cause, "have fewer, or lower --weight"));
        }
        Ok(model)
    }

    /// How long the queue of the rate-based equilibrium takes to forget its past.
    ///
    /// Near a load of 1 it is a reflected random walk, which relaxes in 2 / (1 - load)^2 slots.
    pub fn relaxation_time(&self) -> Time {
        let idle = 1.0 - self.load(self.point(Regime::RateBased).rate);
        time(2.0 / (idle * idle * self.flows * self.drain))
    }

    /// The paper's regimes are limits of many flows. This takes the queue to be quick if it relaxes
    /// within a round trip.
    pub fn regime(&self) -> Regime {
        match self.relaxation_time().as_secs_f64() < self.rtt {
            true => Regime::RateBased,
            false => Regime::QueueBased,
        }
    }

    pub fn equilibrium(&self, regime: Regime) -> Equilibrium {
        let Point { rate, queue, .. } = self.point(regime);
        Equilibrium {
            rate: self.port.rate_of(rate),
            utilization: (rate + self.cross) / self.capacity,
            marking_probability: self.needed(rate),
            queue_packets: queue * self.flows,
        }
    }

    /// The round trip at which the equilibrium becomes unstable, if w stays as it is. None if none.
    ///
    /// This is the exact margin of (43-44). The paper's test (45) passes loops that are unstable.
    pub fn delay_margin(&self, regime: Regime) -> Option<Time> {
        self.open_loop(regime).delay_margin().map(|margin| time(margin.delay))
    }

    /// The linear loop without its delay.
    pub fn open_loop(&self, regime: Regime) -> OpenLoop<'static> {
        let Point { rate, by_rate, by_queue, .. } = self.point(regime);
        let (p, cut) = (self.needed(rate), self.gain * self.utility.per_mark(rate));
        let (a, b) = (cut * (p + rate * by_rate), cut * rate * by_queue);
        let own = self.gain * self.utility.per_mark_slope() * rate * p;
        OpenLoop::rational(a + b.sqrt(), move |s| (a * s + b) / (s * (s + own)))
    }

    /// The nonlinear model from a rate 1% too low: each flow's rate in bits a second, and the
    /// probability of the marks that it is hearing of.
    pub fn trajectory(&self, regime: Regime, step: Step) -> Trace<2> {
        let marking = |rate: f64, queue: f64| match regime {
            Regime::RateBased => self.profile.by_load(self.load(rate)),
            Regime::QueueBased => {
                self.profile.by_queue(queue * self.flows, (self.load(rate) - 1.0) * self.flows)
            }
        };
        let slope = |now: f64, state: &[f64], past: &Past, slope: &mut [f64]| {
            let then = past.at(now - self.rtt);
            let marks = then.get(0) * marking(then.get(0), then.get(1));
            slope[0] = self.gain * (self.weight - self.utility.per_mark(state[0]) * marks);
            slope[1] = state[0] + self.cross - self.drain;
        };

        let Point { rate, queue, .. } = self.point(regime);
        let crossover = self.open_loop(regime).delay_margin().map(|margin| margin.frequency);
        let turn = crossover.map_or(self.rtt, |frequency| frequency.recip());
        let decay = self.gain * self.utility.per_mark_slope() * self.drain;
        let full_step = (turn.min(self.rtt.max(turn / 16.0)) / 16.0).min(1.0 / decay);
        // Marking by the load is slow to work out.
        let end = delay::affordable(100.0 * turn.max(self.rtt), full_step / 10.0);
        let mut integrator =
            Integrator::new(vec![rate * (1.0 - SHORTFALL), queue], self.rtt + full_step)
                .never_negative(0..2);
        let mut trace = Trace::default();
        integrator.run(end, step.of(full_step), &slope, |now| {
            let then = now.past.at(now.time - self.rtt);
            let heard = marking(then.get(0), then.get(1));
            trace.0.push((now.time, [now.state[0] * self.port.packet_bits(), heard]));
        });
        trace
    }

    fn load(&self, rate: f64) -> f64 {
        (rate + self.cross) / self.drain
    }

    /// The marking probability that holds a source at `rate`.
    fn needed(&self, rate: f64) -> f64 {
        self.weight / (rate * self.utility.per_mark(rate))
    }

    fn point(&self, regime: Regime) -> Point {
        let full = self.drain - self.cross;
        if regime == Regime::QueueBased {
            let (queue, slope) = self.profile.inverse(self.needed(full));
            let (queue, by_queue) = (queue / self.flows, slope * self.flows);
            // Over one update the mean queue is ahead of its start by half of the excess load.
            return Point { rate: full, queue, by_rate: by_queue / (2.0 * self.drain), by_queue };
        }
        let marking = |rate| self.profile.by_load(self.load(rate));
        let rate = solve::root(1e-15 * full, full, |rate| marking(rate) / self.needed(rate) - 1.0);
        let (load, nudge) =
            (self.load(rate).min(1.0 - 1e-15), 1e-4 * rate.min(full - rate).max(1e-11 * full));
        Point {
            rate,
            queue: load * (2.0 - load) / (2.0 * (1.0 - load)) / self.flows,
            by_rate: (marking(rate + nudge) - marking(rate - nudge)) / (2.0 * nudge),
            by_queue: 0.0,
        }
    }
}
