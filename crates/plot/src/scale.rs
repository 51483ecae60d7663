//! The scale of a drawn axis: its range, its ticks and their labels.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};
use plotters::coord::types::RangedCoordf64;

use super::chart::Axis;
use super::format;

const MAX_TICKS: usize = 8;

#[derive(Clone)]
pub struct Scale<'a> {
    axis: &'a Axis,
    /// The ends of the range, as logarithms if the axis is logarithmic.
    low: f64,
    high: f64,
}

impl<'a> Scale<'a> {
    /// Creates a scale that spans the axis's window, or else the `values` with a little padding.
    pub fn new(axis: &'a Axis, values: impl Iterator<Item = f64>) -> Self {
        let ends = values
            .map(|value| position(axis, value))
            .filter(|at| at.is_finite())
            .map(|at| (at, at));
        let (low, high) = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((0.0, 1.0));
        let padding = match low.abs().max(high.abs()) {
            size if high - low > 1e-7 * size => 0.03 * (high - low),
            0.0 => 1.0,
            size => 0.01 * size,
        };
        let (low, high) = axis.window.unwrap_or((low - padding, high + padding));
        Self { axis, low, high }
    }

    pub fn label(&self, tick: f64) -> String {
        let is_zero = !self.axis.log && tick.abs() < 1e-9 * (self.high - self.low);
        format::amount(&self.axis.key, if is_zero { 0.0 } else { tick }, 9)
    }
}

fn position(axis: &Axis, value: f64) -> f64 {
    if axis.log { value.log10() } else { value }
}

impl Ranged for Scale<'_> {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        RangedCoordf64::from(self.low..self.high).map(&position(self.axis, *value), pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let decades = self.high - self.low;
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        if !self.axis.log || decades < 1.0 {
            return RangedCoordf64::from(self.range()).key_points(MAX_TICKS);
        }
        let mantissas: &[f64] = if decades < 3.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let powers =
            (self.low.floor() as i32..=self.high as i32).step_by(decades as usize / MAX_TICKS + 1);
        let ticks = powers
            .flat_map(|power| mantissas.iter().map(move |mantissa| mantissa * 10f64.powi(power)));
        ticks.filter(|tick| self.range().contains(tick)).collect()
    }

    fn range(&self) -> Range<f64> {
        if self.axis.log {
            10f64.powf(self.low)..10f64.powf(self.high)
        } else {
            self.low..self.high
        }
    }
}
