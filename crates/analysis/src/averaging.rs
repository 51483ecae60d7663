//! The averaging principle applied to any linear plant (section 3.1 of "Stability Analysis of
//! QCN").
//!
//! A controller samples the error once per period, and changes the plant's input immediately.

mod controller;
mod sampled;

use nalgebra::DMatrix;
use quench_units::{Fraction, Time};

pub(crate) use controller::apply_control;
pub use quench_congestion::averaging::Controller;

use crate::network::{self, time};
use crate::numerics::delay::{self, History, Integrator};

use crate::numerics::solve;
use crate::numerics::trace::Trace;
use crate::{ParameterError, Step};
use sampled::Sampled;

const MAX_ORDER: usize = 8;
/// The loop's gain must exceed 1 at this frequency, in radians per period.
const MIN_CROSSOVER: f64 = 1e-6;
/// The allowed range of the plant's fastest pole, in radians per period.
const POLE_RANGE: std::ops::RangeInclusive<f64> = 1e-5..=100.0;

#[derive(Debug, Clone, PartialEq)]
pub struct Setting {
    /// The plant's transfer function, with coefficients from the highest power of s down.
    pub numerator: Vec<f64>,
    pub denominator: Vec<f64>,
    pub gain: Fraction,
    pub period: Time,
}

/// The plant in controllable canonical form, with time in periods. Its last state variable is its
/// input.
#[derive(Debug, Clone)]
pub struct Averaging {
    dynamics: DMatrix<f64>,
    output: Vec<f64>,
    gain: f64,
    period: f64,
    /// The approximate magnitude of the fastest pole.
    fastest_pole: f64,
}

impl Averaging {
    pub fn new(setting: &Setting) -> Result<Self, ParameterError> {
        let gain = network::gain("gain", setting.gain, 1_000_000_000, 1_000_000_000)?;
        let period = network::positive_seconds("period", setting.period)?;
        let numerator = polynomial("numerator", &setting.numerator)?;
        let denominator = polynomial("denominator", &setting.denominator)?;
        let order = denominator.len() - 1;
        if numerator.len() > order {
            let cause = "the plant's output would jump with its input";
            return Err(ParameterError::new(
                "numerator",
                cause,
                "give it fewer coefficients than --denominator",
            ));
        }
        if numerator[0] == 0.0 {
            let cause = "the plant ignores a constant input, so no input can hold it at its target";
            return Err(ParameterError::new(
                "numerator",
                cause,
                "end it with a coefficient other than 0",
            ));
        }

        // Scaling s by the fastest pole keeps the matrix's entries similar in size.
        let lead = denominator[order];
        let size =
            |power: usize| (denominator[power] / lead).abs().powf(1.0 / (order - power) as f64);
        let unit = Some((0..order).map(size).fold(0.0, f64::max)).filter(|unit| *unit > 0.0);
        let (unit, fastest_pole) = unit.map_or((1.0 / period, 1.0), |unit| (unit, unit * period));
        if !POLE_RANGE.contains(&fastest_pole) {
            let cause =
                format!("the plant's fastest pole is about {fastest_pole:.1e} radians a period");
            let fix = format!("make that {:e} to {}", POLE_RANGE.start(), POLE_RANGE.end());
            return Err(ParameterError::outside("period", cause, fix));
        }
        let scaled = |all: &[f64], power: usize| {
            all.get(power).map_or(0.0, |value| value / lead / unit.powi((order - power) as i32))
        };
        let dynamics = DMatrix::from_fn(order + 1, order + 1, |row, column| match row + 1 {
            next if next == column => fastest_pole,
            next if next == order => -fastest_pole * scaled(&denominator, column),
            _ => 0.0,
        });
        let output: Vec<_> = (0..=order).map(|power| scaled(&numerator, power)).collect();
        let term = |power| {
            (scaled(&denominator, power) * (MIN_CROSSOVER / fastest_pole).powi(power as i32)).abs()
        };
        if gain * output[0].abs() < MIN_CROSSOVER * (0..=order).map(term).sum::<f64>() {
            let cause = "the loop would take over a million periods to respond";
            return Err(ParameterError::outside("gain", cause, "raise it"));
        }
        Ok(Self { dynamics, output, gain, period, fastest_pole })
    }

    /// Returns the smallest loop delay that is unstable, or `None` if the loop is unstable without
    /// delay.
    pub fn delay_margin(&self, controller: Controller) -> Option<Time> {
        Sampled::new(self, controller).delay_margin().map(|periods| time(periods * self.period))
    }

    /// Returns the Nyquist curve with this `delay`, up to half the sampling rate.
    pub fn nyquist(&self, controller: Controller, delay: Time) -> Vec<(f64, f64)> {
        Sampled::new(self, controller).nyquist(delay.as_secs_f64() / self.period)
    }

    /// Returns the output after the target steps from 0 to 1, for `duration` or until it diverges.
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
        let derivative = |_, state: &[f64], _: &History, derivative: &mut [f64]| {
            for (row, value) in rows.as_slice().chunks(input + 1).zip(derivative) {
                *value = row.iter().zip(state).map(|(entry, value)| entry * value).sum();
            }
        };
        let full_step = 1.0 / (6.0 * (self.fastest_pole / 2.0).ceil());
        let end = delay::limit_duration(duration.as_secs_f64() / self.period, full_step);
        let mut integrator = Integrator::new(vec![0.0; input + 1], delay);
        let mut trace = Trace(vec![(0.0, [0.0])]);
        while integrator.time < end && output(&|at| integrator.state[at]).abs() < 1e6 {
            let seen = integrator.history.at(integrator.time - delay);
            let change = self.gain * (1.0 - output(&|at| seen.get(at)));
            apply_control(controller, &mut integrator, input, change, |integrator, until| {
                integrator.run(until, step.of(full_step), &derivative, |now| {
                    trace.0.push((now.time * self.period, [output(&|at| now.state[at])]));
                });
            });
        }
        trace
    }

    /// Returns the plant's resonant frequencies in radians per period.
    fn resonances(&self) -> impl Iterator<Item = f64> {
        solve::eigenvalues(&self.dynamics).into_iter().flatten().map(|pole| pole.im)
    }
}

/// Validates a polynomial, and returns its coefficients from the lowest power up, without leading
/// zeros.
fn polynomial(flag: &'static str, written: &[f64]) -> Result<Vec<f64>, ParameterError> {
    let fits = |value: &f64| *value == 0.0 || (1e-60..=1e60).contains(&value.abs());
    if let Some(value) = written.iter().find(|value| !fits(value)) {
        let cause = format!("{value:e} is out of range");
        return Err(ParameterError::new(
            flag,
            cause,
            "make each coefficient 0, or 1e-60 to 1e60 in size",
        ));
    }
    match written.iter().position(|value| *value != 0.0).map(|first| &written[first..]) {
        None => Err(ParameterError::new(flag, "it is 0", "give coefficients such as `1,1.6,0.8`")),
        Some(all) if all.len() > MAX_ORDER + 1 => {
            let cause = format!("its degree is {}", all.len() - 1);
            Err(ParameterError::new(flag, cause, format!("make that at most {MAX_ORDER}")))
        }
        Some(all) => Ok(all.iter().rev().copied().collect()),
    }
}
