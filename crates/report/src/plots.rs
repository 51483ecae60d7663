//! The plots of one run, or of several together.

use quench_analysis::review::Prediction;
use quench_plot::{Axis, Chart, Style};

use crate::Run;
use crate::downsample::{downsample, downsample_with};
use crate::run::PortRow;

/// Draws one plot. Its arguments are the plot's name, the runs, and each run's prediction.
type Plot = fn(&str, &[Run<'_>], &[Option<Prediction>]) -> Chart;

/// Every plot and its name, in the order of the report.
const PLOTS: [(&str, Plot); 5] = [
    ("queue", queue),
    ("throughput", throughput),
    ("goodput", goodput),
    ("fairness", fairness),
    ("slowdown", slowdown),
];

pub fn file_names() -> impl Iterator<Item = String> {
    PLOTS.into_iter().map(|(name, _)| format!("{name}.svg"))
}

/// Returns the file name and the SVG of each plot that has something to show.
pub fn svg_files(runs: &[Run<'_>], predictions: &[Option<Prediction>]) -> Vec<(String, String)> {
    let charts = PLOTS.into_iter().map(|(name, plot)| plot(name, runs, predictions));
    let has_points = |chart: &Chart| chart.series.iter().any(|series| !series.points.is_empty());
    charts.filter(has_points).map(|chart| chart.svg_file()).collect()
}

fn queue(name: &str, runs: &[Run<'_>], predictions: &[Option<Prediction>]) -> Chart {
    let chart = Chart::new(name, "Mean queue of the most loaded port", "time_s", "queue_packets");
    let mut chart = add_bottleneck_lines(chart, runs, |row| row.queue_mean_packets);
    if let [run] = runs {
        let peaks = run.bottleneck.iter().map(|row| (row.time_s, row.queue_max_packets));
        chart = chart.line("its peak", downsample_with(peaks, highest));
    }
    for (run, prediction) in runs.iter().zip(predictions) {
        let Some(Prediction { model, queue_packets: span, .. }) = prediction else { continue };
        let since = run.scenario.changes.last().map_or(0.0, |change| change.at.as_secs_f64());
        let prefix = legend_prefix(run, runs);
        let levels = match span.max - span.min < 0.5 {
            true => vec![("fixed point", span.max)],
            false => vec![("peak", span.max), ("trough", span.min)],
        };
        for (label, level) in levels {
            let ends = [since, run.scenario.duration.as_secs_f64()].map(|time| (time, level));
            chart = chart.with(Style::Guide, &format!("{prefix}{model} model's {label}"), ends);
        }
    }
    start_y_at_zero(chart)
}

fn throughput(name: &str, runs: &[Run<'_>], _: &[Option<Prediction>]) -> Chart {
    let chart = Chart::new(name, "Throughput of that port", "time_s", "throughput_bps");
    start_y_at_zero(add_bottleneck_lines(chart, runs, |row| row.throughput_bps))
}

/// A comparison leaves this plot empty, because it would have a line for each flow of each run.
fn goodput(name: &str, runs: &[Run<'_>], _: &[Option<Prediction>]) -> Chart {
    let mut chart = Chart::new(name, "", "time_s", "goodput_bps");
    let [run] = runs else { return chart };
    let shown = run.flows.iter().map(|row| row.flow + 1).max().unwrap_or(0);
    chart.title = format!("Goodput of {shown} of {} flows", run.scenario.flows.len());
    for (index, flow) in run.scenario.flows.iter().enumerate().take(shown) {
        let rows = run.flows.iter().filter(|row| row.flow == index);
        let points = downsample(rows.map(|row| (row.time_s, row.goodput_bps)));
        chart = chart.line(&format!("{} > {}", flow.from, flow.to), points);
    }
    start_y_at_zero(chart)
}

fn fairness(name: &str, runs: &[Run<'_>], _: &[Option<Prediction>]) -> Chart {
    let chart = Chart::new(name, "Fairness of that port's long flows", "time_s", "Jain's index");
    start_y_at_zero(runs.iter().fold(chart, |chart, run| {
        let known = run.fairness.iter().filter_map(|(time, jain)| Some((*time, (*jain)?)));
        chart.line(line_name(run, runs), downsample(known))
    }))
}

fn slowdown(name: &str, runs: &[Run<'_>], _: &[Option<Prediction>]) -> Chart {
    let (x, y) = (Axis::log("mean_size_bytes"), Axis::log("slowdown"));
    runs.iter().fold(Chart::new(name, "Slowdown by size", x, y), |chart, run| {
        let classes = run.outcome.completions.iter().flatten();
        let points = classes.filter_map(|class| Some((class.mean_bytes, class.slowdown?)));
        let prefix = legend_prefix(run, runs);
        chart
            .line(&format!("{prefix}median"), points.clone().map(|(size, all)| (size, all.p50)))
            .line(&format!("{prefix}p99"), points.map(|(size, all)| (size, all.p99)))
    })
}

/// Adds a line for each run, with one column of its most loaded port over time.
fn add_bottleneck_lines(chart: Chart, runs: &[Run<'_>], column: fn(&PortRow) -> f64) -> Chart {
    runs.iter().fold(chart, |chart, run| {
        let points = run.bottleneck.iter().map(|row| (row.time_s, column(row)));
        chart.line(line_name(run, runs), downsample(points))
    })
}

/// A single run's line is named after its port, and a comparison's lines after their runs.
fn line_name<'a>(run: &'a Run<'_>, runs: &[Run<'_>]) -> &'a str {
    if runs.len() == 1 { &run.outcome.port } else { &run.name }
}

fn legend_prefix(run: &Run<'_>, runs: &[Run<'_>]) -> String {
    if runs.len() == 1 { String::new() } else { format!("{}: ", run.name) }
}

fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

fn start_y_at_zero(mut chart: Chart) -> Chart {
    let points = chart.series.iter().flat_map(|series| &series.points);
    chart.y.window = Some((0.0, 1.08 * points.map(|(_, y)| *y).fold(1.0, f64::max)));
    chart
}
