//! Finds DCTCP's limit cycle as the fixed point of the Poincaré return map on the plane q = K
//! (section 3.2).
//!
//! The map's Jacobian is estimated from nearby orbits. Theorem 1 instead takes the exponential of
//! the equations' integrated Jacobian, which is correct only if the Jacobians at different times
//! commute.

use nalgebra::{DMatrix, Matrix2, Vector2};

use super::fluid::{FluidModel, FluidSolver, IntervalStats};
use crate::Step;
use crate::numerics::solve;

const TOLERANCE: f64 = 1e-7;
const PERTURBATION: f64 = 1e-5;
const MAX_ITERATIONS: usize = 60;

pub struct Cycle {
    pub interval: IntervalStats,
    pub spectral_radius: f64,
    /// Whether the orbit returned to its starting point.
    pub closed: bool,
}

/// The state at which the queue falls through K: how far the window is below the one that fills the
/// link, and alpha. Both are logarithms, so that one tolerance suits every scale and no Newton step
/// gives a negative value.
type Point = Vector2<f64>;

impl Cycle {
    pub fn find(fluid: &FluidModel, step: Step) -> Self {
        let full = 1.0 / fluid.groups[0].weight;
        let return_map = |point: Point| {
            let window = (full - point.x.exp()).max(full / 4.0);
            let mut solver = FluidSolver::new(fluid, 0.0, window, point.y.exp().min(1.0), step);
            while !(solver.advance() && solver.time() > 1.0 || solver.is_out_of_steps()) {}
            let (window, alpha) = solver.sender(0);
            (Point::new((full - window).max(1e-300).ln(), alpha.ln()), solver.interval())
        };

        // Alpha is the fraction of time with marks, so the window is in balance when alpha^2 W = 2.
        let guess = Point::new((0.5 - 1.0 / full).ln(), (2.0 / full).sqrt().ln());
        let mut point = return_map(guess).0;
        let (mut next, mut interval) = return_map(point);
        let mut jacobian = Matrix2::zeros();
        for _ in 0..MAX_ITERATIONS {
            for (at, delta) in [Point::x(), Point::y()].into_iter().enumerate() {
                jacobian.set_column(
                    at,
                    &((next - return_map(point - delta * PERTURBATION).0) / PERTURBATION),
                );
            }
            let residual = (next - point).norm();
            if residual < TOLERANCE {
                break;
            }
            // One more cycle after the Newton step removes its error in the fast direction, which
            // would otherwise hide the progress in the slow one.
            let inverse = (Matrix2::identity() - jacobian).try_inverse().unwrap_or_default();
            let newton = (inverse * (next - point)).cap_magnitude(1.0);
            let mut tries = [1.0, 0.5, 0.25, 0.125].into_iter().map(|part| {
                let guess = return_map(point + newton * part).0;
                (guess, return_map(guess))
            });
            let better = tries.find(|(guess, (image, _))| (image - guess).norm() < residual);
            (point, (next, interval)) = better.unwrap_or_else(|| (next, return_map(next)));
        }
        let jacobian = DMatrix::from_column_slice(2, 2, jacobian.as_slice());
        let closed = (next - point).norm() < 1e3 * TOLERANCE;
        Self { interval, spectral_radius: solve::spectral_radius(&jacobian), closed }
    }
}
