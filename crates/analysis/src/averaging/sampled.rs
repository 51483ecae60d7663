//! The loop from one sample to the next, exactly, for any delay. Time is in periods.

use std::f64::consts::PI;

use nalgebra::{DMatrix, DVector};

use super::{Averaging, Controller, SLOWEST};
use crate::numerics::margin::OpenLoop;
use crate::numerics::{Complex, solve};

/// How many lags within a period are tried. They include each time at which a controller acts.
const LAGS: u32 = 24;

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

    /// None if it is unstable with no delay.
    ///
    /// A delay is a `lag` of up to one period, which decides where in a period the output is seen,
    /// and whole periods, which only turn the phase. A plant that moves between samples can be
    /// unstable for only some lags, so each is tried.
    pub fn delay_margin(&self) -> Option<f64> {
        if !self.is_stable(0.0) {
            return None;
        }
        let lags = (1..=LAGS).map(|at| f64::from(at) / f64::from(LAGS));
        let unstable = lags.map(|lag| lag + self.spare(lag).ceil()).fold(f64::MAX, f64::min);
        let left = |delay: f64| match self.spare(lag_of(delay)) {
            0.0 => -1.0,
            spare => lag_of(delay) + spare - delay,
        };
        Some(solve::root_within(1e-7, (unstable - 1.0 / f64::from(LAGS)).max(0.0), unstable, left))
    }

    pub fn nyquist(&self, delay: f64) -> Vec<(f64, f64)> {
        self.open_loop(lag_of(delay)).nyquist(delay - lag_of(delay))
    }

    /// The delay that the loop bears on top of this `lag`.
    fn spare(&self, lag: f64) -> f64 {
        if !self.is_stable(lag) {
            return 0.0;
        }
        // The curve ends on the real axis, at half the sampling rate. A period more turns that round.
        let open_loop = self.open_loop(lag);
        let most = if open_loop.at(PI).norm() > 1.0 { 0.5 } else { f64::MAX };
        open_loop.delay_margin().map_or(0.5, |margin| margin.delay.min(most))
    }

    fn is_stable(&self, lag: f64) -> bool {
        let ((seen, direct), size) = (self.seen(lag), self.driven.len());
        let closed =
            DMatrix::from_fn(size + 1, size + 1, |row, column| match (row < size, column < size) {
                (true, true) => self.carried[(row, column)],
                (true, false) => self.driven[row],
                (false, true) => -seen[column],
                (false, false) => -direct,
            });
        solve::spectral_radius(&closed) < 1.0
    }

    fn open_loop(&self, lag: f64) -> OpenLoop<'static> {
        let (seen, direct) = self.seen(lag);
        let [seen, driven] = [&seen, &self.driven].map(|vector| vector.map(Complex::from));
        let carried = self.carried.map(Complex::from);
        let aliases = self.plant.resonances().map(|at| Complex::cis(at).arg().abs() * (1.0 + 1e-9));
        let mut frequencies = Vec::from_iter(aliases.filter(|at| (SLOWEST..PI).contains(at)));
        frequencies.extend(
            solve::geometric(SLOWEST / 100.0, 0.1, 50).chain(solve::geometric(0.1, PI, 50)),
        );
        frequencies.sort_by(f64::total_cmp);
        OpenLoop::new(frequencies, move |frequency| {
            let (mut matrix, z) = (-&carried, Complex::cis(frequency));
            (0..driven.len()).for_each(|at| matrix[(at, at)] += z);
            let at_pole = Complex::from(1e100);
            (matrix.lu().solve(&driven).map_or(at_pole, |state| seen.dot(&state)) + direct) / z
        })
    }

    /// How the output that a sample sees follows from the state and the error of the sample before.
    fn seen(&self, lag: f64) -> (DVector<f64>, f64) {
        let by_state = (&self.plant.dynamics * (1.0 - lag)).exp().transpose() * self.output();
        (by_state, self.output().dot(&after_unit_error(self.plant, self.controller, 1.0 - lag)))
    }

    fn output(&self) -> DVector<f64> {
        DVector::from_column_slice(&self.plant.output)
    }
}

/// What is left of a `delay` without its whole periods. A whole number of them leaves one.
fn lag_of(delay: f64) -> f64 {
    delay - (delay.ceil() - 1.0).max(0.0)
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
