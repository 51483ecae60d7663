//! The exact discrete-time model of the loop, for any delay. Time is in periods.

use std::f64::consts::PI;

use nalgebra::{DMatrix, DVector};

use super::{Averaging, Controller, MIN_CROSSOVER};
use crate::numerics::margin::OpenLoop;
use crate::numerics::{Complex, solve};

/// The number of fractional delays to try. They include every time at which a controller acts.
const LAGS: u32 = 24;

pub struct Sampled<'a> {
    plant: &'a Averaging,
    controller: Controller,
    /// One period maps the state z and the error e to `transition` z + `input_gain` e.
    transition: DMatrix<f64>,
    input_gain: DVector<f64>,
}

impl<'a> Sampled<'a> {
    pub fn new(plant: &'a Averaging, controller: Controller) -> Self {
        let mut input_gain = after_unit_error(plant, controller, 1.0);
        input_gain[plant.output.len() - 1] = plant.gain * controller.pulse().1;
        Self { plant, controller, transition: plant.dynamics.exp(), input_gain }
    }

    /// Returns the delay margin, or `None` if the loop is unstable even without delay.
    ///
    /// A delay consists of a `lag` of up to one period, which decides where in a period the output
    /// is sampled, and of whole periods, which only shift the phase. A plant that moves between
    /// samples can be unstable for only some lags, so each one is tried.
    pub fn delay_margin(&self) -> Option<f64> {
        if !self.is_stable(0.0) {
            return None;
        }
        let lags = (1..=LAGS).map(|at| f64::from(at) / f64::from(LAGS));
        let unstable =
            lags.map(|lag| lag + self.extra_delay_margin(lag).ceil()).fold(f64::MAX, f64::min);
        let left = |delay: f64| match self.extra_delay_margin(lag_of(delay)) {
            0.0 => -1.0,
            extra => lag_of(delay) + extra - delay,
        };
        Some(solve::root_within(1e-7, (unstable - 1.0 / f64::from(LAGS)).max(0.0), unstable, left))
    }

    pub fn nyquist(&self, delay: f64) -> Vec<(f64, f64)> {
        self.open_loop(lag_of(delay)).nyquist(delay - lag_of(delay))
    }

    /// Returns the delay that the loop tolerates in addition to `lag`.
    fn extra_delay_margin(&self, lag: f64) -> f64 {
        if !self.is_stable(lag) {
            return 0.0;
        }
        // The Nyquist curve ends on the real axis, at half the sampling rate. One more period of
        // delay flips the sign of that end.
        let open_loop = self.open_loop(lag);
        let limit = if open_loop.at(PI).norm() > 1.0 { 0.5 } else { f64::MAX };
        open_loop.delay_margin().map_or(0.5, |margin| margin.delay.min(limit))
    }

    fn is_stable(&self, lag: f64) -> bool {
        let ((seen, direct), size) = (self.seen(lag), self.input_gain.len());
        let closed =
            DMatrix::from_fn(size + 1, size + 1, |row, column| match (row < size, column < size) {
                (true, true) => self.transition[(row, column)],
                (true, false) => self.input_gain[row],
                (false, true) => -seen[column],
                (false, false) => -direct,
            });
        solve::spectral_radius(&closed) < 1.0
    }

    fn open_loop(&self, lag: f64) -> OpenLoop<'static> {
        let (seen, direct) = self.seen(lag);
        let [seen, input_gain] = [&seen, &self.input_gain].map(|vector| vector.map(Complex::from));
        let transition = self.transition.map(Complex::from);
        let aliases = self.plant.resonances().map(|at| Complex::cis(at).arg().abs() * (1.0 + 1e-9));
        let mut frequencies = Vec::from_iter(aliases.filter(|at| (MIN_CROSSOVER..PI).contains(at)));
        frequencies.extend(
            solve::log_spaced(MIN_CROSSOVER / 100.0, 0.1, 50).chain(solve::log_spaced(0.1, PI, 50)),
        );
        frequencies.sort_by(f64::total_cmp);
        OpenLoop::new(frequencies, move |frequency| {
            let (mut matrix, z) = (-&transition, Complex::cis(frequency));
            (0..input_gain.len()).for_each(|at| matrix[(at, at)] += z);
            let at_pole = Complex::from(1e100);
            (matrix.lu().solve(&input_gain).map_or(at_pole, |state| seen.dot(&state)) + direct) / z
        })
    }

    /// Returns the coefficients that give a sampled output from the previous sample's state and
    /// error.
    fn seen(&self, lag: f64) -> (DVector<f64>, f64) {
        let by_state = (&self.plant.dynamics * (1.0 - lag)).exp().transpose() * self.output();
        (by_state, self.output().dot(&after_unit_error(self.plant, self.controller, 1.0 - lag)))
    }

    fn output(&self) -> DVector<f64> {
        DVector::from_column_slice(&self.plant.output)
    }
}

/// Returns `delay` without its whole periods, but 1 instead of 0 for a positive whole number.
fn lag_of(delay: f64) -> f64 {
    delay - (delay.ceil() - 1.0).max(0.0)
}

/// Returns the state at the fraction `part` of a period after a unit error, starting from rest.
fn after_unit_error(plant: &Averaging, controller: Controller, part: f64) -> DVector<f64> {
    let (levels, size) = (controller.pulse().0, plant.output.len());
    let (mut state, length) = (DVector::zeros(size), 1.0 / levels.len() as f64);
    for (done, level) in levels.iter().enumerate() {
        state[size - 1] = plant.gain * level;
        state = (&plant.dynamics * (part - done as f64 * length).clamp(0.0, length)).exp() * state;
    }
    state
}
