//! What a report shows of one run, which has just ended or is read back from its folder.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, Result};
use quench_results::{Outcome, escape_formula};
use quench_scenario::Scenario;
use quench_yaml::Problems;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::folder::{FAIRNESS, FLOWS, PORTS, RESULT, read_outcome};

/// The plot of goodput shows only the scenario's first flows, up to this many.
const MAX_PLOTTED_FLOWS: usize = 6;

/// One run of a [`Report`](crate::Report). It keeps only the time series that the plots show.
pub struct Run<'a> {
    pub name: String,
    pub outcome: Cow<'a, Outcome>,
    pub(crate) scenario: Cow<'a, Scenario>,
    /// The rows of the most loaded port.
    pub(crate) bottleneck: Vec<PortRow>,
    pub(crate) flows: Vec<FlowRow>,
    /// The end of each interval in seconds, and Jain's index at that time.
    pub(crate) fairness: Vec<(f64, Option<f64>)>,
}

/// The columns of `ports.csv` that the plots need.
#[derive(Deserialize)]
pub(crate) struct PortRow {
    pub time_s: f64,
    port: String,
    pub throughput_bps: f64,
    pub queue_mean_packets: f64,
    pub queue_max_packets: f64,
}

/// The columns of `flows.csv` that the plots need.
#[derive(Deserialize)]
pub(crate) struct FlowRow {
    pub time_s: f64,
    pub flow: usize,
    pub goodput_bps: f64,
}

impl<'a> Run<'a> {
    /// Loads a run's folder. The caller reads the scenario, so that it can note which files those
    /// are.
    pub fn read(
        folder: &Path,
        read_scenario: impl FnOnce(&Path) -> Result<Scenario, Problems>,
    ) -> Result<Self> {
        let outcome = read_outcome(&folder.join(RESULT))?;
        let port = escape_formula(&outcome.port);
        Ok(Self {
            name: folder.display().to_string(),
            scenario: Cow::Owned(read_scenario(&folder.join(Scenario::FILE))?),
            bottleneck: read_rows(&folder.join(PORTS), |row: &PortRow| row.port == port)?,
            flows: read_rows(&folder.join(FLOWS), |row: &FlowRow| row.flow < MAX_PLOTTED_FLOWS)?,
            fairness: read_rows(&folder.join(FAIRNESS), |_| true)?,
            outcome: Cow::Owned(outcome),
        })
    }

    pub(crate) fn new(name: &str, scenario: &'a Scenario, outcome: &'a Outcome) -> Self {
        let (mut bottleneck, mut flows, mut fairness) = (Vec::new(), Vec::new(), Vec::new());
        let plotted_flows = outcome.flows.len().min(MAX_PLOTTED_FLOWS);
        for interval in &outcome.series {
            let time_s = interval.end_s;
            let port = interval.ports.iter().find(|port| port.port == outcome.port);
            bottleneck.extend(port.map(|port| PortRow {
                time_s,
                port: port.port.clone(),
                throughput_bps: port.throughput_bps as f64,
                queue_mean_packets: port.queue_packets.mean,
                queue_max_packets: port.queue_packets.max.into(),
            }));
            let row =
                |(flow, &bps): (usize, &u64)| FlowRow { time_s, flow, goodput_bps: bps as f64 };
            flows.extend(interval.goodput_bps.iter().take(plotted_flows).enumerate().map(row));
            fairness.push((time_s, interval.jain));
        }
        let (scenario, outcome) = (Cow::Borrowed(scenario), Cow::Borrowed(outcome));
        Self { name: name.into(), outcome, scenario, bottleneck, flows, fairness }
    }
}

fn read_rows<T: DeserializeOwned>(file: &Path, is_kept: impl Fn(&T) -> bool) -> Result<Vec<T>> {
    let read = || {
        let all = csv::Reader::from_path(file)?.into_deserialize();
        all.filter(|row| row.as_ref().map_or(true, &is_kept)).collect::<csv::Result<_>>()
    };
    read().with_context(|| format!("cannot read {}", file.display()))
}
