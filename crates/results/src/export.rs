//! Writes a run to a folder.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use quench_policy::Scenario;

use crate::{Outcome, Queue, Saved, cell, page, plots};

pub fn export(folder: &Path, scenario: &Scenario, outcome: &Outcome) -> Result<()> {
    write(folder, scenario, outcome)
        .and_then(|()| draw(folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

/// The report, and each of its plots alone.
fn draw(folder: &Path) -> Result<()> {
    let run = [Saved::read(folder)?];
    for chart in plots::of(&run, &[plots::prediction(&run[0])]) {
        let (name, text) = chart.svg_file();
        fs::write(folder.join(name), text)?;
    }
    Ok(fs::write(folder.join("report.html"), page(&run))?)
}

fn write(folder: &Path, scenario: &Scenario, outcome: &Outcome) -> Result<()> {
    fs::create_dir_all(folder)?;
    fs::write(folder.join("result.json"), serde_json::to_string_pretty(outcome)? + "\n")?;
    scenario.files().iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))?;
    fs::write(folder.join("program.sha256"), format!("{}\n", outcome.program_sha256))?;

    let mut ports = csv::Writer::from_path(folder.join("ports.csv"))?;
    let mut flows = csv::Writer::from_path(folder.join("flows.csv"))?;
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
    let mut fairness = csv::Writer::from_path(folder.join("fairness.csv"))?;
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
    ports.flush()?;
    fairness.flush()?;
    Ok(flows.flush()?)
}
