//! The plots of one run, or of several together. In a comparison, a run has one color in all of them.

mod flows;
mod over_time;

use quench_analysis::review::Prediction;
use quench_plot::Chart;

use crate::Run;

/// What a plot is drawn from.
#[derive(Clone, Copy)]
struct Runs<'a> {
    all: &'a [Run<'a>],
    predictions: &'a [Option<Prediction>],
}

/// Draws one kind of plot under this name. A comparison may need a chart for each of several ports.
type Plot = fn(&str, Runs<'_>) -> Vec<Chart>;

/// Every plot and its name, in the order of the report.
const PLOTS: [(&str, Plot); 12] = [
    ("queue", over_time::queue),
    ("throughput", over_time::throughput),
    ("goodput", over_time::goodput),
    ("fairness", over_time::fairness),
    ("pauses", over_time::pauses),
    ("buffer", over_time::buffer),
    ("slowdown", flows::slowdown),
    ("slowdown-cdf", flows::slowdown_cdf),
    ("completion-cdf", flows::completion_cdf),
    ("window", flows::window),
    ("rate", flows::rate),
    ("alpha", flows::alpha),
];

pub fn file_names() -> impl Iterator<Item = String> {
    PLOTS.into_iter().map(|(name, _)| format!("{name}.svg"))
}

/// Returns the file name and the SVG of each plot that has something to show.
pub fn svg_files(runs: &[Run<'_>], predictions: &[Option<Prediction>]) -> Vec<(String, String)> {
    let charts =
        PLOTS.into_iter().flat_map(|(name, plot)| plot(name, Runs { all: runs, predictions }));
    let has_points = |chart: &Chart| chart.series.iter().any(|series| !series.points.is_empty());
    charts.filter(has_points).map(|chart| chart.svg_file()).collect()
}

impl<'a> Runs<'a> {
    fn only(self) -> Option<&'a Run<'a>> {
        self.all.first().filter(|_| self.all.len() == 1)
    }

    /// Names a series. A comparison puts the run's name first.
    fn label(self, run: &Run<'_>, what: &str) -> String {
        if self.only().is_some() { what.into() } else { format!("{}: {what}", run.name) }
    }

    /// Lets `add` add each run's series. In a comparison, they all get that run's color.
    fn draw(self, mut chart: Chart, mut add: impl FnMut(Chart, usize, &Run<'_>) -> Chart) -> Chart {
        for (at, run) in self.all.iter().enumerate() {
            let before = chart.series.len();
            chart = add(chart, at, run);
            if self.only().is_none() {
                chart.series[before..].iter_mut().for_each(|series| series.color = Some(at));
            }
        }
        chart
    }
}
