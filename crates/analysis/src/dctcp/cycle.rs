//! The limit cycle, as the fixed point of the return map on the plane q = K (section 3.2).
//!
//! The map's Jacobian comes from following nearby orbits. Theorem 1 takes the exponential of the
//! integrated Jacobian of the equations instead, which is right only if those commute.

use nalgebra::{DMatrix, Matrix2, Vector2};

use super::fluid::{Fluid, Lap, Motion};
use crate::Step;
use crate::numerics::solve;

const TOLERANCE: f64 = 1e-7;
const NUDGE: f64 = 1e-5;
const MAX_ROUNDS: usize = 60;

pub struct Cycle {
    pub lap: Lap,
    pub spectral_radius: f64,
    /// Whether the orbit came back to where it began.
    pub closed: bool,
}

/// Where the queue falls through K: how far the window is below the one that fills the link, and
/// alpha. Both are logarithms, so that one tolerance suits every size and no step leaves the plane.
type Point = Vector2<f64>;

impl Cycle {
    pub fn find(fluid: &Fluid, step: Step) -> Self {
        let full = 1.0 / fluid.groups[0].weight;
        let go_round = |point: Point| {
            let window = (full - point.x.exp()).max(full / 4.0);
            let mut motion = Motion::new(fluid, 0.0, window, point.y.exp().min(1.0), step);
            while !(motion.advance() && motion.time() > 1.0 || motion.is_spent()) {}
            let (window, alpha) = motion.sender(0);
            (Point::new((full - window).max(1e-300).ln(), alpha.ln()), motion.lap())
        };

        // Alpha is the part of the time that is marked, so the window balances when alpha^2 W = 2.
        let guess = Point::new((0.5 - 1.0 / full).ln(), (2.0 / full).sqrt().ln());
        let mut point = go_round(guess).0;
        let (mut next, mut lap) = go_round(point);
        let mut jacobian = Matrix2::zeros();
        for _ in 0..MAX_ROUNDS {
            for (at, nudge) in [Point::x(), Point::y()].into_iter().enumerate() {
                jacobian.set_column(at, &((next - go_round(point - nudge * NUDGE).0) / NUDGE));
            }
            let miss = (next - point).norm();
            if miss < TOLERANCE {
                break;
            }
            // One more turn after Newton's step takes out its error in the quick direction, which
            // would hide the progress in the slow one.
            let inverse = (Matrix2::identity() - jacobian).try_inverse().unwrap_or_default();
            let newton = (inverse * (next - point)).cap_magnitude(1.0);
            let mut tries = [1.0, 0.5, 0.25, 0.125].into_iter().map(|part| {
                let guess = go_round(point + newton * part).0;
                (guess, go_round(guess))
            });
            let better = tries.find(|(guess, (image, _))| (image - guess).norm() < miss);
            (point, (next, lap)) = better.unwrap_or_else(|| (next, go_round(next)));
        }
        let jacobian = DMatrix::from_column_slice(2, 2, jacobian.as_slice());
        let closed = (next - point).norm() < 1e3 * TOLERANCE;
        Self { lap, spectral_radius: solve::spectral_radius(&jacobian), closed }
    }
}
