//! One measured run, which builds a lab, drives its traffic, reads its counters and removes it.

use anyhow::{Context, Result};
use quench_api::v1::ReadCountersRequest;
use quench_fabric::{Fabric, Paths};
use quench_linux::clock;
use quench_programs::Programs;
use quench_results::{Outcome, Progress, Recording, RoundTrips, Snapshot, snapshot_times};
use quench_scenario::Scenario;
use quench_targets::v1model::{DEPTHS, RECEIVED, SENT};
use quench_units::{Rate, Time};
use quench_yaml::Source;

use crate::cpu::CpuTime;
use crate::idle_spinner::IdleSpinner;
use crate::offered_load::OfferedLoad;
use crate::overload::LoadSummary;
use crate::traffic::Traffic;
use crate::{Lab, Options, path_trace};

/// Reading counters takes a software switch some time, so it is not done more often than this.
const MIN_INTERVAL: Time = Time::from_millis(250);
const MAX_INTERVALS: u64 = 2000;
/// A change of policy that takes longer than this gets a warning.
const MAX_CHANGE_DELAY: Time = Time::from_millis(1500);

/// The counters that show whether the CPU is the limit, at one time.
#[derive(Clone, Copy)]
struct LoadSample {
    cpu: CpuTime,
    paused: Time,
    frames_sent: u64,
}

/// What [`record`] has measured.
struct Record {
    recording: Recording,
    /// The samples from the start and the end of the measured window.
    load: [LoadSample; 2],
    warnings: Vec<String>,
}

pub async fn run(
    scenario: &Scenario,
    options: &Options,
    progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Outcome> {
    options.switch.check(scenario)?;
    let programs = Programs::load(scenario)?;
    progress(Progress::Stage("measuring the switch's ceiling"));
    let ceiling = measure_ceiling(scenario, options).await?;
    progress(Progress::Stage("building the lab"));
    let mut lab = Lab::up(scenario, options).await?;
    let Record { recording, load: [first, last], warnings } =
        record(&mut lab, scenario, progress).await?;
    let tuples: Vec<_> = lab.traffic.iter().flat_map(Traffic::five_tuples).collect();
    let traced = path_trace::trace_paths(&lab.network, &lab.fabric, &tuples).await?;
    drop(lab);

    let (fabric, window) = (scenario.fabric(), recording.window());
    let (paths, path_warning) = fill_in_untraced_paths(scenario, &fabric, &traced);
    let paused_s = (last.paused - first.paused).as_secs_f64();
    let load = LoadSummary {
        paused: paused_s / (scenario.duration - scenario.warmup).as_secs_f64(),
        offered: OfferedLoad::new(scenario, &paths),
        delivered: window.delivered(&fabric),
        ceiling,
        busy: last.cpu.busy_since(&first.cpu),
        frames: (last.frames_sent - first.frames_sent, window.frames_received()),
    };
    let missing = missing_counters(&programs);
    // That verdict rests on the switches' counts.
    let cpu_limit_reason = load
        .cpu_limit_reason()
        .filter(|_| missing.is_none())
        .map(|reason| format!("the CPU limited this run: {reason}"));
    let mut outcome = recording.finish(options.switch.name(), scenario, &paths);
    for (flow, path) in traced.iter().enumerate() {
        path.iter().for_each(|path| outcome.set_path(flow, path));
    }
    add_round_trips(&mut outcome, &fabric, &paths);
    let cpu_limited = cpu_limit_reason.is_some();
    outcome.warnings.extend(warnings.into_iter().chain(path_warning).chain(cpu_limit_reason));
    outcome.warnings.extend(programs.warnings.into_iter().chain(missing));
    Ok(Outcome { cpu_limited, ceiling_bps: Some(ceiling.0), paused_s, ..outcome })
}

/// Warns if a user's program lacks a counter from which the lab takes its figures.
fn missing_counters(programs: &Programs) -> Option<String> {
    let needed = [
        (RECEIVED, "QuenchReceived"),
        (SENT, "QuenchSent"),
        (DEPTHS, "QuenchQueueEntry and QuenchQueueExit"),
    ];
    let missing = needed
        .into_iter()
        .filter(|(counter, _)| programs.compiled.iter().any(|it| !it.has_counter(counter)));
    let controls = Vec::from_iter(missing.map(|(_, control)| control)).join(", ");
    (!controls.is_empty()).then(|| {
        format!("the lab's figures of ports are 0 where a program does not count them; apply {controls} of <quench/telemetry.p4>")
    })
}

/// Sets each flow's round trip. It assumes that the way back has the same delay as the path.
fn add_round_trips(outcome: &mut Outcome, fabric: &Fabric, paths: &[Vec<usize>]) {
    let host_delays = fabric.host_delays();
    let port_delays =
        Vec::from_iter(fabric.ports().map(|(_, port)| port.delay.unwrap_or_default()));
    for (flow, path) in outcome.flows.iter_mut().zip(paths) {
        let first = host_delays.get(&*flow.from).copied().unwrap_or_default();
        let one_way = path.iter().fold(first, |sum, &port| sum + port_delays[port]);
        let rtt = one_way + one_way;
        flow.rtt_s = Some(rtt.as_secs_f64());
        outcome.rtt_s = Some(RoundTrips::including(outcome.rtt_s, rtt));
    }
}

/// Gives the first shortest path to each flow that was not traced. Also returns a warning if any of
/// them is a long flow.
fn fill_in_untraced_paths(
    scenario: &Scenario,
    fabric: &Fabric,
    traced: &[Option<Vec<usize>>],
) -> (Vec<Vec<usize>>, Option<String>) {
    let (links, mut untraced) = (Paths::new(fabric), 0);
    let paths = scenario.flows.iter().zip(traced).map(|(flow, path)| {
        untraced += usize::from(path.is_none() && flow.size.is_none());
        path.clone().or_else(|| links.shortest(&flow.from, &flow.to)).unwrap_or_default()
    });
    let paths = paths.collect();
    let path_warning = format!(
        "{untraced} of the long flows sent too little to show their path, so `jain` takes the first \
         shortest one"
    );
    (paths, (untraced != 0).then_some(path_warning))
}

/// Measures what one TCP flow can carry through one switch on this machine, with no limit on any
/// link.
async fn measure_ceiling(scenario: &Scenario, options: &Options) -> Result<Rate> {
    let delayed = scenario.fabric().ports().any(|(_, port)| port.delay > Some(Time(0)));
    let text = format!(
        "version: 1
topology: {{kind: star, senders: 1, rate: 1000 Gb/s, buffer: 1000 pkt, rtt: {} us, packet_size: {}}}
traffic: [{{kind: tcp, from: senders, to: receiver}}]
duration: 500 ms
warmup: 100 ms",
        if delayed { 100 } else { 0 },
        scenario.fabric().packet_size,
    );
    let probe = Scenario::parse(&Source::new("probe", &text), &|name| Ok(Source::new(name, "")))?;
    let mut lab = Lab::up(&probe, options).await?;
    Ok(record(&mut lab, &probe, &mut |_| {}).await?.recording.window().delivered(&lab.fabric))
}

async fn take_readings(lab: &mut Lab) -> Result<(Snapshot, LoadSample)> {
    lab.daemons.check()?;
    let (mut flows, mut time) = (Vec::new(), Time(0));
    if let Some(traffic) = &lab.traffic {
        (flows, time) = (traffic.read()?, clock::now() - traffic.started());
    }
    let (cpu, frames_sent) = (CpuTime::now(), lab.network.frames_sent()?);
    let switches = lab.client.read_counters(ReadCountersRequest {}).await;
    lab.daemons.check()?;
    let mut cells = Vec::new();
    for program in &mut lab.own_programs {
        cells.extend(program.read().await?);
    }
    let snapshot = Snapshot { time, flows, switches: switches?.into_inner().switches, cells };
    Ok((snapshot, LoadSample { cpu, paused: lab.network.paused(), frames_sent }))
}

/// Runs the scenario's traffic and its changes.
async fn record(
    lab: &mut Lab,
    scenario: &Scenario,
    progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Record> {
    let (mut snapshot, start) = take_readings(lab).await?;
    snapshot.flows.resize_with(scenario.flows.len(), Default::default);
    let before = clock::now();
    lab.start_traffic(scenario)?;
    let started = lab.traffic.as_ref().context("the traffic did not start")?.started();
    // Nothing was sent between the first reading and the start.
    snapshot.switches.iter_mut().for_each(|switch| switch.time_ns += (started - before).0);

    let mut recording = Recording::new(scenario, snapshot);
    let (mut first, mut last, mut spinner) = (start, start, None);
    let mut warnings = Vec::new();
    for time in
        snapshot_times(scenario, MIN_INTERVAL.max(Time(scenario.duration.0 / MAX_INTERVALS)))
    {
        tokio::time::sleep((started + time - clock::now()).into()).await;
        if time != Time(0) {
            (snapshot, last) = take_readings(lab).await?;
            progress(recording.add(time, snapshot, &lab.fabric));
            spinner = spinner.or_else(|| IdleSpinner::if_needed(&start.cpu, &last.cpu));
        }
        if time == scenario.warmup {
            first = last;
        }
        for change in scenario.changes.iter().filter(|change| change.at == time) {
            change.links().try_for_each(|(cable, works)| lab.network.set_link(cable, works))?;
            if let Some(policy) = &change.policy {
                lab.apply(policy).await?;
                let delay = clock::now() - (started + time);
                if delay > MAX_CHANGE_DELAY {
                    warnings.push(format!(
                        "the policy at {time} came into force {:.1} s late, and nothing was read \
                         meanwhile; run it again on a less busy machine",
                        delay.as_secs_f64()
                    ));
                }
            }
        }
    }
    Ok(Record { recording, load: [first, last], warnings })
}
