//! Charts as SVG, and numbers formatted for people. The models and the runs' reports both use them.

mod chart;
pub mod format;
mod scale;
mod svg;

pub use chart::{Axis, Chart, Points, Style, csv};
