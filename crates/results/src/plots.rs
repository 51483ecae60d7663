//! The plots of one run, or of several together.

use quench_analysis::review::{Conditions, Outlook, Review, Span};
use quench_fabric::RangeOfFlows;
use quench_plot::{Axis, Chart, Style};
use quench_units::Time;

use crate::Saved;
use crate::saved::PortRow;

/// A line over time has at most so many points.
const MAX_POINTS: usize = 120;

/// Joins neighboring points of a series, so that its line can be followed.
pub fn smoothed(points: impl IntoIterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
    joined(points, |values| values.iter().sum::<f64>() / values.len() as f64)
}

fn joined(
    points: impl IntoIterator<Item = (f64, f64)>,
    join: fn(&[f64]) -> f64,
) -> Vec<(f64, f64)> {
    let (times, values): (Vec<_>, Vec<_>) = points.into_iter().unzip();
    let size = times.len().div_ceil(MAX_POINTS).max(1);
    times.chunks(size).map(|run| run[run.len() - 1]).zip(values.chunks(size).map(join)).collect()
}

fn highest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

fn from_zero(mut chart: Chart) -> Chart {
    let values = Vec::from_iter(chart.series.iter().flat_map(|one| &one.points).map(|at| at.1));
    chart.y.window = Some((0.0, 1.08 * highest(&values).max(1.0)));
    chart
}

/// What a model expects of the port under the last policy, with the long flows that stay on it and
/// the round trips that they had.
pub fn prediction(run: &Saved) -> Option<Outlook> {
    let Saved { scenario, figures, .. } = run;
    let flows = scenario.flows.iter().zip(&figures.flows).filter(|(flow, route)| {
        flow.stays_until(scenario.duration)
            && route.path.iter().flatten().any(|port| *port == figures.port)
    });
    let (flows, routes): (Vec<_>, Vec<_>) = flows.unzip();
    let rtts = routes.iter().filter_map(|route| Some(Time((route.rtt_s? * 1e9).round() as u64)));
    let rtt = rtts.clone().min().zip(rtts.max()).map(|(min, max)| Span { min, max });
    let (dscp, count) = (flows.first()?.dscp, flows.len() as u32);
    let mut fabric = scenario.fabric();
    fabric.flows = Some(RangeOfFlows { min: count, max: count });
    let policy = scenario.changes.last().map_or(&scenario.policy, |change| &change.policy);
    let stated = Conditions::of(&fabric);
    let conditions = rtt.map_or(stated, |rtt| stated.with_rtt(rtt));
    let review = Review::under(conditions, policy, &quench_targets::plan(policy, &fabric).ok()?);
    let (name, id) = figures.port.rsplit_once(':')?;
    let switch = fabric.switches.iter().position(|switch| switch.name == name)?;
    let mut own = review.on_switch(switch).filter(|(port, class, _)| {
        id.parse() == Ok(*port) && class.iter().any(|known| known == dscp)
    });
    own.find_map(|(_, _, setting)| setting.outlooks.first().copied())
}

/// `predictions` has each run's [`prediction`].
pub fn of(runs: &[Saved], predictions: &[Option<Outlook>]) -> Vec<Chart> {
    let over_time = |name, title: &str, key: &str, value: fn(&PortRow) -> f64| {
        runs.iter().fold(Chart::new(name, title, "time_s", key), |chart, run| {
            let name = if runs.len() == 1 { &run.figures.port } else { &run.name };
            chart.line(name, smoothed(run.port.iter().map(|row| (row.time_s, value(row)))))
        })
    };
    let mut queue =
        over_time("queue", "Mean queue of the most loaded port", "queue_packets", |row| {
            row.queue_mean_packets
        });
    if let [run] = runs {
        queue = queue.line(
            "its peak",
            joined(run.port.iter().map(|row| (row.time_s, row.queue_max_packets)), highest),
        );
    }
    for (run, prediction) in runs.iter().zip(predictions) {
        let Some(Outlook { model, queue_packets: span, .. }) = prediction else { continue };
        let since = run.scenario.changes.last().map_or(0.0, |change| change.at.as_secs_f64());
        let whose = if runs.len() == 1 { String::new() } else { format!("{}: ", run.name) };
        let levels = match span.max - span.min < 0.5 {
            true => vec![("fixed point", span.max)],
            false => vec![("peak", span.max), ("trough", span.min)],
        };
        for (what, level) in levels {
            let ends = [since, run.scenario.duration.as_secs_f64()].map(|time| (time, level));
            queue = queue.with(Style::Guide, &format!("{whose}{model} model's {what}"), ends);
        }
    }
    let rate = over_time("throughput", "Throughput of that port", "throughput_bps", |row| {
        row.throughput_bps
    });
    let mut charts = vec![from_zero(queue), from_zero(rate)];
    if let [run] = runs {
        charts.push(from_zero(goodput(run)));
    }
    charts.extend([from_zero(fairness(runs)), slowdown(runs)]);
    charts.retain(|chart| chart.series.iter().any(|series| !series.points.is_empty()));
    charts
}

fn goodput(run: &Saved) -> Chart {
    let shown = run.flows.iter().map(|row| row.flow + 1).max().unwrap_or(0);
    let title = format!("Goodput of {shown} of {} flows", run.scenario.flows.len());
    let flows = run.scenario.flows.iter().enumerate().take(shown);
    flows.fold(Chart::new("goodput", title, "time_s", "goodput_bps"), |chart, (at, flow)| {
        let rows = run.flows.iter().filter(|row| row.flow == at);
        chart.line(
            &format!("{} > {}", flow.from, flow.to),
            smoothed(rows.map(|row| (row.time_s, row.goodput_bps))),
        )
    })
}

fn fairness(runs: &[Saved]) -> Chart {
    let chart =
        Chart::new("fairness", "Fairness of that port's long flows", "time_s", "Jain's index");
    runs.iter().fold(chart, |chart, run| {
        let name = if runs.len() == 1 { &run.figures.port } else { &run.name };
        let known = run.fairness.iter().filter_map(|(time, jain)| Some((*time, (*jain)?)));
        chart.line(name, smoothed(known))
    })
}

fn slowdown(runs: &[Saved]) -> Chart {
    let mut chart = Chart::new(
        "slowdown",
        "Slowdown by size",
        Axis::log("mean_size_bytes"),
        Axis::log("slowdown"),
    );
    for run in runs {
        let classes = run.figures.completions.iter().flatten();
        let points = classes.filter_map(|class| Some((class.mean_bytes, class.slowdown?)));
        let whose = if runs.len() == 1 { String::new() } else { format!("{}: ", run.name) };
        chart = chart
            .line(&format!("{whose}median"), points.clone().map(|(size, all)| (size, all.p50)))
            .line(&format!("{whose}p99"), points.map(|(size, all)| (size, all.p99)));
    }
    chart
}
