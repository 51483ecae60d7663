//! The papers' scenarios, which are embedded in the program, and how to simulate one.

use std::fmt::Display;

use anyhow::{Context, Result};
use quench_analysis::Port;
use quench_plot::Points;
use quench_results::Interval;
use quench_scenario::Scenario;
use quench_sim::Observer;
use quench_units::ethernet::HEADER;
use quench_units::{Bytes, Rate, Time};
use quench_yaml::{Edit, Source};
use serde::{Deserialize, Serialize};

macro_rules! embed {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../examples/papers/", $name)))),*]
    };
}

/// The name and the text of each scenario, and of the files that go with them.
pub const FILES: [(&str, &str); 21] = embed!(
    "bounds-log.yaml",
    "bounds-power-entries.json",
    "bounds-power.yaml",
    "bounds-threshold-entries.json",
    "bounds-threshold.yaml",
    "compiled/rate-marker.json",
    "compiled/rate-marker.p4info.txtpb",
    "dctcp-convergence.yaml",
    "dctcp-queue.yaml",
    "dctcp-rtts.yaml",
    "dctcp-threshold.yaml",
    "fast.yaml",
    "link-alone.yaml",
    "link-cross-traffic.yaml",
    "link-two-delays.yaml",
    "qcn-short-buffer.yaml",
    "qcn.yaml",
    "rate-marker.p4",
    "rcp.yaml",
    "rem-real.yaml",
    "rem-virtual.yaml"
);

fn embedded(name: &str) -> Option<Source> {
    FILES.iter().find(|file| file.0 == name).map(|(name, text)| Source::new(name, text))
}

/// Gives the results of runs, in their order. It may simulate them, or have them from earlier.
pub trait Runner {
    fn run(&self, runs: &[RunSpec]) -> Result<Vec<RunResult>>;
}

/// A simulation to run: one of the embedded scenarios, with some values replaced as `--set` would.
#[derive(Serialize)]
pub struct RunSpec {
    scenario: &'static str,
    edits: Vec<String>,
    pub seed: u64,
    bin: Option<Time>,
    follows_flows: bool,
}

/// What the experiments read of a run. The link and the queue are those of the most loaded port.
#[derive(Serialize, Deserialize)]
pub struct RunResult {
    link_bps: u64,
    frame_bytes: u64,
    warmup_s: f64,
    pub(crate) utilization: f64,
    pub(crate) mean_queue: f64,
    /// For each interval, its end in seconds and its mean queue in packets.
    pub(crate) queue: Points,
    /// For each bin, its end in seconds and the total rate of all senders' frames in b/s.
    pub(crate) sent: Points,
    /// Each flow's mean goodput in b/s.
    pub(crate) mean_goodputs: Vec<u64>,
    /// Each flow's goodput in each interval, if the run [follows them](RunSpec::following_flows).
    pub(crate) goodputs: Vec<Points>,
}

/// The width of a bin, if there are bins, and the bytes that were sent in each.
struct SendRateBins(Option<Time>, Vec<u64>);

impl Observer for SendRateBins {
    fn wanted(&self) -> quench_sim::Wanted {
        quench_sim::Wanted { sent: self.0.is_some(), ..Default::default() }
    }

    fn sent(&mut self, now: Time, length: Bytes) {
        if let Some(bin) = self.0.and_then(|width| self.1.get_mut((now.0 / width.0) as usize)) {
            *bin += length.0;
        }
    }
}

impl RunSpec {
    pub(crate) fn new(scenario: &'static str) -> Self {
        Self { scenario, edits: Vec::new(), seed: 1, bin: None, follows_flows: false }
    }

    pub(crate) fn set(mut self, key: &str, value: impl Display) -> Self {
        self.edits.push(format!("{key}={value}").replace(' ', ""));
        self
    }

    pub(crate) fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Measures the senders' total rate in bins of this length.
    pub(crate) fn binned(self, bin: Time) -> Self {
        Self { bin: Some(bin), ..self }
    }

    /// Keeps each flow's goodput over time.
    pub(crate) fn following_flows(self) -> Self {
        Self { follows_flows: true, ..self }
    }

    pub(crate) fn command(&self) -> String {
        let edits: String = self.edits.iter().map(|edit| format!(" --set {edit}")).collect();
        format!("quench sim {}.yaml --seed {}{edits}", self.scenario, self.seed)
    }

    pub fn simulate(&self) -> Result<RunResult> {
        let edits: Vec<Edit> =
            self.edits.iter().map(|edit| edit.parse()).collect::<Result<_, _>>()?;
        let source = embedded(&format!("{}.yaml", self.scenario)).context("no such scenario")?;
        let load = |name: &str| embedded(name).map_or_else(|| Source::read(name.as_ref()), Ok);
        let scenario = Scenario::parse(&source.with_edits(&edits), &load)?;
        let mut bins = SendRateBins(
            self.bin,
            vec![0; self.bin.map_or(0, |bin| scenario.duration.0 / bin.0) as usize],
        );
        let outcome = quench_sim::run(&scenario, self.seed, &mut bins)?;
        let width = self.bin.unwrap_or_default().as_secs_f64();
        let rate = |(bytes, end): (u64, u32)| (f64::from(end) * width, 8.0 * bytes as f64 / width);
        let bottleneck = outcome.ports.iter().position(|port| port.port == outcome.port);
        let bottleneck = bottleneck.context("the run has no port")?;
        let over_time = |figure: &dyn Fn(&Interval) -> f64| -> Points {
            outcome.series.iter().map(|it| (it.end_s, figure(it))).collect()
        };
        let followed = 0..if self.follows_flows { outcome.flows.len() } else { 0 };
        Ok(RunResult {
            link_bps: outcome.ports[bottleneck].rate_bps.unwrap_or_default(),
            frame_bytes: (scenario.fabric().packet_size + HEADER).0,
            warmup_s: scenario.warmup.as_secs_f64(),
            utilization: outcome.utilization,
            mean_queue: outcome.queue_packets.mean,
            queue: over_time(&|it| it.ports[bottleneck].queue_packets.mean),
            sent: bins.1.into_iter().zip(1..).map(rate).collect(),
            mean_goodputs: outcome.flows.iter().map(|flow| flow.goodput_bps).collect(),
            goodputs: followed.map(|flow| over_time(&|it| it.goodput_bps[flow] as f64)).collect(),
        })
    }
}

impl RunResult {
    /// Describes the most loaded port for the models, whose packet size is that of the whole frame.
    pub(crate) fn port(&self) -> Port {
        Port { rate: Rate(self.link_bps), packet_size: Bytes(self.frame_bytes) }
    }

    /// Returns the values of the points that lie after the warm-up.
    pub(crate) fn after_warmup(&self, points: &[(f64, f64)]) -> Vec<f64> {
        points.iter().filter(|(time, _)| *time > self.warmup_s).map(|(_, value)| *value).collect()
    }
}

/// Returns the points of the last `span` seconds, shifted to start at time 0.
pub fn last_seconds(points: &[(f64, f64)], span: f64) -> Points {
    let start = (points.last().map_or(0.0, |(time, _)| *time) - span).max(0.0);
    points
        .iter()
        .filter(|(time, _)| *time >= start)
        .map(|(time, value)| (time - start, *value))
        .collect()
}
