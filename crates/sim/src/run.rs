//! Runs one scenario, and records its outcome.

use anyhow::Result;
use quench_congestion::pfc::PauseFrame;
use quench_results::{Completion, Outcome, Progress, Recording, snapshot_times};
use quench_scenario::Scenario;
use quench_units::{Bytes, Time};

use crate::world::World;
use crate::{LinkEnd, rerouting};

/// The counters are read at most `MAX_INTERVALS` times, and less often if the series would then
/// pass `MAX_ROWS`.
const MAX_INTERVALS: u64 = 1000;
const MAX_ROWS: u64 = 500_000;
const MIN_INTERVALS: u64 = 20;

/// Follows a run as it goes, for progress, captures and files that are too large to keep in memory.
pub trait Observer {
    /// Whether the outcome's series must include the ports, which take most of a small run's memory.
    fn wants_ports_over_time(&self) -> bool {
        true
    }

    fn progress(&mut self, _progress: &Progress<'_>) {}

    /// The numbers of the flows whose congestion control the outcome must trace.
    fn traced_flows(&self) -> &[u32] {
        &[]
    }

    /// A pause frame has arrived.
    fn pause(&mut self, _at: LinkEnd, _now: Time, _frame: PauseFrame) {}

    /// A flow with a size has ended, in the warm-up or after it, or the run has ended without it.
    fn completion(&mut self, _completion: &Completion<'_>) {}

    /// A host begins to send a frame of data.
    fn sent(&mut self, _now: Time, _length: Bytes) {}

    /// A frame has arrived at the port at this position in the fabric, or begins to leave it. `start`
    /// is its first bytes.
    fn frame(&mut self, _port: usize, _now: Time, _start: &[u8], _length: Bytes) {}
}

impl Observer for () {}

/// Runs `scenario` to its end. The same `seed` always gives the same outcome.
pub fn run(scenario: &Scenario, seed: u64, observer: &mut dyn Observer) -> Result<Outcome> {
    let fabric = scenario.fabric();
    let mut world = World::new(scenario, &fabric, seed, observer)?;
    let mut recording = Recording::new(scenario, world.snapshot()?);
    let rows = (fabric.ports().count() + scenario.flows.len()) as u64;
    let intervals = (MAX_ROWS / rows.max(1)).clamp(MIN_INTERVALS, MAX_INTERVALS);
    let mut reroutes = rerouting::schedule(scenario).into_iter().peekable();
    for time in snapshot_times(scenario, Time(scenario.duration.0.div_ceil(intervals))) {
        while let Some((at, failed)) = reroutes.next_if(|(at, _)| *at < time) {
            world.run_until(at)?;
            world.route_round(&failed)?;
        }
        if time != Time(0) {
            world.run_until(time)?;
            world.observer.progress(&recording.add(time, world.snapshot()?, &fabric));
            if !world.observer.wants_ports_over_time() {
                recording.forget_ports();
            }
        }
        for change in scenario.changes.iter().filter(|change| change.at == time) {
            change.links().for_each(|(cable, works)| world.set_link(cable, works));
            change.policy.iter().try_for_each(|policy| world.apply(policy))?;
        }
    }
    let (frames, rtt_s) = (world.frames(), world.round_trips);
    let warnings = world.warnings()?;
    let (paths, completions, traces) = world.finish();
    let mut outcome = recording.finish("embedded", scenario, &paths);
    outcome.warnings.extend(warnings);
    paths.iter().enumerate().for_each(|(flow, path)| outcome.set_path(flow, path));
    outcome.set_completions(completions);
    Ok(Outcome { rtt_s, seed: Some(seed), frames: Some(frames), traces, ..outcome })
}
