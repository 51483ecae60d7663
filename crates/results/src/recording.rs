//! Collects the snapshots of one run, and turns them into its outcome.

use std::collections::BTreeSet;
use std::sync::Arc;

use quench_fabric::Fabric;
use quench_messages::deadlock::Deadlock;
use quench_scenario::Scenario;
use quench_targets::v1model;
use quench_units::Time;
use sha2::{Digest, Sha256};

use crate::fairness::{Fairness, jain};
use crate::outcome::{Interval, Outcome, PortFigures};
use crate::window::{FlowReading, Snapshot, Window};
use crate::{lossless, warnings};

/// What a runner reports while it works, for a progress bar.
#[derive(Debug)]
pub enum Progress<'a> {
    Stage(&'static str),
    /// The time since the run began, and the most loaded port in the last interval.
    Running(Time, &'a PortFigures),
}

/// A run in progress. Pass each scheduled snapshot to [`add`](Self::add), and then call
/// [`finish`](Self::finish).
pub struct Recording {
    warmup: Time,
    warmup_drops: u64,
    /// The start of the measured window, which is the end of the warm-up.
    first: Snapshot,
    last: Snapshot,
    series: Vec<Interval>,
    /// The deadlocks that any snapshot has shown.
    deadlocks: Vec<Deadlock>,
    /// The recorded counters and registers that any snapshot has shown a cell of.
    used_arrays: BTreeSet<Arc<str>>,
}

/// Returns the times at which to take snapshots: every `step`, and at each time that the scenario
/// names.
pub fn snapshot_times(scenario: &Scenario, step: Time) -> Vec<Time> {
    let changes = scenario.changes.iter().map(|change| change.at);
    let mut times: Vec<_> = changes.chain([Time(0), scenario.warmup, scenario.duration]).collect();
    let is_apart = |time: &Time| times.iter().all(|fixed| fixed.0.abs_diff(time.0) >= step.0 / 2);
    let regular: Vec<_> =
        (0..scenario.duration.0).step_by(step.0 as usize).map(Time).filter(is_apart).collect();
    times.extend(regular);
    times.sort_unstable();
    times.dedup();
    times
}

/// Hashes the user's own programs with their P4Info if there are any, and else Quench's.
fn program_hash(scenario: &Scenario) -> [u8; 32] {
    let files = scenario.programs.iter().flat_map(|it| [&it.bmv2_json, &it.p4info]);
    match scenario.programs.is_empty() {
        true => v1model::program_hash(),
        false => files
            .fold(Sha256::new(), |hash, file| hash.chain_update(file.source.text()))
            .finalize()
            .into(),
    }
}

/// Returns the index of the most loaded port. The first one wins a tie.
fn bottleneck(ports: &[PortFigures]) -> usize {
    (0..ports.len()).min_by(|&a, &b| ports[b].compare_load(&ports[a])).unwrap_or(0)
}

impl Recording {
    pub fn new(scenario: &Scenario, start: Snapshot) -> Self {
        let (warmup, first) = (scenario.warmup, start.clone());
        Self {
            warmup,
            warmup_drops: 0,
            first,
            last: start,
            series: Vec::new(),
            deadlocks: Vec::new(),
            used_arrays: BTreeSet::new(),
        }
    }

    /// Adds the snapshot that was due at `time` in the [`snapshot_times`].
    pub fn add(&mut self, time: Time, next: Snapshot, fabric: &Fabric) -> Progress<'_> {
        self.series.push(Window { from: &self.last, to: &next }.interval(fabric));
        if time == self.warmup {
            self.warmup_drops = Window { from: &self.first, to: &next }.drops();
            self.first = next.clone();
        }
        let mut found = next.deadlocks(fabric);
        found.retain(|deadlock| !self.deadlocks.contains(deadlock));
        self.deadlocks.extend(found);
        self.used_arrays.extend(next.cells.iter().map(|cell| cell.name.clone()));
        self.last = next;
        let ports = &self.series[self.series.len() - 1].ports;
        Progress::Running(time, &ports[bottleneck(ports)])
    }

    /// Adds a snapshot of only the flows, which is much quicker to take. The one at the end of the
    /// warm-up and the last one must be whole.
    pub fn add_flows(&mut self, time: Time, flows: Vec<FlowReading>) {
        let next = Snapshot { time, flows, switches: Vec::new(), cells: Vec::new() };
        self.series.push(Window { from: &self.last, to: &next }.interval_of_flows());
        (self.last.time, self.last.flows) = (time, next.flows);
    }

    /// Frees the ports' figures and the cells of the newest interval, which only plots and CSV files need.
    pub fn forget_ports(&mut self) {
        self.series
            .last_mut()
            .into_iter()
            .for_each(|interval| (interval.ports, interval.cells) = Default::default());
    }

    /// Returns the measured part of the run so far.
    pub fn window(&self) -> Window<'_> {
        Window { from: &self.first, to: &self.last }
    }

    /// Leaves out the cycles of pauses that have ended without the watchdog.
    fn lasting_deadlocks(&self, fabric: &Fabric) -> Vec<Deadlock> {
        let counters = self.last.switches.iter().flat_map(|switch| &switch.ports);
        let watched = fabric.ports().zip(counters).filter(|((switch, _), port)| {
            switch.watchdog().drops_for.is_some()
                && port.pfc.as_ref().is_some_and(|it| it.watchdog_events != 0)
        });
        let watched =
            Vec::from_iter(watched.map(|((switch, port), _)| switch.port_id(port).to_string()));
        let ended =
            self.deadlocks.iter().filter(|it| it.ports.iter().any(|port| watched.contains(port)));
        let mut all = self.last.deadlocks(fabric);
        all.extend(Vec::from_iter(ended.filter(|it| !all.contains(it)).cloned()));
        all
    }

    /// `paths` holds the egress ports of each flow, as indexes into the fabric's ports.
    pub fn finish(mut self, switch: &str, scenario: &Scenario, paths: &[Vec<usize>]) -> Outcome {
        let (window, fabric) = (self.window(), scenario.fabric());
        let (ports, flows) = (window.ports(&fabric), window.flows(&scenario.flows));
        let (buffers, deadlocks) = (window.buffers(&fabric), self.lasting_deadlocks(&fabric));
        let mut warnings = scenario.warnings();
        warnings.extend(warnings::of_flows(scenario, &window));
        warnings
            .extend(deadlocks.iter().map(ToString::to_string).chain(lossless::warnings(&ports)));
        let unused = scenario
            .programs
            .iter()
            .flat_map(|it| &it.record)
            .filter(|it| !self.used_arrays.iter().any(|name| name.ends_with(&it.name)));
        warnings.extend(unused.map(|it| {
            format!(
                "the recorded cells of {} were 0 at every reading, so the result has none",
                it.name
            )
        }));
        let busiest = bottleneck(&ports);
        let is_long =
            |at: &usize| scenario.flows[*at].size.is_none() && paths[*at].contains(&busiest);
        let long_flows = Vec::from_iter((0..flows.len()).filter(is_long));
        let staying =
            long_flows.iter().filter(|&&at| scenario.flows[at].stays_until(scenario.duration));
        let rates: Vec<f64> = staying.map(|&at| flows[at].goodput_bps as f64).collect();
        let fairness = Fairness::new(scenario, &self.series, &long_flows);
        for (interval, jain) in self.series.iter_mut().zip(fairness.over_time()) {
            interval.jain = jain;
        }
        let total = |count: fn(&PortFigures) -> u64| ports.iter().map(count).sum();
        Outcome {
            switch: switch.into(),
            port: ports[busiest].port.clone(),
            utilization: ports[busiest].utilization,
            queue_packets: ports[busiest].queue_packets,
            jain: jain(&rates),
            convergence_s: fairness.convergence(),
            rtt_s: None,
            drops: total(|port| port.drops),
            warmup_drops: Some(self.warmup_drops),
            protection_drops: total(|port| port.protection_drops),
            marks: total(|port| port.marks),
            notifications: total(|port| port.notifications),
            pauses: buffers.iter().map(|switch| switch.pauses).sum(),
            pause_time_s: ports
                .iter()
                .flat_map(|port| &port.pfc)
                .fold(0.0, |sum, it| sum + it.pausing_s),
            buffers,
            deadlocks,
            flows,
            ports,
            cpu_limited: false,
            ceiling_bps: None,
            paused_s: 0.0,
            seed: None,
            frames: None,
            completions: None,
            all_completions: None,
            collectives: Vec::new(),
            cells: self.last.cells,
            distributions: None,
            traces: Vec::new(),
            warnings,
            program_sha256: hex::encode(program_hash(scenario)),
            series: self.series,
        }
    }
}
