//! An integrator for delay differential equations: classical Runge-Kutta, with cubic interpolation
//! within each step.
//!
//! The caller may change the state or the equations between steps, so a discontinuity there costs
//! no accuracy.

use super::solve;

/// The maximum number of steps of a trajectory at [`Step::Full`].
const MAX_STEPS: f64 = 400_000.0;

/// Selects the model's own step size, or half of it. Tests check that both give the same results.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Full,
    Half,
}

impl Step {
    pub fn of(self, full: f64) -> f64 {
        match self {
            Self::Full => full,
            Self::Half => full / 2.0,
        }
    }
}

/// Limits a duration to what the maximum number of steps of this size can cover.
pub fn limit_duration(wanted: f64, full_step: f64) -> f64 {
    wanted.min(MAX_STEPS * full_step)
}

/// The solution so far. Before time 0, it equals the initial state.
pub struct History {
    first: Vec<f64>,
    floors: Vec<f64>,
    /// The start and the length of each step.
    steps: Vec<(f64, f64)>,
    /// For each step and variable, the coefficients of a cubic in the elapsed fraction of the step.
    cubics: Vec<[f64; 4]>,
}

/// The interpolated state at one time.
#[derive(Clone, Copy)]
pub struct PastState<'a> {
    history: &'a History,
    step: Option<usize>,
    part: f64,
}

impl History {
    /// Returns the state at `time`. A time within the current step, which a delay shorter than the
    /// step asks for, is extrapolated.
    pub fn at(&self, time: f64) -> PastState<'_> {
        // Most steps have equal length, so counting back from the last one usually avoids the
        // search.
        let counted = self.steps.last().and_then(|(start, length)| {
            (self.steps.len() - 1).checked_sub(((start - time) / length + 1.0) as usize)
        });
        let holds = |at: &usize| {
            self.steps[*at].0 <= time && self.steps.get(at + 1).is_none_or(|next| time < next.0)
        };
        let search = || self.steps.partition_point(|(start, _)| *start <= time).checked_sub(1);
        let step = counted.filter(holds).or_else(search);
        let part = step.map_or(0.0, |at| (time - self.steps[at].0) / self.steps[at].1);
        PastState { history: self, step, part }
    }
}

impl PastState<'_> {
    pub fn get(self, variable: usize) -> f64 {
        let Some(step) = self.step else { return self.history.first[variable] };
        let [a, b, c, d] = self.history.cubics[step * self.history.first.len() + variable];
        (a + self.part * (b + self.part * (c + self.part * d))).max(self.history.floors[variable])
    }
}

/// The right-hand side of a system. It gets the time, the state and the history, and fills in the
/// derivatives.
pub trait Derivative: Fn(f64, &[f64], &History, &mut [f64]) {}

impl<F: Fn(f64, &[f64], &History, &mut [f64])> Derivative for F {}

/// Holds the state and its history. Create it with the initial state and the longest delay that the
/// equations look back, and then call [`run`](Self::run) or [`step_to`](Self::step_to).
pub struct Integrator {
    pub time: f64,
    pub state: Vec<f64>,
    pub history: History,
    longest_delay: f64,
    stage: Vec<f64>,
    derivatives: [Vec<f64>; 4],
}

impl Integrator {
    pub fn new(state: Vec<f64>, longest_delay: f64) -> Self {
        let floors = vec![f64::NEG_INFINITY; state.len()];
        let history =
            History { first: state.clone(), floors, steps: Vec::new(), cubics: Vec::new() };
        let derivatives = std::array::from_fn(|_| state.clone());
        Self { time: 0.0, stage: state.clone(), state, history, longest_delay, derivatives }
    }

    /// Keeps these variables from going below 0.
    pub fn non_negative(mut self, variables: impl IntoIterator<Item = usize>) -> Self {
        variables.into_iter().for_each(|variable| self.history.floors[variable] = 0.0);
        self
    }

    /// Integrates to `end` in equal steps of at most `step`, and calls `observe` after each.
    pub fn run(
        &mut self,
        end: f64,
        step: f64,
        derivative: &impl Derivative,
        mut observe: impl FnMut(&Self),
    ) {
        let (start, steps) = (self.time, ((end - self.time) / step - 1e-9).ceil().max(1.0));
        for done in 1..=steps as u64 {
            self.step_to(start + (end - start) * done as f64 / steps, derivative);
            observe(self);
        }
    }

    pub fn step_to(&mut self, end: f64, derivative: &impl Derivative) {
        let length = end - self.time;
        if length <= 0.0 {
            return;
        }
        self.trim_history();
        derivative(self.time, &self.state, &self.history, &mut self.derivatives[0]);
        for (before, part) in [0.5, 0.5, 1.0].into_iter().enumerate() {
            for (at, value) in self.stage.iter_mut().enumerate() {
                let ahead = self.state[at] + part * length * self.derivatives[before][at];
                *value = ahead.max(self.history.floors[at]);
            }
            derivative(
                self.time + part * length,
                &self.stage,
                &self.history,
                &mut self.derivatives[before + 1],
            );
        }
        for (at, value) in self.state.iter_mut().enumerate() {
            let [a, b, c, d] = [0, 1, 2, 3].map(|stage| length * self.derivatives[stage][at]);
            let rise = (a + 2.0 * (b + c) + d) / 6.0;
            self.history.cubics.push([*value, a, 3.0 * rise - 2.0 * a - d, a + d - 2.0 * rise]);
            *value = (*value + rise).max(self.history.floors[at]);
        }
        self.history.steps.push((self.time, length));
        self.time = end;
    }

    /// Rewinds to where `event` crossed 0 in the last step, or to that step's start if it did not.
    pub fn rewind_to_event(&mut self, event: impl Fn(PastState) -> f64) {
        let Some(&(start, length)) = self.history.steps.last() else { return };
        let (history, step) = (&self.history, Some(self.history.steps.len() - 1));
        let value = |part| event(PastState { history, step, part });
        let reached = (self.time - start) / length;
        let passed = value(0.0) * value(reached) <= 0.0;
        let part = if passed { solve::root(0.0, reached, value) } else { 0.0 };
        for (variable, value) in self.state.iter_mut().enumerate() {
            *value = PastState { history, step, part }.get(variable);
        }
        self.time = start + part * length;
    }

    /// Returns the local extremum that `variable` passed in the last step, if there was one.
    pub fn extremum(&self, variable: usize) -> Option<f64> {
        let &(start, length) = self.history.steps.last()?;
        let (first, last) = (self.derivatives[0][variable], self.derivatives[3][variable]);
        let time = start + length * first / (first - last);
        (first * last < 0.0 && time < self.time).then(|| self.history.at(time).get(variable))
    }

    /// Discards the steps that are older than the longest delay, in batches.
    fn trim_history(&mut self) {
        let History { steps, cubics, first, .. } = &mut self.history;
        let half = steps.len() / 2;
        if half >= 64 && steps[half].0 < self.time - self.longest_delay {
            steps.drain(..half);
            cubics.drain(..half * first.len());
        }
    }
}
