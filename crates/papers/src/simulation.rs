//! The papers' scenarios, which are embedded in the program, and how to simulate one.

use std::fmt::Display;

use anyhow::{Context, Result};
use quench_analysis::Port;
use quench_plot::Points;
use quench_results::{Outcome, PortFigures};
use quench_scenario::Scenario;
use quench_sim::Observer;
use quench_units::ethernet::HEADER;
use quench_units::{Bytes, Rate, Time};
use quench_yaml::{Edit, Source};

macro_rules! embed {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../examples/papers/", $name, ".yaml")))),*]
    };
}

pub const SCENARIOS: [(&str, &str); 16] = embed!(
    "bounds-log",
    "bounds-power",
    "bounds-threshold",
    "dctcp-convergence",
    "dctcp-queue",
    "dctcp-rtts",
    "dctcp-threshold",
    "fast",
    "link-alone",
    "link-cross-traffic",
    "link-two-delays",
    "qcn",
    "qcn-short-buffer",
    "rcp",
    "rem-real",
    "rem-virtual"
);

/// A simulation to run: one of the [`SCENARIOS`], with some values replaced as `--set` would.
pub struct RunSpec {
    scenario: &'static str,
    edits: Vec<String>,
    seed: u64,
    bin: Option<Time>,
}

pub struct RunResult {
    pub scenario: Scenario,
    pub outcome: Outcome,
    /// For each bin, its end in seconds and the total rate of all senders' frames in b/s.
    pub sent: Points,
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
    pub fn new(scenario: &'static str) -> Self {
        Self { scenario, edits: Vec::new(), seed: 1, bin: None }
    }

    pub fn set(mut self, key: &str, value: impl Display) -> Self {
        self.edits.push(format!("{key}={value}").replace(' ', ""));
        self
    }

    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Measures the senders' total rate in bins of this length.
    pub fn binned(self, bin: Time) -> Self {
        Self { bin: Some(bin), ..self }
    }

    pub fn command(&self) -> String {
        let edits: String = self.edits.iter().map(|edit| format!(" --set {edit}")).collect();
        format!("quench sim {}.yaml --seed {}{edits}", self.scenario, self.seed)
    }

    pub fn simulate(&self) -> Result<RunResult> {
        let (name, text) = SCENARIOS
            .iter()
            .find(|(name, _)| *name == self.scenario)
            .context("no such scenario")?;
        let edits: Vec<Edit> =
            self.edits.iter().map(|edit| edit.parse()).collect::<Result<_, _>>()?;
        let source = Source::new(name, text).with_edits(&edits);
        let scenario = Scenario::parse(&source, &|name| Source::read(name.as_ref()))?;
        let mut bins = SendRateBins(
            self.bin,
            vec![0; self.bin.map_or(0, |bin| scenario.duration.0 / bin.0) as usize],
        );
        let outcome = quench_sim::run(&scenario, self.seed, &mut bins)?;
        let width = self.bin.unwrap_or_default().as_secs_f64();
        let rate = |(bytes, end): (u64, u32)| (f64::from(end) * width, 8.0 * bytes as f64 / width);
        Ok(RunResult { sent: bins.1.into_iter().zip(1..).map(rate).collect(), scenario, outcome })
    }
}

impl RunResult {
    /// Describes the most loaded port for the models, whose packet size is that of the whole frame.
    pub fn port(&self) -> Port {
        let bottleneck = self.outcome.ports.iter().find(|port| port.port == self.outcome.port);
        let rate = Rate(bottleneck.and_then(|port| port.rate_bps).unwrap_or_default());
        Port { rate, packet_size: self.scenario.fabric().packet_size + HEADER }
    }

    /// Returns a figure of the most loaded port, at the end of each interval.
    pub fn over_time(&self, figure: impl Fn(&PortFigures) -> f64) -> Points {
        let at =
            self.outcome.ports.iter().position(|port| port.port == self.outcome.port).unwrap_or(0);
        self.outcome.series.iter().map(|it| (it.end_s, figure(&it.ports[at]))).collect()
    }

    pub fn queue(&self) -> Points {
        self.over_time(|port| port.queue_packets.mean)
    }

    pub fn goodput(&self, flow: usize) -> Points {
        self.outcome.series.iter().map(|it| (it.end_s, it.goodput_bps[flow] as f64)).collect()
    }

    /// Returns the values of the points that lie after the warm-up.
    pub fn after_warmup(&self, points: &[(f64, f64)]) -> Vec<f64> {
        let warmup = self.scenario.warmup.as_secs_f64();
        points.iter().filter(|(time, _)| *time > warmup).map(|(_, value)| *value).collect()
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
