//! What a report shows of a run, which may be read back from its folder.

mod legacy;

use std::path::Path;

use anyhow::{Context, Result};
use quench_plot::format::amount;
use quench_scenario::Scenario;
use quench_yaml::Problems;
use serde::Deserialize;

use crate::{Outcome, Queue, RoundTrips, SizeClass, cell};

/// A plot has a line for each of so many flows.
const MAX_FLOWS: usize = 6;

pub(crate) const PORTS: &str = "ports.csv";
pub(crate) const FLOWS: &str = "flows.csv";
pub(crate) const FAIRNESS: &str = "fairness.csv";

pub struct Saved {
    pub name: String,
    pub scenario: Scenario,
    pub figures: Figures,
    /// Of the port that the figures are of.
    pub(crate) port: Vec<PortRow>,
    pub(crate) flows: Vec<FlowRow>,
    /// Times, and the index then.
    pub(crate) fairness: Vec<(f64, Option<f64>)>,
}

/// A part of `result.json`.
#[derive(Deserialize)]
pub struct Figures {
    pub switch: String,
    pub seed: Option<u64>,
    pub port: String,
    pub utilization: f64,
    pub queue_packets: Queue,
    pub jain: Option<f64>,
    pub convergence_s: Option<f64>,
    /// A run of release 0.1 has neither this nor `warmup_drops`.
    pub rtt_s: Option<RoundTrips>,
    pub drops: u64,
    pub warmup_drops: Option<u64>,
    /// A run of release 0.1 has none.
    #[serde(default)]
    pub protection_drops: u64,
    pub marks: u64,
    pub notifications: u64,
    pub cpu_limited: bool,
    pub completions: Option<Vec<SizeClass>>,
    pub warnings: Vec<String>,
    pub program_sha256: String,
    pub(crate) flows: Vec<Route>,
}

#[derive(Deserialize)]
pub(crate) struct Route {
    pub rtt_s: Option<f64>,
    pub path: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub(crate) struct PortRow {
    pub time_s: f64,
    port: String,
    pub throughput_bps: f64,
    pub queue_mean_packets: f64,
    pub queue_max_packets: f64,
}

#[derive(Deserialize)]
pub(crate) struct FlowRow {
    pub time_s: f64,
    pub flow: usize,
    pub goodput_bps: f64,
}

impl Saved {
    pub const RESULT: &str = "result.json";
    /// The files that [`read`](Self::read) needs beside the scenario.
    pub const DATA: [&str; 4] = [Self::RESULT, PORTS, FLOWS, FAIRNESS];

    pub fn read(
        folder: &Path,
        read_scenario: impl FnOnce(&Path) -> Result<Scenario, Problems>,
    ) -> Result<Self> {
        let figures = Figures::read(&folder.join(Self::RESULT))?;
        let port = cell(&figures.port);
        Ok(Self {
            name: folder.display().to_string(),
            scenario: read_scenario(&folder.join(Scenario::FILE))?,
            port: rows(&folder.join(PORTS), |row: &PortRow| row.port == port)?,
            flows: rows(&folder.join(FLOWS), |row: &FlowRow| row.flow < MAX_FLOWS)?,
            fairness: rows(&folder.join(FAIRNESS), |_| true)?,
            figures,
        })
    }

    pub(crate) fn of(name: &str, scenario: &Scenario, outcome: &Outcome) -> Self {
        let (mut port, mut flows, mut fairness) = (Vec::new(), Vec::new(), Vec::new());
        for interval in &outcome.series {
            let time_s = interval.end_s;
            let own = interval.ports.iter().find(|it| it.port == outcome.port);
            port.extend(own.map(|it| PortRow {
                time_s,
                port: it.port.clone(),
                throughput_bps: it.throughput_bps as f64,
                queue_mean_packets: it.queue_packets.mean,
                queue_max_packets: it.queue_packets.max.into(),
            }));
            let shown = interval.goodput_bps.iter().take(outcome.flows.len().min(MAX_FLOWS));
            let row =
                |(flow, &bps): (usize, &u64)| FlowRow { time_s, flow, goodput_bps: bps as f64 };
            flows.extend(shown.enumerate().map(row));
            fairness.push((time_s, interval.jain));
        }
        let figures = Figures::of(outcome);
        Self { name: name.into(), scenario: scenario.clone(), figures, port, flows, fairness }
    }
}

impl Figures {
    pub const HEADER: [&str; 10] = [
        "utilization",
        "mean queue",
        "p99",
        "drops",
        "warm-up drops",
        "protection drops",
        "marks",
        "notifications",
        "Jain",
        "converged in",
    ];

    pub fn read(file: &Path) -> Result<Self> {
        let read = || anyhow::Ok(serde_json::from_slice(&std::fs::read(file)?)?);
        read().with_context(|| format!("cannot read {}", file.display()))
    }

    pub fn of(outcome: &Outcome) -> Self {
        serde_json::to_value(outcome).and_then(Self::deserialize).expect("it is a part of one")
    }

    pub fn in_words(&self) -> [String; 10] {
        [
            format!("{:.3}", self.utilization),
            format!("{:.1}", self.queue_packets.mean),
            self.queue_packets.p99.to_string(),
            self.drops.to_string(),
            self.warmup_drops.map_or("-".into(), |drops| drops.to_string()),
            self.protection_drops.to_string(),
            self.marks.to_string(),
            self.notifications.to_string(),
            self.jain.map_or("-".into(), |jain| format!("{jain:.3}")),
            self.convergence_s.map_or("-".into(), |time| amount("_s", time, 3)),
        ]
    }
}

fn rows<T: for<'a> Deserialize<'a>>(file: &Path, is_kept: impl Fn(&T) -> bool) -> Result<Vec<T>> {
    let read = || {
        let all = csv::Reader::from_path(file)?.into_deserialize();
        all.filter(|row| row.as_ref().map_or(true, &is_kept)).collect::<csv::Result<_>>()
    };
    read().with_context(|| format!("cannot read {}", file.display()))
}
