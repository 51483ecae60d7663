//! A recorded trajectory, from which statistics and plots are taken.

/// The maximum number of points to plot. More would not be visible.
const MAX_PLOTTED_POINTS: usize = 3000;

/// The values of `N` quantities against time in seconds.
#[derive(Debug, Clone, Default)]
pub struct Trace<const N: usize>(pub Vec<(f64, [f64; N])>);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Summary {
    pub min: f64,
    pub max: f64,
    pub mean: f64,
}

impl Summary {
    pub fn map(self, increasing: impl Fn(f64) -> f64) -> Self {
        Self { min: increasing(self.min), max: increasing(self.max), mean: increasing(self.mean) }
    }
}

impl<const N: usize> Trace<N> {
    pub fn duration(&self) -> f64 {
        self.0.last().map_or(0.0, |(time, _)| *time)
    }

    /// Summarizes a quantity from the fraction `part` of the duration onward. The mean assumes
    /// equal time steps.
    pub fn summary_after(&self, part: f64, quantity: usize) -> Summary {
        let from = part * self.duration();
        let late = &self.0[self.0.partition_point(|(time, _)| *time < from)..];
        let values = || late.iter().map(|(_, values)| values[quantity]);
        Summary {
            min: values().fold(f64::INFINITY, f64::min),
            max: values().fold(f64::NEG_INFINITY, f64::max),
            mean: values().sum::<f64>() / late.len() as f64,
        }
    }

    pub fn until(mut self, end: f64) -> Self {
        self.0.retain(|(time, _)| *time <= end);
        self
    }

    /// Returns the points of a quantity against time.
    pub fn over_time(&self, quantity: usize) -> Vec<(f64, f64)> {
        self.downsampled().map(|(time, values)| (*time, values[quantity])).collect()
    }

    /// Returns the points of the quantity `y` against the quantity `x`.
    pub fn phase(&self, x: usize, y: usize) -> Vec<(f64, f64)> {
        self.downsampled().map(|(_, values)| (values[x], values[y])).collect()
    }

    fn downsampled(&self) -> impl Iterator<Item = &(f64, [f64; N])> {
        self.0.iter().step_by(self.0.len().div_ceil(MAX_PLOTTED_POINTS).max(1))
    }
}
