//! The averaging principle on any linear plant (section 3.1 of "Stability Analysis of QCN").
//!
//! A controller samples the error once a period, and moves the plant's input at once.

mod controller;
mod sampled;

use nalgebra::DMatrix;
use quench_units::{Fraction, Time};

pub(crate) use controller::act;
pub use quench_congestion::averaging::Controller;

use crate::network::{self, time};
use crate::numerics::delay::{self, Integrator, Past};

use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{Refusal, Step};
use sampled::Sampled;

const MAX_ORDER: usize = 8;
/// The loop's gain must be over 1 at this frequency, in radians a period.
const SLOWEST: f64 = 1e-6;
/// The plant's fastest pole, in radians a period, must be within these.
const PACES: std::ops::RangeInclusive<f64> = 1e-5..=100.0;

#[derive(Debug, Clone, PartialEq)]
pub struct Setting {
    /// The plant's transfer function, by its coefficients from the highest power of s down.
    pub numerator: Vec<f64>,
    pub denominator: Vec<f64>,
    pub gain: Fraction,
    pub period: Time,
}

/// The plant in controllable form, with time in periods. Its last state is its input.
#[derive(Debug, Clone)]
pub struct Averaging {
    dynamics: DMatrix<f64>,
    output: Vec<f64>,
    gain: f64,
    period: f64,
    /// The size of the fastest pole, roughly.
    pace: f64,
}

impl Averaging {
    pub fn new(setting: &Setting) -> Result<Self, Refusal> {
        let gain = network::gain("gain", setting.gain, 1_000_000_000, 1_000_000_000)?;
        let period = network::span("period", setting.period)?;
        let numerator = polynomial("numerator", &setting.numerator)?;
        let denominator = polynomial("denominator", &setting.denominator)?;
        let order = denominator.len() - 1;
        if numerator.len() > order {
            let cause = "the plant's output would jump with its input";
            return Err(Refusal::new(
                "numerator",
                cause,
                "give it fewer coefficients than --denominator",
            ));
        }
        if numerator[0] == 0.0 {
            let cause = "the plant ignores a constant input, so no input can hold it at its target";
            return Err(Refusal::new("numerator", cause, "end it with a coefficient other than 0"));
        }

        // Scaling s by the fastest pole keeps the matrix's entries near one size.
        let lead = denominator[order];
        let size =
            |power: usize| (denominator[power] / lead).abs().powf(1.0 / (order - power) as f64);
        let unit = Some((0..order).map(size).fold(0.0, f64::max)).filter(|unit| *unit > 0.0);
        let (unit, pace) = unit.map_or((1.0 / period, 1.0), |unit| (unit, unit * period));
        if !PACES.contains(&pace) {
            let cause = format!("the plant's fastest pole is about {pace:.1e} radians a period");
            let fix = format!("make that {:e} to {}", PACES.start(), PACES.end());
            return Err(Refusal::outside("period", cause, fix));
        }
        let scaled = |all: &[f64], power: usize| {
            all.get(power).map_or(0.0, |value| value / lead / unit.powi((order - power) as i32))
        };
        let dynamics = DMatrix::from_fn(order + 1, order + 1, |row, column| match row + 1 {
            next if next == column => pace,
            next if next == order => -pace * scaled(&denominator, column),
            _ => 0.0,
        });
        let output: Vec<_> = (0..=order).map(|power| scaled(&numerator, power)).collect();
        let term =
            |power| (scaled(&denominator, power) * (SLOWEST / pace).powi(power as i32)).abs();
        if gain * output[0].abs() < SLOWEST * (0..=order).map(term).sum::<f64>() {
            let cause = "the loop would take over a million periods to respond";
            return Err(Refusal::outside("gain", cause, "raise it"));
        }
        Ok(Self { dynamics, output, gain, period, pace })
    }

    /// The least delay round the loop at which it is unstable. None if it is so with no delay.
    pub fn delay_margin(&self, controller: Controller) -> Option<Time> {
        Sampled::new(self, controller).delay_margin().map(|periods| time(periods * self.period))
    }

    /// The Nyquist curve with this `delay`, up to half the sampling rate.
    pub fn nyquist(&self, controller: Controller, delay: Time) -> Vec<(f64, f64)> {
        Sampled::new(self, controller).nyquist(delay.as_secs_f64() / self.period)
    }

    /// The output for a `duration` after its target steps from 0 to 1, or until it has run away.
    pub fn step_response(
        &self,
        controller: Controller,
        delay: Time,
        duration: Time,
        step: Step,
    ) -> Trace<1> {
        let (delay, input) = (delay.as_secs_f64() / self.period, self.output.len() - 1);
        let output = |state: &dyn Fn(usize) -> f64| -> f64 {
            self.output.iter().enumerate().map(|(at, weight)| weight * state(at)).sum()
        };
        let rows = self.dynamics.transpose();
        let slope = |_, state: &[f64], _: &Past, slope: &mut [f64]| {
            for (row, slope) in rows.as_slice().chunks(input + 1).zip(slope) {
                *slope = row.iter().zip(state).map(|(entry, value)| entry * value).sum();
            }
        };
        let full_step = 1.0 / (6.0 * (self.pace / 2.0).ceil());
        let end = delay::affordable(duration.as_secs_f64() / self.period, full_step);
        let mut integrator = Integrator::new(vec![0.0; input + 1], delay);
        let mut trace = Trace(vec![(0.0, [0.0])]);
        while integrator.time < end && output(&|at| integrator.state[at]).abs() < 1e6 {
            let seen = integrator.past.at(integrator.time - delay);
            let change = self.gain * (1.0 - output(&|at| seen.get(at)));
            act(controller, &mut integrator, input, change, |integrator, until| {
                integrator.run(until, step.of(full_step), &slope, |now| {
                    trace.0.push((now.time * self.period, [output(&|at| now.state[at])]));
                });
            });
        }
        trace
    }

    /// The frequencies, in radians a period, at which the plant rings.
    fn resonances(&self) -> impl Iterator<Item = f64> {
        solve::eigenvalues(&self.dynamics).into_iter().flatten().map(|pole| pole.im)
    }
}

/// The coefficients from the lowest power up, without leading zeros.
fn polynomial(flag: &'static str, written: &[f64]) -> Result<Vec<f64>, Refusal> {
    let fits = |value: &f64| *value == 0.0 || (1e-60..=1e60).contains(&value.abs());
    if let Some(value) = written.iter().find(|value| !fits(value)) {
        let cause = format!("{value:e} is out of range");
        return Err(Refusal::new(flag, cause, "make each coefficient 0, or 1e-60 to 1e60 in size"));
    }
    match written.iter().position(|value| *value != 0.0).map(|first| &written[first..]) {
        None => Err(Refusal::new(flag, "it is 0", "give coefficients such as `1,1.6,0.8`")),
        Some(all) if all.len() > MAX_ORDER + 1 => {
            let cause = format!("its degree is {}", all.len() - 1);
            Err(Refusal::new(flag, cause, format!("make that at most {MAX_ORDER}")))
        }
        Some(all) => Ok(all.iter().rev().copied().collect()),
    }
}
