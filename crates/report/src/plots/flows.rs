//! The plots of flows: their completion times, and the traces of their congestion control.

use quench_plot::{Axis, Chart, Style};
use quench_results::{ClassFlows, Distribution};

use super::Runs;
use super::over_time::fit_to_measured_time;
use crate::csv_files::TraceRow;
use crate::tables::{ALL_SIZES, size_class_name};

/// A trace is drawn with at most about this many points.
const MAX_TRACE_POINTS: usize = 2000;

pub fn slowdown(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let (x, y) = (Axis::log("mean_size_bytes"), Axis::log("slowdown"));
    vec![runs.draw(Chart::new(name, "Slowdown by size", x, y), |chart, _, run| {
        let classes = run.outcome.completions.iter().flatten();
        let points = classes.filter_map(|class| Some((class.mean_bytes, class.slowdown?)));
        let tail = if runs.only().is_some() { Style::Line } else { Style::Guide };
        chart
            .line(&runs.label(run, "median"), points.clone().map(|(size, all)| (size, all.p50)))
            .with(tail, &runs.label(run, "p99"), points.map(|(size, all)| (size, all.p99)))
    })]
}

pub fn slowdown_cdf(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    cdf(Chart::new(name, "CDF of slowdown", Axis::log("slowdown"), "share of flows"), runs, |it| {
        &it.slowdowns
    })
}

pub fn completion_cdf(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    let x = Axis::log("completion_time_s");
    cdf(Chart::new(name, "CDF of completion time", x, "share of flows"), runs, |it| &it.times)
}

/// A single run has a line for each size class too.
fn cdf(mut chart: Chart, runs: Runs<'_>, of: fn(&ClassFlows) -> &Distribution) -> Vec<Chart> {
    chart.y.window = Some((0.0, 1.02));
    vec![runs.draw(chart, |chart, _, run| {
        let Some(flows) = &run.outcome.distributions else { return chart };
        let name = if runs.only().is_some() { ALL_SIZES } else { &run.name };
        let chart = chart.line(name, flows.whole().iter().flat_map(|whole| whole.cdf(of(whole))));
        let classes =
            flows.classes().filter(|_| runs.only().is_some() && flows.classes().count() > 1);
        classes.fold(chart, |chart, class| {
            chart.line(&size_class_name(&class.figures()), class.cdf(of(class)))
        })
    })]
}

pub fn window(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    trace(Chart::new(name, "Window", "time_s", "window_bytes"), runs, |row| {
        Some(row.window_bytes? as f64)
    })
}

pub fn rate(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    trace(Chart::new(name, "Sending rate", "time_s", "rate_bps"), runs, |row| {
        Some(row.rate_bps? as f64)
    })
}

pub fn alpha(name: &str, runs: Runs<'_>) -> Vec<Chart> {
    trace(Chart::new(name, "Alpha, or HPCC's U", "time_s", "alpha"), runs, |row| row.alpha)
}

/// Each value holds until the next, so a trace is drawn in steps.
fn trace(chart: Chart, runs: Runs<'_>, column: fn(&TraceRow) -> Option<f64>) -> Vec<Chart> {
    let chart = runs.draw(chart, |chart, _, run| {
        run.traces.chunk_by(|a, b| a.flow == b.flow).fold(chart, |chart, rows| {
            let points =
                Vec::from_iter(rows.iter().filter_map(|row| Some((row.time_s, column(row)?))));
            let kept = points
                .iter()
                .step_by(points.len().div_ceil(MAX_TRACE_POINTS).max(1))
                .chain(points.last());
            let steps =
                kept.clone().zip(kept.skip(1)).flat_map(|(from, to)| [*from, (to.0, from.1)]);
            chart.line(&runs.label(run, &format!("flow {}", rows[0].flow)), steps)
        })
    });
    vec![fit_to_measured_time(chart, runs)]
}
