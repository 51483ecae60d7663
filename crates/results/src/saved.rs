//! A run that was written to a folder, read back for its report.

use std::path::Path;

use anyhow::{Context, Result};
use quench_analysis::study::figures::amount;
use quench_policy::Scenario;
use serde::Deserialize;

use crate::{Queue, SizeClass, cell};

/// A plot has a line for each of so many flows.
const MAX_FLOWS: usize = 6;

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
    pub drops: u64,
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
    pub fn read(folder: &Path) -> Result<Self> {
        let figures = Figures::read(&folder.join("result.json"))?;
        let port = cell(&figures.port);
        Ok(Self {
            name: folder.display().to_string(),
            scenario: Scenario::read(&folder.join(Scenario::FILE))?,
            port: rows(&folder.join("ports.csv"), |row: &PortRow| row.port == port)?,
            flows: rows(&folder.join("flows.csv"), |row: &FlowRow| row.flow < MAX_FLOWS)?,
            fairness: rows(&folder.join("fairness.csv"), |_| true)?,
            figures,
        })
    }
}

impl Figures {
    pub const HEADER: [&str; 9] = [
        "utilization",
        "mean queue",
        "p99",
        "drops",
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

    pub fn of(outcome: &crate::Outcome) -> Self {
        serde_json::to_value(outcome).and_then(Self::deserialize).expect("it is a part of one")
    }

    pub fn in_words(&self) -> [String; 9] {
        [
            format!("{:.3}", self.utilization),
            format!("{:.1}", self.queue_packets.mean),
            self.queue_packets.p99.to_string(),
            self.drops.to_string(),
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
