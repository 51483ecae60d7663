//! The integrator of delay equations: classical Runge-Kutta, with a cubic through each step.
//!
//! Between steps the caller may change the state or the equations, so a jump loses no accuracy.

use super::solve;

/// No trajectory takes more steps than this, at [`Step::Full`].
const MAX_STEPS: f64 = 400_000.0;

/// The step that a model has chosen, or half of it, which must give the same figures.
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

/// As much of the time `wanted` as steps of this size may cover.
pub fn affordable(wanted: f64, full_step: f64) -> f64 {
    wanted.min(MAX_STEPS * full_step)
}

/// The solution so far. Before time 0 it is the first state.
pub struct Past {
    first: Vec<f64>,
    floors: Vec<f64>,
    /// The start and the length of each step.
    steps: Vec<(f64, f64)>,
    /// For each step and variable, the coefficients of a cubic in the part of the step gone by.
    cubics: Vec<[f64; 4]>,
}

/// The state at one time.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    past: &'a Past,
    step: Option<usize>,
    part: f64,
}

impl Past {
    /// A time within the step under way, as a delay shorter than the step asks for, is extrapolated.
    pub fn at(&self, time: f64) -> Moment<'_> {
        // Steps are mostly equal, so counting back from the last seldom leaves a search to do.
        let counted = self.steps.last().and_then(|(start, length)| {
            (self.steps.len() - 1).checked_sub(((start - time) / length + 1.0) as usize)
        });
        let holds = |at: &usize| {
            self.steps[*at].0 <= time && self.steps.get(at + 1).is_none_or(|next| time < next.0)
        };
        let search = || self.steps.partition_point(|(start, _)| *start <= time).checked_sub(1);
        let step = counted.filter(holds).or_else(search);
        let part = step.map_or(0.0, |at| (time - self.steps[at].0) / self.steps[at].1);
        Moment { past: self, step, part }
    }
}

impl Moment<'_> {
    pub fn get(self, variable: usize) -> f64 {
        let Some(step) = self.step else { return self.past.first[variable] };
        let [a, b, c, d] = self.past.cubics[step * self.past.first.len() + variable];
        (a + self.part * (b + self.part * (c + self.part * d))).max(self.past.floors[variable])
    }
}

/// A system's equations: from the time, the state and the past, it fills in the derivatives.
pub trait Slope: Fn(f64, &[f64], &Past, &mut [f64]) {}

impl<F: Fn(f64, &[f64], &Past, &mut [f64])> Slope for F {}

pub struct Integrator {
    pub time: f64,
    pub state: Vec<f64>,
    pub past: Past,
    longest_delay: f64,
    stage: Vec<f64>,
    slopes: [Vec<f64>; 4],
}

impl Integrator {
    pub fn new(state: Vec<f64>, longest_delay: f64) -> Self {
        let floors = vec![f64::NEG_INFINITY; state.len()];
        let past = Past { first: state.clone(), floors, steps: Vec::new(), cubics: Vec::new() };
        let slopes = std::array::from_fn(|_| state.clone());
        Self { time: 0.0, stage: state.clone(), state, past, longest_delay, slopes }
    }

    /// Keeps these variables from going below 0.
    pub fn never_negative(mut self, variables: impl IntoIterator<Item = usize>) -> Self {
        variables.into_iter().for_each(|variable| self.past.floors[variable] = 0.0);
        self
    }

    /// Goes to `end` in equal steps of at most `step`, and calls `watch` after each.
    pub fn run(&mut self, end: f64, step: f64, slope: &impl Slope, mut watch: impl FnMut(&Self)) {
        let (start, steps) = (self.time, ((end - self.time) / step - 1e-9).ceil().max(1.0));
        for done in 1..=steps as u64 {
            self.step_to(start + (end - start) * done as f64 / steps, slope);
            watch(self);
        }
    }

    pub fn step_to(&mut self, end: f64, slope: &impl Slope) {
        let length = end - self.time;
        if length <= 0.0 {
            return;
        }
        self.forget();
        slope(self.time, &self.state, &self.past, &mut self.slopes[0]);
        for (before, part) in [0.5, 0.5, 1.0].into_iter().enumerate() {
            for (at, value) in self.stage.iter_mut().enumerate() {
                let ahead = self.state[at] + part * length * self.slopes[before][at];
                *value = ahead.max(self.past.floors[at]);
            }
            slope(self.time + part * length, &self.stage, &self.past, &mut self.slopes[before + 1]);
        }
        for (at, value) in self.state.iter_mut().enumerate() {
            let [a, b, c, d] = [0, 1, 2, 3].map(|stage| length * self.slopes[stage][at]);
            let rise = (a + 2.0 * (b + c) + d) / 6.0;
            self.past.cubics.push([*value, a, 3.0 * rise - 2.0 * a - d, a + d - 2.0 * rise]);
            *value = (*value + rise).max(self.past.floors[at]);
        }
        self.past.steps.push((self.time, length));
        self.time = end;
    }

    /// Goes back to where `event` passed 0 in the last step, or to its start if it never did.
    pub fn back_to(&mut self, event: impl Fn(Moment) -> f64) {
        let Some(&(start, length)) = self.past.steps.last() else { return };
        let (past, step) = (&self.past, Some(self.past.steps.len() - 1));
        let value = |part| event(Moment { past, step, part });
        let reached = (self.time - start) / length;
        let passed = value(0.0) * value(reached) <= 0.0;
        let part = if passed { solve::root(0.0, reached, value) } else { 0.0 };
        for (variable, value) in self.state.iter_mut().enumerate() {
            *value = Moment { past, step, part }.get(variable);
        }
        self.time = start + part * length;
    }

    /// The value at which `variable` turned round in the last step, if it did.
    pub fn turn(&self, variable: usize) -> Option<f64> {
        let &(start, length) = self.past.steps.last()?;
        let (first, last) = (self.slopes[0][variable], self.slopes[3][variable]);
        let time = start + length * first / (first - last);
        (first * last < 0.0 && time < self.time).then(|| self.past.at(time).get(variable))
    }

    /// Drops the steps that no delay reaches, a batch at a time.
    fn forget(&mut self) {
        let Past { steps, cubics, first, .. } = &mut self.past;
        let half = steps.len() / 2;
        if half >= 64 && steps[half].0 < self.time - self.longest_delay {
            steps.drain(..half);
            cubics.drain(..half * first.len());
        }
    }
}
