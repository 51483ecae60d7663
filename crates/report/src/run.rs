//! What a report shows of one run, which has just ended or is read back from its folder.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, Result};
use quench_results::{Completions, Outcome, SizeClass, escape_formula};
use quench_scenario::Scenario;
use quench_units::Bytes;
use quench_yaml::Problems;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::csv_files::{self, BufferRow, TraceRow};
use crate::folder::{BUFFERS, COMPLETIONS, FAIRNESS, FLOWS, PORTS, RESULT, TRACE, read_outcome};

/// The plot of goodput shows only the scenario's first flows, up to this many.
const MAX_PLOTTED_FLOWS: usize = 6;

/// One run of a [`Report`](crate::Report). It keeps only the time series that the plots show.
pub struct Run<'a> {
    pub name: String,
    pub outcome: Cow<'a, Outcome>,
    pub(crate) scenario: Cow<'a, Scenario>,
    /// The rows of each port that is the most loaded in any of the report's runs.
    pub(crate) ports: Vec<PortRow>,
    pub(crate) flows: Vec<FlowRow>,
    /// The end of each interval in seconds, and Jain's index at that time.
    pub(crate) fairness: Vec<(f64, Option<f64>)>,
    pub(crate) buffers: Vec<BufferRow>,
    pub(crate) traces: Vec<TraceRow>,
}

/// The columns of `ports.csv` that the plots need.
#[derive(Deserialize)]
pub(crate) struct PortRow {
    pub time_s: f64,
    pub port: String,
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

/// The columns of `completions.csv` that the distributions need.
#[derive(Deserialize)]
struct CompletionRow {
    bytes: u64,
    start_s: f64,
    completion_s: Option<f64>,
    slowdown: Option<f64>,
}

impl<'a> Run<'a> {
    /// Loads runs from their folders. The caller reads each scenario, so that it can note which files
    /// those are. With `bins`, the flows are sorted into those size classes anew.
    pub fn read_all(
        folders: &[impl AsRef<Path>],
        bins: Option<&[Bytes]>,
        read_scenario: impl Fn(&Path) -> Result<Scenario, Problems>,
    ) -> Result<Vec<Self>> {
        let outcomes = folders.iter().map(|folder| read_outcome(&folder.as_ref().join(RESULT)));
        let outcomes = outcomes.collect::<Result<Vec<_>>>()?;
        let ports = Vec::from_iter(outcomes.iter().map(|it| escape_formula(&it.port).into_owned()));
        let read = |(folder, mut outcome): (&Path, Outcome)| {
            let scenario = read_scenario(&folder.join(Scenario::FILE))?;
            let flows = read_completions(&folder.join(COMPLETIONS), &scenario, bins)?;
            match flows.filter(|_| outcome.completions.is_some()) {
                Some(flows) if bins.is_some() => outcome.set_completions(flows),
                flows => {
                    // Release 0.1 has no figures for all sizes together, and lists no unfinished flow.
                    let whole = || {
                        let classes = outcome.completions.iter().flatten();
                        let unfinished: u64 = classes.map(|class| class.unfinished).sum();
                        let whole = flows.as_ref()?.whole()?.figures();
                        Some(SizeClass { flows: whole.flows + unfinished, unfinished, ..whole })
                    };
                    outcome.all_completions = outcome.all_completions.clone().or_else(whole);
                    outcome.distributions = flows;
                }
            }
            Ok(Self {
                name: folder.display().to_string(),
                scenario: Cow::Owned(scenario),
                ports: read_rows(&folder.join(PORTS), |row: &PortRow| ports.contains(&row.port))?,
                flows: read_rows(&folder.join(FLOWS), |row: &FlowRow| {
                    row.flow < MAX_PLOTTED_FLOWS
                })?,
                fairness: read_rows(&folder.join(FAIRNESS), |_| true)?,
                buffers: read_optional_rows(&folder.join(BUFFERS))?,
                traces: read_optional_rows(&folder.join(TRACE))?,
                outcome: Cow::Owned(outcome),
            })
        };
        folders.iter().map(AsRef::as_ref).zip(outcomes).map(read).collect()
    }

    pub(crate) fn new(name: &str, scenario: &'a Scenario, outcome: &'a Outcome) -> Self {
        let (mut ports, mut flows, mut fairness) = (Vec::new(), Vec::new(), Vec::new());
        let plotted_flows = outcome.flows.len().min(MAX_PLOTTED_FLOWS);
        for interval in &outcome.series {
            let time_s = interval.end_s;
            let port = interval.ports.iter().find(|port| port.port == outcome.port);
            ports.extend(port.map(|port| PortRow {
                time_s,
                port: escape_formula(&port.port).into(),
                throughput_bps: port.throughput_bps as f64,
                queue_mean_packets: port.queue_packets.mean,
                queue_max_packets: port.queue_packets.max.into(),
            }));
            let row =
                |(flow, &bps): (usize, &u64)| FlowRow { time_s, flow, goodput_bps: bps as f64 };
            flows.extend(interval.goodput_bps.iter().take(plotted_flows).enumerate().map(row));
            fairness.push((time_s, interval.jain));
        }
        let (buffers, traces) =
            (csv_files::buffer_rows(outcome).collect(), csv_files::trace_rows(outcome).collect());
        let (scenario, outcome) = (Cow::Borrowed(scenario), Cow::Borrowed(outcome));
        Self { name: name.into(), outcome, scenario, ports, flows, fairness, buffers, traces }
    }

    /// Gives the rows of the port with this name, if the run has it.
    pub(crate) fn rows_of(&self, port: &str) -> impl Iterator<Item = &PortRow> + use<'_> {
        let port = escape_formula(port).into_owned();
        self.ports.iter().filter(move |row| row.port == port)
    }
}

fn read_completions(
    file: &Path,
    scenario: &Scenario,
    bins: Option<&[Bytes]>,
) -> Result<Option<Completions>> {
    let read = || {
        let mut flows = Completions::new(bins.or(scenario.size_bins.as_deref()));
        for row in csv::Reader::from_path(file)?.into_deserialize() {
            let CompletionRow { bytes, start_s, completion_s, slowdown } = row?;
            if start_s >= scenario.warmup.as_secs_f64() {
                flows.add(bytes, completion_s.zip(slowdown));
            }
        }
        csv::Result::Ok(flows)
    };
    file.exists().then(read).transpose().with_context(|| format!("cannot read {}", file.display()))
}

fn read_optional_rows<T: DeserializeOwned>(file: &Path) -> Result<Vec<T>> {
    if file.exists() { read_rows(file, |_| true) } else { Ok(Vec::new()) }
}

fn read_rows<T: DeserializeOwned>(file: &Path, is_kept: impl Fn(&T) -> bool) -> Result<Vec<T>> {
    let read = || {
        let all = csv::Reader::from_path(file)?.into_deserialize();
        all.filter(|row| row.as_ref().map_or(true, &is_kept)).collect::<csv::Result<_>>()
    };
    read().with_context(|| format!("cannot read {}", file.display()))
}
