//! The plots of ports and switches over time.

use std::collections::HashSet;

use quench_analysis::review::Prediction;
use quench_plot::{Chart, Style};

use super::Runs;
use crate::Run;
use crate::csv_files::BufferRow;
use crate::downsample::{downsample, downsample_with};
use crate::run::PortRow;

/// The axis leaves this much room above the highest point of the measured time.
const MARGIN: f64 = 1.08;
/// A warm-up is shown whole unless it rises this far above the measured time.
const MAX_WARMUP_HEIGHT: f64 = 2.0;

pub fn queue(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let chart = |port: &str| {
        let chart = Chart::new(name, format!("Mean queue of {port}"), "time_s", "queue_packets");
        let chart = runs.draw(chart, |chart, at, run| {
            let mut chart = port_line(chart, runs, run, port, |row| row.queue_mean_packets);
            if runs.only().is_some() {
                let peaks = run.rows_of(port).map(|row| (row.time_s, row.queue_max_packets));
                chart = chart.line("its peak", downsample_with(peaks, highest));
            }
            let prediction = runs.predictions[at].filter(|_| run.outcome.port == port);
            prediction.into_iter().fold(chart, |chart, it| model_lines(chart, runs, run, it))
        });
        fit_to_measured_time(chart, runs)
    };
    loaded_ports(runs).map(chart).collect()
}

fn model_lines(chart: Chart, runs: Runs<'_>, run: &Run<'_>, prediction: Prediction) -> Chart {
    let Prediction { model, queue_packets: span, .. } = prediction;
    let since = run.scenario.changes.last().map_or(0.0, |change| change.at.as_secs_f64());
    let levels = match span.max - span.min < 0.5 {
        true => vec![("fixed point", span.max)],
        false => vec![("peak", span.max), ("trough", span.min)],
    };
    levels.into_iter().fold(chart, |chart, (label, level)| {
        let ends = [since, run.scenario.duration.as_secs_f64()].map(|time| (time, level));
        chart.with(Style::Guide, &runs.label(run, &format!("{model} model's {label}")), ends)
    })
}

pub fn throughput(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let chart = |port: &str| {
        let chart = Chart::new(name, format!("Throughput of {port}"), "time_s", "throughput_bps");
        let line =
            |chart, _, run: &Run<'_>| port_line(chart, runs, run, port, |row| row.throughput_bps);
        fit_to_measured_time(runs.draw(chart, line), runs)
    };
    loaded_ports(runs).map(chart).collect()
}

/// A comparison leaves this plot out, because it would have a line for each flow of each run.
pub fn goodput(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let Some(run) = runs.only() else { return Vec::new() };
    let shown = run.flows.iter().map(|row| row.flow + 1).max().unwrap_or(0);
    let title = format!("Goodput of {shown} of {} flows", run.scenario.flows.len());
    let mut chart = Chart::new(name, title, "time_s", "goodput_bps");
    for (index, flow) in run.scenario.flows.iter().enumerate().take(shown) {
        let rows = run.flows.iter().filter(|row| row.flow == index);
        let points = downsample(rows.map(|row| (row.time_s, row.goodput_bps)));
        chart = chart.line(&format!("{} > {}", flow.from, flow.to), points);
    }
    vec![fit_to_measured_time(chart, runs)]
}

/// A run has Jain's index only for its own most loaded port.
pub fn fairness(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let chart = |port: &str| {
        let title = format!("Fairness of the long flows on {port}");
        let chart =
            runs.draw(Chart::new(name, title, "time_s", "Jain's index"), |chart, _, run| {
                let rows = run.fairness.iter().filter(|_| run.outcome.port == port);
                chart.line(
                    line_name(runs, run, port),
                    downsample(rows.filter_map(|(time, jain)| Some((*time, (*jain)?)))),
                )
            });
        fit_to_measured_time(chart, runs)
    };
    loaded_ports(runs).map(chart).collect()
}

pub fn pauses(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let has_pauses = runs.all.iter().flat_map(|run| &run.buffers).any(|row| row.pauses != 0);
    let chart = Chart::new(name, "Pauses begun in the whole fabric", "time_s", "pauses so far");
    let chart = runs.draw(chart, |chart, _, run| {
        let totals = intervals(run).scan(0, |total, rows| {
            *total += rows.iter().map(|row| row.pauses).sum::<u64>();
            Some((rows[0].time_s, *total as f64))
        });
        chart.line(line_name(runs, run, "all switches"), downsample_with(totals, highest))
    });
    Vec::from_iter(has_pauses.then(|| fit_to_measured_time(chart, runs)))
}

pub fn buffer(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let chart = Chart::new(name, "Memory in use in the fullest switch", "time_s", "memory_bytes");
    let chart = runs.draw(chart, |chart, _, run| {
        let fullest = |rows: &[BufferRow]| rows.iter().map(|row| row.used_bytes).max().unwrap_or(0);
        let points = intervals(run).map(|rows| (rows[0].time_s, fullest(rows) as f64));
        chart.line(line_name(runs, run, "fullest switch"), downsample_with(points, highest))
    });
    vec![fit_to_measured_time(chart, runs)]
}

fn intervals<'a>(run: &'a Run<'_>) -> impl Iterator<Item = &'a [BufferRow]> {
    run.buffers.chunk_by(|a, b| a.time_s == b.time_s)
}

/// Gives each port that is the most loaded in some run. Two ports never share a chart.
fn loaded_ports(runs: Runs<'_>) -> impl Iterator<Item = &str> {
    let mut seen = HashSet::new();
    runs.all.iter().map(|run| &*run.outcome.port).filter(move |port| seen.insert(*port))
}

fn port_line(
    chart: Chart,
    runs: Runs<'_>,
    run: &Run<'_>,
    port: &str,
    column: fn(&PortRow) -> f64,
) -> Chart {
    chart.line(
        line_name(runs, run, port),
        downsample(run.rows_of(port).map(|row| (row.time_s, column(row)))),
    )
}

/// A single run's line is named after what it shows, and a comparison's lines after their runs.
fn line_name<'a>(runs: Runs<'_>, run: &'a Run<'_>, what: &'a str) -> &'a str {
    if runs.only().is_some() { what } else { &run.name }
}

fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

/// Starts the axis at 0. A spike in the warm-up that would flatten the rest is cut off at the top.
pub(super) fn fit_to_measured_time(mut chart: Chart, runs: Runs<'_>) -> Chart {
    let (mut whole, mut measured) = (1.0f64, 1.0f64);
    for series in &chart.series {
        let warmup = runs.all[series.color.unwrap_or(0)].scenario.warmup.as_secs_f64();
        // A point sums up the time since the one before it.
        let starts = [0.0].into_iter().chain(series.points.iter().map(|(time, _)| *time));
        for (start, &(_, value)) in starts.zip(&series.points) {
            whole = whole.max(value);
            measured = measured.max(if start >= warmup || series.style == Style::Guide {
                value
            } else {
                0.0
            });
        }
    }
    let top = MARGIN * whole.min(MAX_WARMUP_HEIGHT * measured);
    if whole > top {
        chart.title += " (the warm-up is cut off)";
        chart
            .series
            .iter_mut()
            .flat_map(|it| &mut it.points)
            .for_each(|(_, value)| *value = value.min(top));
    }
    chart.y.window = Some((0.0, top));
    chart
}
