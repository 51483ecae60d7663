//! The loop from one sample to the next, exactly, for any delay. Time is in periods.

use std::f64::consts::PI;

use nalgebra::{DMatrix, DVector};

use super::{Averaging, Controller};
use crate::numerics::margin::OpenLoop;
use crate::numerics::{Complex, solve};

pub struct Sampled<'a> {
    plant: &'a Averaging,
    controller: Controller,
    /// A period takes the state z and the error e to `carried` z + `driven` e.
    carried: DMatrix<f64>,
    driven: DVector<f64>,
}

impl<'a> Sampled<'a> {
    pub fn new(plant: &'a Averaging, controller: Controller) -> Self {
        let mut driven = after_unit_error(plant, controller, 1.0);
        driven[plant.output.len() - 1] = plant.gain * controller.pulse().1;
        Self { plant, controller, carried: plant.dynamics.exp(), driven }
    }

    pub fn delay_margin(&self) -> Option<f64> {
        if solve::spectral_radius(&(&self.carried - &self.driven * self.output().transpose()))
            >= 1.0
        {
            return None;
        }
        // Sampling makes the loop depend a little on where in the period the delay ends. The margin
        // is the first delay that is also the margin of its own loop.
        let margin = |delay| self.open_loop(delay).delay_margin().map_or(0.0, |found| found.delay);
        let margins = [0.0, 0.25, 0.5, 0.75].map(margin);
        let least = margins.into_iter().fold(f64::MAX, f64::min);
        let spread = (margins.into_iter().fold(0.0, f64::max) - least).clamp(1e-3, 1.0);
        let from = (least - spread).max(0.0);
        let delays = (0..48).map(|at| from + f64::from(at) * spread.min(0.125));
        Some(solve::first_root(1e-7, delays, |delay| margin(delay) - delay).unwrap_or(least))
    }

    /// The loop with this `delay`, less the turn of phase that a pure delay would give.
    pub fn open_loop(&self, delay: f64) -> OpenLoop<'_> {
        // The output that a sample sees is that of this far into an earlier period.
        let offset = delay.ceil() - delay;
        let direct = self.output().dot(&after_unit_error(self.plant, self.controller, offset));
        let seen =
            ((&self.plant.dynamics * offset).exp().transpose() * self.output()).map(Complex::from);
        let (carried, driven) = (self.carried.map(Complex::from), self.driven.map(Complex::from));

        let lowest = 1e-9 * self.plant.pace.min(1.0);
        let aliases = self.plant.resonances().map(|at| Complex::cis(at).arg().abs() * (1.0 + 1e-9));
        let mut frequencies: Vec<_> = solve::geometric(lowest, PI, 300)
            .chain(aliases.filter(|at| (lowest..PI).contains(at)))
            .collect();
        frequencies.sort_by(f64::total_cmp);
        OpenLoop::new(frequencies, move |frequency| {
            let mut matrix = -&carried;
            (0..driven.len()).for_each(|at| matrix[(at, at)] += Complex::cis(frequency));
            let at_pole = Complex::from(1e100);
            let response = matrix.lu().solve(&driven).map_or(at_pole, |state| seen.dot(&state));
            (response + direct) * Complex::cis(-frequency * offset)
        })
    }

    fn output(&self) -> DVector<f64> {
        DVector::from_column_slice(&self.plant.output)
    }
}

/// The state this `part` of a period after an error of 1, from rest.
fn after_unit_error(plant: &Averaging, controller: Controller, part: f64) -> DVector<f64> {
    let (levels, size) = (controller.pulse().0, plant.output.len());
    let (mut state, length) = (DVector::zeros(size), 1.0 / levels.len() as f64);
    for (done, level) in levels.iter().enumerate() {
        state[size - 1] = plant.gain * level;
        state = (&plant.dynamics * (part - done as f64 * length).clamp(0.0, length)).exp() * state;
    }
    state
}
