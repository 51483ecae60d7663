//! Models of REM and RED on a virtual queue, from "Rate-Based versus Queue-Based Models of
//! Congestion Control".
//!
//! Rates are per controlled flow, and so is the queue of the queue-based model.

mod profile;

use quench_units::{Fraction, Packets, Rate, Time};

pub use profile::Profile;

use crate::network::{self, time};
use crate::numerics::delay::{self, History, Integrator};
use crate::numerics::margin::OpenLoop;
use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{Flows, ParameterError, Port, Step, Utility};

/// A trajectory starts with the rate this fraction below equilibrium.
const INITIAL_SHORTFALL: f64 = 0.01;

/// The marking probability as a function of the virtual queue's length Q in packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    /// 1 - exp(-slope Q).
    Rem { slope: Fraction },
    /// slope (Q - min), clamped between 0 and 1.
    Red { slope: Fraction, min: Packets },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Setting {
    pub port: Port,
    pub flows: Flows,
    /// The mean rate of the traffic that does not respond to marks.
    pub cross_traffic: Rate,
    /// The virtual queue's rate divided by the link's, the paper's theta.
    pub virtual_capacity: Fraction,
    pub marker: Marker,
    pub utility: Utility,
    /// `gain` and `weight` are k and w in x' = k (w - marks), where a TCP-like source weights its
    /// marks by its rate. The default w is 1 / RTT^2 for such a source, and 1 otherwise.
    pub gain: Fraction,
    pub weight: Option<Fraction>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Regime {
    /// The queue relaxes so quickly that marking follows the arrival rate.
    RateBased,
    /// The queue integrates the excess rate, and marking follows the queue.
    QueueBased,
}

#[derive(Debug, Clone, Copy)]
pub struct Aqm {
    port: Port,
    flows: f64,
    rtt: f64,
    /// `capacity`, `drain` and `cross` are the paper's c, c with a tilde, and a.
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
    /// The rate of each controlled flow.
    pub rate: Rate,
    /// The utilization of the real link, including the cross traffic.
    pub utilization: f64,
    pub marking_probability: f64,
    /// The mean length of the virtual queue.
    pub queue_packets: f64,
}

/// An equilibrium, with the partial derivatives of the marking probability by rate and by queue.
struct OperatingPoint {
    rate: f64,
    queue: f64,
    by_rate: f64,
    by_queue: f64,
}

impl Aqm {
    pub fn new(setting: Setting) -> Result<Self, ParameterError> {
        let Setting { port, utility, .. } = setting;
        let (flows, rtt) = setting.flows.checked()?;
        let capacity = port.capacity()? / flows;
        let cross = capacity - port.available_capacity(setting.cross_traffic)? / flows;
        let drain = capacity * network::gain("virtual-capacity", setting.virtual_capacity, 100, 1)?;
        let profile = Profile::new(setting.marker)?;
        let gain = network::gain("gain", setting.gain, 1_000_000, 1_000_000)?;
        let weight = setting.weight.map(|w| network::gain("weight", w, 1_000_000, 10u64.pow(15)));
        let weight = weight.transpose()?.unwrap_or(utility.per_mark(1.0 / (rtt * rtt)));
        if cross > 0.999 * drain {
            let cause = "it fills the virtual queue by itself";
            return Err(ParameterError::outside(
                "cross-traffic",
                cause,
                "lower it, or raise --virtual-capacity",
            ));
        }
        let model =
            Self { port, flows, rtt, capacity, drain, cross, profile, utility, gain, weight };
        if model.required_marking(drain - cross) > 0.999 {
            let cause = "the flows would fill the virtual queue even with every packet marked";
            return Err(ParameterError::outside("flows", cause, "have fewer, or lower --weight"));
        }
        Ok(model)
    }

    /// Returns the relaxation time of the queue at the rate-based equilibrium.
    ///
    /// Near a load of 1, the queue is a reflected random walk, which relaxes in 2 / (1 - load)^2
    /// slots.
    pub fn relaxation_time(&self) -> Time {
        let idle = 1.0 - self.load(self.point(Regime::RateBased).rate);
        time(2.0 / (idle * idle * self.flows * self.drain))
    }

    /// Returns the regime that fits better. The paper's regimes are limits for many flows, so this
    /// treats a queue as rate-based if it relaxes within one round trip.
    pub fn regime(&self) -> Regime {
        match self.relaxation_time().as_secs_f64() < self.rtt {
            true => Regime::RateBased,
            false => Regime::QueueBased,
        }
    }

    pub fn equilibrium(&self, regime: Regime) -> Equilibrium {
        let OperatingPoint { rate, queue, .. } = self.point(regime);
        Equilibrium {
            rate: self.port.rate_of(rate),
            utilization: (rate + self.cross) / self.capacity,
            marking_probability: self.required_marking(rate),
            queue_packets: queue * self.flows,
        }
    }

    /// Returns the round-trip time at which the equilibrium becomes unstable with w held fixed, or
    /// `None` if it never does.
    ///
    /// This is the exact margin of (43-44). The paper's test (45) accepts some unstable loops.
    pub fn delay_margin(&self, regime: Regime) -> Option<Time> {
        self.open_loop(regime).delay_margin().map(|margin| time(margin.delay))
    }

    /// Returns the linearized open loop without its delay.
    pub fn open_loop(&self, regime: Regime) -> OpenLoop<'static> {
        let OperatingPoint { rate, by_rate, by_queue, .. } = self.point(regime);
        let (p, cut) = (self.required_marking(rate), self.gain * self.utility.per_mark(rate));
        let (a, b) = (cut * (p + rate * by_rate), cut * rate * by_queue);
        let own = self.gain * self.utility.per_mark_slope() * rate * p;
        OpenLoop::rational(a + b.sqrt(), move |s| (a * s + b) / (s * (s + own)))
    }

    /// Integrates the nonlinear model from a rate 1% too low. The trace has each flow's rate in
    /// bits per second, and the delayed marking probability that the flow sees.
    pub fn trajectory(&self, regime: Regime, step: Step) -> Trace<2> {
        let marking = |rate: f64, queue: f64| match regime {
            Regime::RateBased => self.profile.by_load(self.load(rate)),
            Regime::QueueBased => {
                self.profile.by_queue(queue * self.flows, (self.load(rate) - 1.0) * self.flows)
            }
        };
        let derivative = |now: f64, state: &[f64], history: &History, derivative: &mut [f64]| {
            let then = history.at(now - self.rtt);
            let marks = then.get(0) * marking(then.get(0), then.get(1));
            derivative[0] = self.gain * (self.weight - self.utility.per_mark(state[0]) * marks);
            derivative[1] = state[0] + self.cross - self.drain;
        };

        let OperatingPoint { rate, queue, .. } = self.point(regime);
        let crossover = self.open_loop(regime).delay_margin().map(|margin| margin.frequency);
        let turn = crossover.map_or(self.rtt, |frequency| frequency.recip());
        let decay = self.gain * self.utility.per_mark_slope() * self.drain;
        let full_step = (turn.min(self.rtt.max(turn / 16.0)) / 16.0).min(1.0 / decay);
        // The rate-based marking probability is expensive to compute, so allow fewer steps.
        let end = delay::limit_duration(100.0 * turn.max(self.rtt), full_step / 10.0);
        let mut integrator =
            Integrator::new(vec![rate * (1.0 - INITIAL_SHORTFALL), queue], self.rtt + full_step)
                .non_negative(0..2);
        let mut trace = Trace::default();
        integrator.run(end, step.of(full_step), &derivative, |now| {
            let then = now.history.at(now.time - self.rtt);
            let delayed_marking = marking(then.get(0), then.get(1));
            trace.0.push((now.time, [now.state[0] * self.port.packet_bits(), delayed_marking]));
        });
        trace
    }

    fn load(&self, rate: f64) -> f64 {
        (rate + self.cross) / self.drain
    }

    /// Returns the marking probability that holds a source at `rate`.
    fn required_marking(&self, rate: f64) -> f64 {
        self.weight / (rate * self.utility.per_mark(rate))
    }

    fn point(&self, regime: Regime) -> OperatingPoint {
        let full = self.drain - self.cross;
        if regime == Regime::QueueBased {
            let (queue, slope) = self.profile.inverse(self.required_marking(full));
            let (queue, by_queue) = (queue / self.flows, slope * self.flows);
            // Over one update, the mean queue exceeds its starting value by half of the excess
            // load.
            return OperatingPoint {
                rate: full,
                queue,
                by_rate: by_queue / (2.0 * self.drain),
                by_queue,
            };
        }
        let marking = |rate| self.profile.by_load(self.load(rate));
        let rate = solve::root(1e-15 * full, full, |rate| {
            marking(rate) / self.required_marking(rate) - 1.0
        });
        let (load, delta) =
            (self.load(rate).min(1.0 - 1e-15), 1e-4 * rate.min(full - rate).max(1e-11 * full));
        OperatingPoint {
            rate,
            queue: load * (2.0 - load) / (2.0 * (1.0 - load)) / self.flows,
            by_rate: (marking(rate + delta) - marking(rate - delta)) / (2.0 * delta),
            by_queue: 0.0,
        }
    }
}
