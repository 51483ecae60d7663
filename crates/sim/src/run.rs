//! Runs one scenario, and records its outcome.

use std::num::NonZero;

use anyhow::Result;
use quench_congestion::pfc::PauseFrame;
use quench_results::{Completion, Outcome, Progress, Recording, snapshot_times};
use quench_scenario::Scenario;
use quench_units::{Bytes, Time};

use crate::setup::Setup;
use crate::simulation::Simulation;
use crate::{LinkEnd, rerouting};

/// The counters are read at most `MAX_INTERVALS` times, and less often if the series would then
/// pass `MAX_ROWS`.
const MAX_INTERVALS: u64 = 1000;
const MAX_ROWS: u64 = 500_000;
const MIN_INTERVALS: u64 = 20;

/// Without ports over time, they are read only for the progress: about this many ports in all, and at
/// least once in each quarter of the run.
const PROGRESS_ROWS: u64 = 1024;

/// What an observer wants of a run. Nothing here changes a result.
#[derive(Debug, Clone)]
pub struct Wanted {
    /// The number of threads. With `None`, a large fabric gets all cores.
    pub threads: Option<NonZero<usize>>,
    /// Whether the outcome's series must include the ports, which take most of a small run's memory.
    pub ports_over_time: bool,
    /// The numbers of the flows whose congestion control the outcome must trace.
    pub traces: Vec<u32>,
    /// The positions of the ports for which to call [`Observer::frame`].
    pub captures: Vec<usize>,
    /// Whether to call [`Observer::pause`] and [`Observer::sent`].
    pub pauses: bool,
    pub sent: bool,
}

impl Default for Wanted {
    fn default() -> Self {
        let (traces, captures, pauses, sent) = Default::default();
        Self {
            threads: Some(NonZero::<usize>::MIN),
            ports_over_time: true,
            traces,
            captures,
            pauses,
            sent,
        }
    }
}

impl Wanted {
    #[inline]
    pub(crate) fn looks_at_ports(&self) -> bool {
        self.pauses || !self.captures.is_empty()
    }
}

/// Follows a run as it goes, for progress, captures and files that are too large to keep in memory.
pub trait Observer {
    fn wanted(&self) -> Wanted {
        Wanted::default()
    }

    fn progress(&mut self, _progress: &Progress<'_>) {}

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

/// Gives how often the counters are read, if one reading has so many `rows`.
pub(crate) fn intervals(rows: u64) -> u64 {
    (MAX_ROWS / rows.max(1)).clamp(MIN_INTERVALS, MAX_INTERVALS)
}

/// Runs `scenario` to its end. The same `seed` always gives the same outcome.
pub fn run(scenario: &Scenario, seed: u64, observer: &mut dyn Observer) -> Result<Outcome> {
    let fabric = scenario.fabric();
    let (setup, reroutes) =
        (Setup::new(scenario, &fabric, seed, observer.wanted())?, rerouting::schedule(scenario));
    let mut simulation = Simulation::new(&setup, &reroutes)?;
    let mut recording = Recording::new(scenario, simulation.snapshot());
    let ports = fabric.ports().count() as u64;
    // Most recorded cells stay at 0, and have no row.
    let intervals =
        intervals(ports + (scenario.flows.len() + setup.programs.recorded_cells() / 4) as u64);
    let parts = 4 * (PROGRESS_ROWS / 4 / ports.max(1)).clamp(1, 25);
    let part = |time: Time| time.0 * parts / scenario.duration.0;
    // A deadlock that a watchdog ends, or a register that returns to 0, shows only in the readings before that.
    let reads_all = setup.wanted.ports_over_time
        || setup.programs.recorded_cells() != 0
        || fabric.switches.iter().any(|it| it.watchdog().drops_for.is_some());
    let (mut reroutes, mut read_at) = (reroutes.iter().peekable(), Time(0));
    for time in snapshot_times(scenario, Time(scenario.duration.0.div_ceil(intervals))) {
        while let Some((at, failed)) = reroutes.next_if(|(at, _)| *at < time) {
            simulation.run_until(*at, observer)?;
            simulation.route_round(failed)?;
        }
        if time != Time(0) {
            simulation.run_until(time, observer)?;
            if reads_all || time == scenario.warmup || part(time) != part(read_at) {
                observer.progress(&recording.add(time, simulation.snapshot(), &fabric));
                read_at = time;
            } else {
                recording.add_flows(time, simulation.flows());
            }
            if !setup.wanted.ports_over_time {
                recording.forget_ports();
            }
        }
        for change in scenario.changes.iter().filter(|change| change.at == time) {
            change.links().for_each(|(cable, works)| simulation.set_link(cable, works));
            change.policy.iter().try_for_each(|policy| simulation.apply(policy))?;
        }
    }
    Ok(Outcome { seed: Some(seed), ..simulation.finish(recording, observer)? })
}
