//! Root finding, minimization and eigenvalues.

use nalgebra::DMatrix;
use roots::{Convergency, find_root_brent};

use super::Complex;

/// A stopping rule that tests the relative width of the bracket.
struct Relative(f64);

impl Convergency<f64> for Relative {
    fn is_root_found(&mut self, y: f64) -> bool {
        y == 0.0
    }

    fn is_converged(&mut self, a: f64, b: f64) -> bool {
        (a - b).abs() <= self.0 * a.abs().max(b.abs())
    }

    fn is_iteration_limit_reached(&mut self, iterations: usize) -> bool {
        iterations >= 200
    }
}

/// Finds a root of `f` between `low` and `high`. If `f` does not change sign, returns the end at
/// which it is closer to 0.
pub fn root(low: f64, high: f64, f: impl FnMut(f64) -> f64) -> f64 {
    root_within(1e-14, low, high, f)
}

/// Like [`root`], with a relative `tolerance`, for an `f` that is expensive.
pub fn root_within(tolerance: f64, low: f64, high: f64, mut f: impl FnMut(f64) -> f64) -> f64 {
    // The library evaluates some points twice, and returns a point older than its best. Caching the
    // evaluations solves both problems.
    let mut cache: Vec<(f64, f64)> = Vec::new();
    let mut cached = |x: f64| match cache.iter().rfind(|(at, _)| *at == x) {
        Some(&(_, y)) => y,
        None => {
            let y = f(x);
            cache.push((x, y));
            y
        }
    };
    let cached: &mut dyn FnMut(f64) -> f64 = &mut cached;
    if let Ok(found) = find_root_brent(low, high, cached, &mut Relative(tolerance)) {
        cache.retain(|(x, _)| (x - found).abs() <= 1e3 * tolerance * found.abs());
    }
    cache.iter().min_by(|a, b| a.1.abs().total_cmp(&b.1.abs())).map_or(low, |best| best.0)
}

/// Finds the first root of `f` along `points`. The points may be endless if a root exists.
pub fn first_root(
    tolerance: f64,
    points: impl IntoIterator<Item = f64>,
    mut f: impl FnMut(f64) -> f64,
) -> Option<f64> {
    let mut points = points.into_iter();
    let mut low = points.next()?;
    let positive = f(low) > 0.0;
    for high in points {
        if (f(high) > 0.0) != positive {
            return Some(root_within(tolerance, low, high, f));
        }
        low = high;
    }
    None
}

/// Returns the position and the value of the minimum of `f`. `grid` must be fine enough to show
/// every local minimum.
pub fn minimize(grid: &[f64], mut f: impl FnMut(f64) -> f64) -> (f64, f64) {
    let values: Vec<_> = grid.iter().map(|&x| f(x)).collect();
    let neighbors = |at: usize| (at.saturating_sub(1), (at + 1).min(grid.len() - 1));
    let mut best = (grid[0], values[0]);
    for at in 0..grid.len() {
        let (left, right) = neighbors(at);
        if values[at] > values[left] || values[at] > values[right] {
            continue;
        }
        let delta = 1e-3 * (grid[right] - grid[left]);
        let mut slope = |x: f64| f(x + delta) - f(x - delta);
        let downhill = if slope(grid[at]) > 0.0 { left } else { right };
        let x = root_within(1e-6, grid[at], grid[downhill], slope);
        for candidate in [(grid[at], values[at]), (x, f(x))] {
            best = if candidate.1 < best.1 { candidate } else { best };
        }
    }
    best
}

/// Returns `count` numbers from `low` to `high`, evenly spaced on a logarithmic scale.
pub fn log_spaced(low: f64, high: f64, count: usize) -> impl Iterator<Item = f64> {
    (0..count).map(move |at| low * (high / low).powf(at as f64 / (count - 1).max(1) as f64))
}

/// Returns the eigenvalues, or `None` if the matrix is not finite.
pub fn eigenvalues(matrix: &DMatrix<f64>) -> Option<Vec<Complex>> {
    // The QR iteration can stall on a matrix with exact symmetries, which a little noise breaks.
    let size = matrix.nrows();
    let noise =
        DMatrix::from_fn(size, size, |row, column| ((1 + row * size + column) as f64).sin());
    let schur = [0.0, 1e-14, 1e-11, 1e-8].into_iter().find_map(|part| {
        (matrix + &noise * (part * matrix.amax().max(1.0))).try_schur(f64::EPSILON, 1000)
    })?;
    let values: Vec<_> = schur.complex_eigenvalues().iter().copied().collect();
    values.iter().all(|value| value.is_finite()).then_some(values)
}

pub fn spectral_radius(matrix: &DMatrix<f64>) -> f64 {
    let largest = |values: Vec<Complex>| values.iter().map(|z| z.norm()).fold(0.0, f64::max);
    eigenvalues(matrix).map_or(f64::MAX, largest)
}
