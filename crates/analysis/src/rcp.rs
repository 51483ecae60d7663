//! RCP with its estimate of the round trip held fixed (section 3.2 of "Stability Analysis of QCN").
//!
//! The model is (34) for small changes of rate, with a floor under the queue. With the paper's gains
//! only that floor keeps it stable, so margins come from trajectories. These scale with their first
//! disturbance, so that neither its size nor the link's rate matters. Time is in periods.

use quench_units::{Fraction, Time};

use crate::averaging::{Controller, act};
use crate::network::{self, time};
use crate::numerics::delay::{Integrator, Past};
use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{Refusal, Step};

/// The queue, in the time that it takes to drain.
const QUEUE: usize = 0;
/// The arrival rate over the link's, less 1, and its integral.
const EXCESS: usize = 1;
const ARRIVED: usize = 2;

const FIRST_EXCESS: f64 = 0.001;
/// A disturbance that has grown or shrunk by this factor has shown which way it goes.
const DECIDED: f64 = 1e8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Setting {
    pub alpha: Fraction,
    pub beta: Fraction,
    pub period: Time,
    /// The paper's d0.
    pub assumed_rtt: Time,
}

#[derive(Debug, Clone, Copy)]
pub struct Rcp {
    period: f64,
    /// The part of the rate that a period takes away for each unit of excess, and of queue.
    rate_gain: f64,
    queue_gain: f64,
}

impl Rcp {
    pub fn new(setting: Setting) -> Result<Self, Refusal> {
        let alpha = network::gain("alpha", setting.alpha, 1000, 100)?;
        let beta = network::gain("beta", setting.beta, 1000, 100)?;
        let period = network::span("period", setting.period)?;
        let pace = period / network::span("assumed-rtt", setting.assumed_rtt)?;
        if !(1e-3..=1e3).contains(&(alpha * pace)) {
            let cause = format!("alpha times it is {:.1e} of --assumed-rtt", alpha * pace);
            return Err(Refusal::outside("period", cause, "make that 0.001 to 1000"));
        }
        Ok(Self { period, rate_gain: alpha * pace, queue_gain: beta * pace * pace })
    }

    /// The least round trip at which a disturbance grows. None if it does with no delay.
    pub fn delay_margin(&self, controller: Controller, step: Step) -> Option<Time> {
        let growth = |delay| self.growth(controller, delay, true, step);
        // The term in alpha alone is unstable beyond 2 pi / rate_gain, even under AP2.
        let delays = solve::geometric(0.02 * self.slowest(), 10.0 * self.slowest(), 30);
        let margin = (growth(0.0) < 0.0)
            .then(|| solve::first_root(1e-4, [0.0].into_iter().chain(delays), growth));
        margin.flatten().map(|periods| time(periods * self.period))
    }

    /// Whether the linear model, whose queue may go below 0, is unstable even with no delay.
    pub fn needs_floor(&self, controller: Controller) -> bool {
        self.growth(controller, 0.0, false, Step::Full) > 0.0
    }

    /// The arrival rate over the link's, and the queueing delay in seconds, from a rate 0.1% too high
    /// until it has settled or is far from small.
    pub fn trajectory(&self, controller: Controller, rtt: Time) -> Trace<2> {
        let delay = rtt.as_secs_f64() / self.period;
        let (mut trace, mut from) = (Trace::default(), (0.0, 0.0));
        let periods = (12.0 * (delay + self.slowest())).min(50_000.0);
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

    /// The time that the loop takes to correct its rate.
    fn slowest(&self) -> f64 {
        1.0 + 1.0 / self.rate_gain
    }

    /// The logarithm of the greatest excess in the last third of a run, over that in the third before.
    fn growth(&self, controller: Controller, delay: f64, floor: bool, step: Step) -> f64 {
        let periods = (400.0 * (delay + self.slowest())).min(60_000.0);
        let mut trace = Trace::default();
        self.run(controller, delay, floor, step, periods, |now| {
            trace.0.push((now.time, [now.state[EXCESS].abs()]));
        });
        let (end, last) = (trace.duration(), trace.extent_after(2.0 / 3.0, 0).max);
        let before = trace.until((end * 2.0 / 3.0).max(1.0)).extent_after(0.5, 0).max;
        (last.max(1e-300) / before.max(1e-200)).ln()
    }

    /// The delay is put on what the router measures, which only shifts time. Between changes the
    /// state moves in a straight line, so one step is exact.
    fn run(
        &self,
        controller: Controller,
        delay: f64,
        floor: bool,
        step: Step,
        periods: f64,
        mut watch: impl FnMut(&Integrator),
    ) {
        let slope = |_, state: &[f64], _: &Past, slope: &mut [f64]| {
            slope.copy_from_slice(&[state[EXCESS], 0.0, state[EXCESS]]);
        };
        let mut integrator = Integrator::new(vec![0.0, FIRST_EXCESS, 0.0], delay + 1.0)
            .never_negative(floor.then_some(QUEUE));
        let mut last_stirred = 0.0;
        while integrator.time < periods.min(last_stirred + 4.0 * (delay + self.slowest())) {
            let [now, earlier] =
                [0.0, 1.0].map(|ago| integrator.past.at(integrator.time - delay - ago));
            let change = -self.rate_gain * (now.get(ARRIVED) - earlier.get(ARRIVED))
                - self.queue_gain * now.get(QUEUE);
            act(controller, &mut integrator, EXCESS, change, |integrator, until| {
                integrator.run(until, step.of(1.0), &slope, &mut watch);
            });
            match integrator.state[EXCESS].abs() / FIRST_EXCESS {
                size if size > DECIDED => return,
                size if size > 1.0 / DECIDED => last_stirred = integrator.time,
                _ => {}
            }
        }
    }
}
