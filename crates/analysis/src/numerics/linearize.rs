//! Linearizes a system with one delay about its fixed point.

use nalgebra::DMatrix;

use super::margin::{DelayMargin, OpenLoop};
use super::{Complex, solve};

/// The system x' = A x(t) + B x(t - delay), in units of the fixed point's values.
///
/// All delayed terms must follow from one signal, as a queue and the rate that fills it do. The open
/// loop is then the trace of (sI - A)^-1 B.
pub struct Linearized {
    now: DMatrix<f64>,
    delayed: DMatrix<f64>,
}

impl Linearized {
    /// `derivative` takes the present state and the delayed one. No value of `point` may be 0.
    pub fn new<const N: usize>(
        point: [f64; N],
        derivative: impl Fn([f64; N], [f64; N]) -> [f64; N],
    ) -> Self {
        const STEP: f64 = 1e-7;
        let moved = |variable: usize, by: f64| {
            std::array::from_fn(|at| point[at] * if at == variable { 1.0 + by } else { 1.0 })
        };
        let jacobian = |of: &dyn Fn([f64; N]) -> [f64; N]| {
            DMatrix::from_fn(N, N, |row, column| {
                let change = of(moved(column, STEP))[row] - of(moved(column, -STEP))[row];
                change / (2.0 * STEP * point[row])
            })
        };
        let now = jacobian(&|state| derivative(state, point));
        Self { now, delayed: jacobian(&|state| derivative(point, state)) }
    }

    pub fn open_loop(&self) -> OpenLoop<'static> {
        let [now, delayed] = [&self.now, &self.delayed].map(|it| it.map(Complex::from));
        let near = (&self.now + &self.delayed).amax();
        let response = move |frequency| {
            let size = now.nrows();
            let system =
                DMatrix::from_diagonal_element(size, size, Complex::new(0.0, frequency)) - &now;
            -system.lu().solve(&delayed).map_or(Complex::from(f64::MAX), |it| it.trace())
        };
        OpenLoop::new(solve::log_spaced(near * 1e-8, near * 100.0, 201).collect(), response)
    }

    /// Returns `None` if the system is unstable even without a delay.
    pub fn delay_margin(&self) -> Option<DelayMargin> {
        let roots = solve::eigenvalues(&(&self.now + &self.delayed))?;
        self.open_loop().delay_margin().filter(|_| roots.iter().all(|root| root.re < 0.0))
    }
}
