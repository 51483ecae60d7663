//! Formats a run's result for the terminal, as tables and a plot of its queue.

use quench_report::{downsample, tables};
use quench_results::{FlowOutcome, Outcome, PortFigures};
use quench_scenario::Scenario;
use textplots::{Chart, LabelBuilder, LabelFormat, Plot, Shape};

use crate::format::time;
use crate::output::table_of_any_width;

const MAX_ROWS: usize = 16;

/// Lays out the first [`MAX_ROWS`] rows, and counts the rest. The first two columns are text, and
/// the others are numbers.
fn truncated_table(header: Vec<&str>, mut rows: impl Iterator<Item = Vec<String>>) -> String {
    let shown = table_of_any_width(header, 2, rows.by_ref().take(MAX_ROWS));
    match rows.count() {
        0 => shown,
        more => format!("{shown}\nand {more} more, which --json lists"),
    }
}

/// Lists the ports, the longest queue first. Ports with no queue are ordered by utilization. A
/// port that uses several queues is followed by a row for each.
pub fn ports_table(ports: &[PortFigures]) -> String {
    let mut ranked = Vec::from_iter(ports);
    ranked.sort_by(|a, b| b.compare_load(a));
    let row = |port: &PortFigures| [vec![port.name()], tables::port_row(port).into()].concat();
    let header = [&["port"][..], &tables::PORT_HEADER].concat();
    truncated_table(header, ranked.into_iter().flat_map(PortFigures::with_queues).map(row))
}

pub fn run_summary(scenario: &Scenario, outcome: &Outcome) -> String {
    let row = |flow: &FlowOutcome| {
        vec![
            format!("{} > {}", flow.from, flow.to),
            flow.sender.as_ref().unwrap_or(&flow.kind).clone(),
            format!("{:.1}", flow.goodput_bps as f64 / 1e6),
            flow.completion_s.map_or("-".into(), time),
        ]
    };
    let flows =
        truncated_table(vec!["flow", "sender", "Mb/s", "done in"], outcome.flows.iter().map(row));
    let title = format!(
        "Mean queue of {} in packets. The figures leave out the first {}.",
        outcome.port, scenario.warmup
    );
    let name = outcome.seed.map_or(outcome.switch.clone(), |seed| format!("seed {seed}"));
    let run = [(&*name, outcome)];
    let mut parts = vec![runs_table(run)];
    parts.extend(pfc_table(&run).into_iter().chain([ports_table(&outcome.ports)]));
    parts.extend((!outcome.flows.is_empty()).then_some(flows));
    parts.extend(completions_table(&run).into_iter().chain(collectives_table(&run)));
    let cells = outcome
        .cells
        .iter()
        .map(|it| [vec![it.switch.to_string()], tables::cell_row(it).into()].concat());
    parts.extend(
        (!outcome.cells.is_empty())
            .then(|| truncated_table([&["switch"][..], &tables::CELL_HEADER].concat(), cells)),
    );
    parts.extend(outcome.rtt_s.map(tables::round_trips_sentence));
    parts.extend([title, queue_plot(&[outcome])]);
    parts.join("\n\n")
}

/// Lists the completion times of each size class. Several runs stand side by side within each class.
pub fn completions_table(runs: &[(&str, &Outcome)]) -> Option<String> {
    let is_comparison = runs.len() > 1;
    let classes =
        runs.iter().flat_map(|(run, it)| tables::size_classes(it).map(move |it| (run, it)));
    let mut classes = Vec::from_iter(classes);
    classes.sort_by_key(|(_, (name, class))| {
        (name == tables::ALL_SIZES, class.up_to_bytes.unwrap_or(u64::MAX))
    });
    let rows = classes.iter().map(|(run, (name, class))| {
        let run = is_comparison.then(|| run.to_string());
        Vec::from_iter([name.clone()].into_iter().chain(run).chain(tables::size_class_row(class)))
    });
    let names = if is_comparison { &["size", "run"][..] } else { &["size"] };
    let header = [names, &tables::SIZE_CLASS_HEADER].concat();
    (!classes.is_empty()).then(|| table_of_any_width(header, names.len(), rows))
}

/// Lists each job of collectives. In a comparison, its name follows that of its run.
pub fn collectives_table(runs: &[(&str, &Outcome)]) -> Option<String> {
    let jobs = runs.iter().flat_map(|(run, it)| it.collectives.iter().map(move |job| (run, job)));
    let rows = Vec::from_iter(jobs.map(|(run, job)| {
        let name = if runs.len() > 1 { format!("{run}: {}", job.name) } else { job.name.clone() };
        [vec![name], tables::collective_row(job).into()].concat()
    }));
    (!rows.is_empty())
        .then(|| table_of_any_width([&["job"][..], &tables::COLLECTIVE_HEADER].concat(), 2, rows))
}

/// Lists the pauses and the memory of each run that has a shared buffer or a lossless queue.
pub fn pfc_table(runs: &[(&str, &Outcome)]) -> Option<String> {
    let row = |(title, run): &(&str, &Outcome)| {
        Some([vec![title.to_string()], tables::pfc_row(run)?.into()].concat())
    };
    let rows = Vec::from_iter(runs.iter().filter_map(row));
    (!rows.is_empty())
        .then(|| table_of_any_width([&["run"][..], &tables::PFC_HEADER].concat(), 1, rows))
}

/// Returns a table with the main figures of each run, under its title.
pub fn runs_table<'a>(runs: impl IntoIterator<Item = (&'a str, &'a Outcome)>) -> String {
    let row = |(title, run): (&str, &Outcome)| {
        let title = format!("{title}{}", if run.cpu_limited { " (CPU-limited)" } else { "" });
        Vec::from_iter([title].into_iter().chain(tables::run_row(run)))
    };
    table_of_any_width([&["run"][..], &tables::RUN_HEADER].concat(), 1, runs.into_iter().map(row))
}

/// Plots the queue of each run's most loaded port, one run after another.
pub fn queue_plot(runs: &[&Outcome]) -> String {
    let mut points = Vec::new();
    for run in runs {
        let start = points.last().map_or(0.0, |(time, _)| *time);
        let queues = run.series.iter().filter_map(|interval| {
            let port = interval.ports.iter().find(|port| port.port == run.port)?;
            Some((interval.end_s, port.queue_packets.mean))
        });
        let line = downsample(queues).into_iter();
        points.extend(line.map(|(time, depth)| (start + time as f32, depth as f32)));
    }
    let end = points.last().map_or(1.0, |(time, _)| *time);
    let top = (points.iter().map(|(_, depth)| *depth).fold(1.0, f32::max) / 10.0).ceil() * 10.0;
    let (shape, mut chart) =
        (Shape::Lines(&points), Chart::new_with_y_range(140, 40, 0.0, end, 0.0, top));
    let chart = chart
        .lineplot(&shape)
        .x_label_format(LabelFormat::Custom(Box::new(|seconds| time(seconds.into()))))
        .y_label_format(LabelFormat::Custom(Box::new(|depth| format!("{depth:.0}"))));
    chart.axis();
    chart.figures();
    chart.to_string().trim_end().into()
}
