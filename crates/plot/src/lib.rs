//! Draws charts as SVG, and formats numbers for people to read. The models and the reports of runs
//! both use this crate.

mod chart;
pub mod format;
mod scale;
mod svg;

pub use chart::{Axis, Chart, Points, Style, csv};
