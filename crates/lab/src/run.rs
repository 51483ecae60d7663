//! One measured run: build, drive, read, remove.

use anyhow::{Context, Result};
use quench_api::v1::ReadCountersRequest;
use quench_congestion::units::{Rate, Time};
use quench_linux::clock;
use quench_policy::scenario::Paths;
use quench_policy::{Fabric, Scenario, Source, pipeline};

use crate::demand::Demand;
use crate::load::{CpuTime, Load};
use crate::outcome::{Interval, Outcome, PortFigures, jain};
use crate::recorder::{Snapshot, Window, bottleneck};
use crate::traffic::Traffic;
use crate::vigil::Vigil;
use crate::{Lab, Options, trace};

/// Reading counters takes a software switch some time, so it is not done more often than this.
const MIN_INTERVAL: Time = Time::from_millis(250);
const MAX_INTERVALS: u64 = 2000;

#[derive(Debug)]
pub enum Progress<'a> {
    Stage(&'static str),
    /// The time into the run, and the bottleneck over the last interval.
    Running(Time, &'a PortFigures),
}

/// A snapshot, and the signs of load at that time.
#[derive(Clone)]
struct Mark {
    snapshot: Snapshot,
    cpu: CpuTime,
    paused: Time,
    frames_sent: u64,
}

/// The ends of the measured window, and the whole run in intervals.
struct Recording {
    first: Mark,
    last: Mark,
    series: Vec<Interval>,
}

impl Recording {
    fn window(&self) -> Window<'_> {
        Window { from: &self.first.snapshot, to: &self.last.snapshot }
    }
}

pub async fn run(
    scenario: &Scenario,
    options: &Options,
    progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Outcome> {
    progress(Progress::Stage("measuring the switch's ceiling"));
    let ceiling = ceiling(scenario, options).await?;
    progress(Progress::Stage("building the lab"));
    let mut lab = Lab::up(scenario, options).await?;
    let recording = record(&mut lab, scenario, progress).await?;
    let tuples: Vec<_> = lab.traffic.iter().flat_map(Traffic::five_tuples).collect();
    let traced = trace::paths(&lab.network, &lab.fabric, &tuples).await?;
    drop(lab);

    let (fabric, window) = (scenario.fabric(), recording.window());
    let (ports, mut flows) = (window.ports(&fabric), window.flows(&scenario.flows));
    for (flow, path) in flows.iter_mut().zip(&traced) {
        flow.path =
            path.as_ref().map(|path| path.iter().map(|&at| ports[at].port.clone()).collect());
    }
    let (paths, doubt) = guess_the_rest(scenario, &fabric, traced);
    let worst = bottleneck(&ports);
    let long = (0..flows.len()).filter(|&at| scenario.flows[at].size.is_none());
    let crossing = long.filter(|&at| paths[at].contains(&worst));
    let rates: Vec<f64> = crossing.map(|at| flows[at].goodput_bps as f64).collect();
    let paused_s = (recording.last.paused - recording.first.paused).as_secs_f64();
    let load = Load {
        paused: paused_s / (scenario.duration - scenario.warmup).as_secs_f64(),
        demand: Demand::of(scenario, &paths),
        delivered: window.delivered(&fabric),
        ceiling,
        busy: recording.last.cpu.busy_since(&recording.first.cpu),
        frames: (
            recording.last.frames_sent - recording.first.frames_sent,
            window.frames_received(),
        ),
    };
    let symptom = load.symptom().map(|sign| format!("the CPU limited this run: {sign}"));
    let total = |count: fn(&PortFigures) -> u64| ports.iter().map(count).sum();
    Ok(Outcome {
        switch: options.switch,
        port: ports[worst].port.clone(),
        utilization: ports[worst].utilization,
        queue_packets: ports[worst].queue_packets,
        jain: jain(&rates),
        drops: total(|port| port.drops),
        marks: total(|port| port.marks),
        notifications: total(|port| port.notifications),
        flows,
        ports,
        cpu_limited: symptom.is_some(),
        ceiling_bps: ceiling.0,
        paused_s,
        warnings: scenario.warnings().into_iter().chain(doubt).chain(symptom).collect(),
        program_sha256: hex::encode(pipeline::program_hash()),
        series: recording.series,
    })
}

/// Gives the first shortest path to each flow that has none, and a warning if one is a long flow.
fn guess_the_rest(
    scenario: &Scenario,
    fabric: &Fabric,
    traced: Vec<Option<Vec<usize>>>,
) -> (Vec<Vec<usize>>, Option<String>) {
    let (links, mut unseen) = (Paths::new(fabric), 0);
    let paths = scenario.flows.iter().zip(traced).map(|(flow, path)| {
        unseen += usize::from(path.is_none() && flow.size.is_none());
        path.or_else(|| links.shortest(&flow.from, &flow.to)).unwrap_or_default()
    });
    let paths = paths.collect();
    let doubt = format!(
        "{unseen} of the long flows sent too little to show their path, so `jain` takes the first \
         shortest one"
    );
    (paths, (unseen != 0).then_some(doubt))
}

/// What one TCP flow carries through one switch, with no limit on any link.
async fn ceiling(scenario: &Scenario, options: &Options) -> Result<Rate> {
    let delayed = scenario.topology.delays().iter().any(|delay| delay.0 != 0);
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
    Ok(record(&mut lab, &probe, &mut |_| {}).await?.window().delivered(&lab.fabric))
}

/// When to read the counters: at even intervals, and at each time that the scenario names.
fn schedule(scenario: &Scenario) -> Vec<Time> {
    let step = MIN_INTERVAL.max(Time(scenario.duration.0 / MAX_INTERVALS));
    let changes = scenario.changes.iter().map(|change| change.at);
    let mut times: Vec<_> = changes.chain([Time(0), scenario.warmup, scenario.duration]).collect();
    let apart = |time: &Time| times.iter().all(|fixed| fixed.0.abs_diff(time.0) >= step.0 / 2);
    let regular: Vec<_> =
        (0..scenario.duration.0).step_by(step.0 as usize).map(Time).filter(apart).collect();
    times.extend(regular);
    times.sort_unstable();
    times.dedup();
    times
}

async fn mark(lab: &mut Lab) -> Result<Mark> {
    lab.daemons.check()?;
    let (mut flows, mut time) = (Vec::new(), Time(0));
    if let Some(traffic) = &lab.traffic {
        (flows, time) = (traffic.read()?, clock::now() - traffic.started);
    }
    let (cpu, frames_sent) = (CpuTime::now(), lab.network.frames_sent()?);
    let switches = lab.client.read_counters(ReadCountersRequest {}).await;
    lab.daemons.check()?;
    Ok(Mark {
        snapshot: Snapshot { time, flows, switches: switches?.into_inner().switches },
        cpu,
        paused: lab.network.paused(),
        frames_sent,
    })
}

async fn record(
    lab: &mut Lab,
    scenario: &Scenario,
    progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Recording> {
    let mut last = mark(lab).await?;
    last.snapshot.flows.resize_with(scenario.flows.len(), Default::default);
    let before = clock::now();
    lab.start_traffic(scenario)?;
    let started = lab.traffic.as_ref().context("the traffic did not start")?.started;
    // Nothing was sent between the first reading and the start.
    last.snapshot.switches.iter_mut().for_each(|switch| switch.time_ns += (started - before).0);

    let (mut first, mut series) = (last.clone(), Vec::new());
    let (cpu, mut vigil) = (last.cpu, None);
    for time in schedule(scenario) {
        tokio::time::sleep((started + time - clock::now()).into()).await;
        if time != Time(0) {
            let next = mark(lab).await?;
            let interval =
                Window { from: &last.snapshot, to: &next.snapshot }.interval(&lab.fabric);
            progress(Progress::Running(time, &interval.ports[bottleneck(&interval.ports)]));
            series.push(interval);
            vigil = vigil.or_else(|| Vigil::if_needed(&cpu, &next.cpu));
            last = next;
        }
        if time == scenario.warmup {
            first = last.clone();
        }
        for change in scenario.changes.iter().filter(|change| change.at == time) {
            lab.apply(&change.policy).await?;
        }
    }
    Ok(Recording { first, last, series })
}
