//! A run's result, for the terminal and for a folder.

use std::path::PathBuf;

use anyhow::Result;
use quench_congestion::units::Time;
use quench_policy::Scenario;
use quench_results::{FlowOutcome, Outcome, PortFigures};
use textplots::{Chart, LabelBuilder, LabelFormat, Plot, Shape};

use crate::BadInput;
use crate::output::{self, table};

const MAX_ROWS: usize = 16;

#[derive(clap::Args)]
pub struct Destination {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Also write the result, CSV over time and the resolved scenario there
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Destination {
    /// Finds a bad folder before the run.
    pub fn prepare(&self) -> Result<(), BadInput> {
        let Some(folder) = &self.out else { return Ok(()) };
        std::fs::create_dir_all(folder).map_err(|error| {
            BadInput(format!("--out {}: {error}; name a folder that can be made", folder.display()))
        })
    }

    pub fn deliver(&self, scenario: &Scenario, outcome: &Outcome) -> Result<()> {
        output::warn(&outcome.warnings);
        if self.json { output::json(outcome) } else { output::show(of(scenario, outcome)) }?;
        self.out.iter().try_for_each(|folder| quench_results::export(folder, scenario, outcome))
    }
}

/// To three digits.
pub fn time(seconds: f64) -> Time {
    let nanoseconds = (seconds * 1e9).round() as u64;
    let digit = 10u64.pow(nanoseconds.max(100).ilog10() - 2);
    Time((nanoseconds + digit / 2) / digit * digit)
}

/// A table of the first rows, whose first two columns are words.
fn shortened<const N: usize>(
    header: [&str; N],
    mut rows: impl Iterator<Item = [String; N]>,
) -> String {
    let shown = table(header, 2, rows.by_ref().take(MAX_ROWS));
    match rows.count() {
        0 => shown,
        more => format!("{shown}\nand {more} more, which --json lists"),
    }
}

/// The ports, from the longest queue down. Those with none go by utilization.
pub fn ports(ports: &[PortFigures]) -> String {
    let mut ranked = Vec::from_iter(ports);
    ranked.sort_by(|a, b| b.compare_load(a));
    let row = |port: &PortFigures| {
        [
            port.port.clone(),
            port.peer.clone().unwrap_or("-".into()),
            format!("{:.1}", port.throughput_bps as f64 / 1e6),
            port.rate_bps.map_or("-".into(), |_| format!("{:.3}", port.utilization)),
            format!("{:.1}", port.queue_packets.mean),
            port.queue_packets.p99.to_string(),
            port.drops.to_string(),
            port.marks.to_string(),
            port.notifications.to_string(),
        ]
    };
    let header = [
        "port",
        "to",
        "Mb/s",
        "utilization",
        "mean queue",
        "p99",
        "drops",
        "marks",
        "notifications",
    ];
    shortened(header, ranked.into_iter().map(row))
}

fn of(scenario: &Scenario, outcome: &Outcome) -> String {
    let row = |flow: &FlowOutcome| {
        [
            format!("{} > {}", flow.from, flow.to),
            flow.sender.clone().unwrap_or(flow.kind.into()),
            format!("{:.1}", flow.goodput_bps as f64 / 1e6),
            flow.completion_s.map_or("-".into(), |seconds| time(seconds).to_string()),
        ]
    };
    let flows = shortened(["flow", "sender", "Mb/s", "done in"], outcome.flows.iter().map(row));
    let title = format!(
        "Mean queue of {} in packets. The figures leave out the first {}.",
        outcome.port, scenario.warmup
    );
    let name = outcome.seed.map_or(outcome.switch.into(), |seed| format!("seed {seed}"));
    let headline = figures(&[(&name, outcome)]);
    [headline, ports(&outcome.ports), flows, title, plot(&[outcome])].join("\n\n")
}

pub fn figures(runs: &[(&str, &Outcome)]) -> String {
    let row = |(title, run): &(&str, &Outcome)| {
        [
            format!("{title}{}", if run.cpu_limited { " (CPU-limited)" } else { "" }),
            format!("{:.3}", run.utilization),
            format!("{:.1}", run.queue_packets.mean),
            run.queue_packets.p99.to_string(),
            run.drops.to_string(),
            run.marks.to_string(),
            run.notifications.to_string(),
            run.jain.map_or("-".into(), |jain| format!("{jain:.3}")),
        ]
    };
    let header =
        ["run", "utilization", "mean queue", "p99", "drops", "marks", "notifications", "Jain"];
    table(header, 1, runs.iter().map(row))
}

/// The queue of each run's bottleneck, one run after another.
pub fn plot(runs: &[&Outcome]) -> String {
    let mut points = Vec::new();
    for run in runs {
        let start = points.last().map_or(0.0, |(time, _)| *time);
        for interval in &run.series {
            let ports = interval.ports.iter().filter(|port| port.port == run.port);
            points.extend(
                ports.map(|port| (start + interval.end_s as f32, port.queue_packets.mean as f32)),
            );
        }
    }
    let end = points.last().map_or(1.0, |(time, _)| *time);
    let top = (points.iter().map(|(_, depth)| *depth).fold(1.0, f32::max) / 10.0).ceil() * 10.0;
    let (shape, mut chart) =
        (Shape::Lines(&points), Chart::new_with_y_range(140, 40, 0.0, end, 0.0, top));
    let chart = chart
        .lineplot(&shape)
        .x_label_format(LabelFormat::Custom(Box::new(|seconds| time(seconds.into()).to_string())))
        .y_label_format(LabelFormat::Custom(Box::new(|depth| format!("{depth:.0}"))));
    chart.axis();
    chart.figures();
    chart.to_string().trim_end().into()
}
