//! A model of RCP with a fixed estimate of the round-trip time (section 3.2 of "Stability Analysis
//! of QCN").
//!
//! The model is (34) for small changes of rate, with a floor under the queue. With the paper's
//! gains, only that floor keeps the loop stable, so the margins are found from trajectories. A
//! trajectory scales with its initial disturbance, so neither the size of that nor the link's rate
//! matters. Time is in periods.

use quench_units::{Fraction, Time};

use crate::averaging::{Controller, apply_control};
use crate::network::{self, time};
use crate::numerics::delay::{History, Integrator};
use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{ParameterError, Step};

/// The state's index of the queue, which is measured as the time that it takes to drain.
const QUEUE: usize = 0;
/// The state's index of the excess rate: the arrival rate divided by the link's, minus 1. The next
/// variable is its integral.
const EXCESS: usize = 1;
const ARRIVED: usize = 2;

const INITIAL_EXCESS: f64 = 0.001;
/// A run ends early once the disturbance has grown or shrunk by this factor.
const DECISIVE_FACTOR: f64 = 1e8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Setting {
    pub alpha: Fraction,
    pub beta: Fraction,
    pub period: Time,
    /// The round-trip time that the router assumes, the paper's d0.
    pub assumed_rtt: Time,
}

#[derive(Debug, Clone, Copy)]
pub struct Rcp {
    period: f64,
    /// The fraction of the rate that one period removes per unit of excess rate. `queue_gain` is
    /// the same per unit of queue.
    rate_gain: f64,
    queue_gain: f64,
}

impl Rcp {
    pub fn new(setting: Setting) -> Result<Self, ParameterError> {
        let alpha = network::gain("alpha", setting.alpha, 1000, 100)?;
        let beta = network::gain("beta", setting.beta, 1000, 100)?;
        let period = network::positive_seconds("period", setting.period)?;
        let period_ratio = period / network::positive_seconds("assumed-rtt", setting.assumed_rtt)?;
        if !(1e-3..=1e3).contains(&(alpha * period_ratio)) {
            let cause = format!("alpha times it is {:.1e} of --assumed-rtt", alpha * period_ratio);
            return Err(ParameterError::outside("period", cause, "make that 0.001 to 1000"));
        }
        Ok(Self {
            period,
            rate_gain: alpha * period_ratio,
            queue_gain: beta * period_ratio * period_ratio,
        })
    }

    /// Returns the shortest round trip at which a disturbance grows, or `None` if it grows without
    /// delay.
    pub fn delay_margin(&self, controller: Controller, step: Step) -> Option<Time> {
        let growth = |delay| self.growth(controller, delay, true, step);
        // The alpha term alone is unstable beyond 2 pi / rate_gain, even under AP2.
        let delays =
            solve::log_spaced(0.02 * self.response_time(), 10.0 * self.response_time(), 30);
        let margin = (growth(0.0) < 0.0)
            .then(|| solve::first_root(1e-4, [0.0].into_iter().chain(delays), growth));
        margin.flatten().map(|periods| time(periods * self.period))
    }

    /// Returns whether the linear model, whose queue may go negative, is unstable even without
    /// delay.
    pub fn needs_floor(&self, controller: Controller) -> bool {
        self.growth(controller, 0.0, false, Step::Full) > 0.0
    }

    /// Integrates from a rate 0.1% too high, until the disturbance has died out or is no longer
    /// small. The trace has the arrival rate divided by the link's, and the queueing delay in
    /// seconds.
    pub fn trajectory(&self, controller: Controller, rtt: Time) -> Trace<2> {
        let delay = rtt.as_secs_f64() / self.period;
        let (mut trace, mut from) = (Trace::default(), (0.0, 0.0));
        let periods = (12.0 * (delay + self.response_time())).min(50_000.0);
        self.run(controller, delay, true, Step::Full, periods, |now| {
            let (rate, to) = (1.0 + now.state[EXCESS], (now.time, now.state[QUEUE]));
            trace.0.extend(
                [from, to].map(|(at, queue)| (at * self.period, [rate, queue * self.period])),
            );
            from = to;
        });
        let small = trace.0.iter().take_while(|(_, [rate, _])| (rate - 1.0).abs() < 0.25).count();
        trace.0.truncate(small);
        trace
    }

    /// Returns the time that the loop takes to correct its rate.
    fn response_time(&self) -> f64 {
        1.0 + 1.0 / self.rate_gain
    }

    /// Returns the logarithm of the ratio between the peak excess in the last third of a run and
    /// that in the middle third. It is positive if the loop is unstable.
    fn growth(&self, controller: Controller, delay: f64, floor: bool, step: Step) -> f64 {
        let periods = (400.0 * (delay + self.response_time())).min(60_000.0);
        let mut trace = Trace::default();
        self.run(controller, delay, floor, step, periods, |now| {
            trace.0.push((now.time, [now.state[EXCESS].abs()]));
        });
        let (end, last) = (trace.duration(), trace.summary_after(2.0 / 3.0, 0).max);
        let before = trace.until((end * 2.0 / 3.0).max(1.0)).summary_after(0.5, 0).max;
        (last.max(1e-300) / before.max(1e-200)).ln()
    }

    /// Integrates the model. The delay is applied to the router's measurements, which only shifts
    /// time. The state is linear between changes of rate, so a single step is exact.
    fn run(
        &self,
        controller: Controller,
        delay: f64,
        floor: bool,
        step: Step,
        periods: f64,
        mut observe: impl FnMut(&Integrator),
    ) {
        let derivative = |_, state: &[f64], _: &History, derivative: &mut [f64]| {
            derivative.copy_from_slice(&[state[EXCESS], 0.0, state[EXCESS]]);
        };
        let mut integrator = Integrator::new(vec![0.0, INITIAL_EXCESS, 0.0], delay + 1.0)
            .non_negative(floor.then_some(QUEUE));
        let mut last_active = 0.0;
        while integrator.time < periods.min(last_active + 4.0 * (delay + self.response_time())) {
            let [now, earlier] =
                [0.0, 1.0].map(|ago| integrator.history.at(integrator.time - delay - ago));
            let change = -self.rate_gain * (now.get(ARRIVED) - earlier.get(ARRIVED))
                - self.queue_gain * now.get(QUEUE);
            apply_control(controller, &mut integrator, EXCESS, change, |integrator, until| {
                integrator.run(until, step.of(1.0), &derivative, &mut observe);
            });
            match integrator.state[EXCESS].abs() / INITIAL_EXCESS {
                size if size > DECISIVE_FACTOR => return,
                size if size > 1.0 / DECISIVE_FACTOR => last_active = integrator.time,
                _ => {}
            }
        }
    }
}
