//! The files of a run's folder.

use anyhow::Result;
use quench_scenario::Scenario;

use crate::saved::{FAIRNESS, FLOWS, PORTS};
use crate::{Outcome, Queue, Saved, cell, page, plots};

const PROGRAM: &str = "program.sha256";
const REPORT: &str = "report.html";
const PLOTS: [&str; 5] = ["queue", "throughput", "goodput", "fairness", "slowdown"];

impl Saved {
    /// Those that [`export`] can give.
    pub fn names() -> impl Iterator<Item = String> {
        let others = Self::DATA.into_iter().chain([PROGRAM, REPORT]).map(String::from);
        others.chain(PLOTS.map(|name| format!("{name}.svg")))
    }
}

/// The name and the contents of each file, but for the scenario's own. The report calls it `title`.
pub fn export(
    title: &str,
    scenario: &Scenario,
    outcome: &Outcome,
) -> Result<Vec<(String, String)>> {
    let run = [Saved::of(title, scenario, outcome)];
    let [ports, flows, fairness] = tables(outcome)?;
    let files = [
        (Saved::RESULT, serde_json::to_string_pretty(outcome)? + "\n"),
        (PORTS, ports),
        (FLOWS, flows),
        (FAIRNESS, fairness),
        (PROGRAM, format!("{}\n", outcome.program_sha256)),
        (REPORT, page(&run)),
    ];
    let charts = plots::of(&run, &[plots::prediction(&run[0])]);
    let files = files.into_iter().map(|(name, text)| (name.into(), text));
    Ok(files.chain(charts.iter().map(|chart| chart.svg_file())).collect())
}

/// The ports, the flows and their fairness over time, as CSV.
fn tables(outcome: &Outcome) -> Result<[String; 3]> {
    let [mut ports, mut flows, mut fairness] =
        [(); 3].map(|()| csv::Writer::from_writer(Vec::new()));
    ports.write_record([
        "time_s",
        "port",
        "utilization",
        "queue_mean_packets",
        "queue_p99_packets",
        "queue_max_packets",
        "drops",
        "marks",
        "notifications",
        "peer",
        "throughput_bps",
        "protection_drops",
    ])?;
    flows.write_record(["time_s", "flow", "from", "to", "goodput_bps"])?;
    fairness.write_record(["time_s", "jain"])?;
    let digits = if outcome.seed.is_some() { 9 } else { 3 };
    for interval in &outcome.series {
        let time = format!("{:.digits$}", interval.end_s);
        fairness.serialize((&time, interval.jain.map(|jain| format!("{jain:.4}"))))?;
        for port in &interval.ports {
            let Queue { mean, p99, max, .. } = port.queue_packets;
            let (used, mean) = (format!("{:.4}", port.utilization), format!("{mean:.2}"));
            ports.serialize((
                &time,
                cell(&port.port),
                used,
                mean,
                p99,
                max,
                port.drops,
                port.marks,
                port.notifications,
                port.peer.as_deref().map(cell),
                port.throughput_bps,
                port.protection_drops,
            ))?;
        }
        for (number, (flow, goodput)) in outcome.flows.iter().zip(&interval.goodput_bps).enumerate()
        {
            flows.serialize((&time, number, cell(&flow.from), cell(&flow.to), goodput))?;
        }
    }
    let text = |table: csv::Writer<_>| anyhow::Ok(String::from_utf8(table.into_inner()?)?);
    Ok([text(ports)?, text(flows)?, text(fairness)?])
}
