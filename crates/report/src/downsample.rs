//! Thins out a long time series, so that its line in a plot can be followed.

use quench_plot::Points;

const MAX_POINTS: usize = 120;

/// Replaces each group of neighboring points with its mean, at the time of its last point.
pub fn downsample(points: impl IntoIterator<Item = (f64, f64)>) -> Points {
    downsample_with(points, |values| values.iter().sum::<f64>() / values.len() as f64)
}

pub fn downsample_with(
    points: impl IntoIterator<Item = (f64, f64)>,
    combine: fn(&[f64]) -> f64,
) -> Points {
    let (times, values): (Vec<_>, Vec<_>) = points.into_iter().unzip();
    let size = times.len().div_ceil(MAX_POINTS).max(1);
    let ends = times.chunks(size).map(|group| group[group.len() - 1]);
    ends.zip(values.chunks(size).map(combine)).collect()
}
