//! What each controller does with a sample of the error.

use crate::numerics::delay::Integrator;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Controller {
    /// Adds the gain times the error to the input.
    Standard,
    /// Does the same, and half a period later goes halfway back.
    Ap,
    /// Goes halfway back twice, after a third and two thirds of the period.
    Ap2,
    /// Adds 3/4 of this error less 1/4 of the last, which is AP without its ripple (Theorem 4).
    Pd,
}

impl Controller {
    pub const ALL: [Self; 4] = [Self::Standard, Self::Ap, Self::Ap2, Self::Pd];

    /// How much of a change is in force in each equal part of its period, and how much ever after.
    pub(crate) fn pulse(self) -> (&'static [f64], f64) {
        match self {
            Self::Standard => (&[1.0], 1.0),
            Self::Ap => (&[1.0, 0.5], 0.5),
            Self::Ap2 => (&[1.0, 0.5, 0.25], 0.25),
            Self::Pd => (&[0.75], 0.5),
        }
    }

    /// Makes a `change` to the variable `input`, and has `run` go through the parts of one period,
    /// which is the unit of time.
    pub(crate) fn act(
        self,
        integrator: &mut Integrator,
        input: usize,
        change: f64,
        mut run: impl FnMut(&mut Integrator, f64),
    ) {
        let (start, before) = (integrator.time.round(), integrator.state[input]);
        let (parts, lasting) = self.pulse();
        for (done, part) in parts.iter().enumerate() {
            integrator.state[input] = before + part * change;
            run(integrator, start + (done + 1) as f64 / parts.len() as f64);
        }
        integrator.state[input] = before + lasting * change;
    }
}
