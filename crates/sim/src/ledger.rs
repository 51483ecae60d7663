//! Puts together what the threads have logged, in an order that does not depend on their number.

use foldhash::HashMap;
use quench_congestion::pfc::PauseFrame;
use quench_results::{Completion, Completions, FlowDetails, PathCost};
use quench_units::{Bytes, Time};

use crate::links::LinkEnd;
use crate::segmentation::Segmentation;
use crate::setup::Setup;
use crate::transport::Losses;
use crate::world::Origin;
use crate::{Observer, ideal};

/// The `workload` of the flows that the scenario lists.
const LISTED: &str = "traffic";

/// What has happened at a time and at a node, which is a host or else a switch after all hosts.
pub type Logged = (Time, u32, Record);

pub enum Record {
    /// A frame's port, its first bytes and its length.
    Frame(u32, Box<[u8]>, Bytes),
    Pause(LinkEnd, PauseFrame),
    Sent(Bytes),
    /// A frame of a listed flow has left a switch, through the port at a position.
    Hop {
        flow: u32,
        switch: u32,
        port: u32,
    },
    /// A half of a flow with a size has ended.
    Source(u32, SourceReport),
    Sink(u32, Box<SinkReport>),
    /// A NIC's flow has ended unfinished, after sending so many packets again.
    Retransmissions(u64),
    /// A rank of a job has all the data of a repeat.
    Repeat {
        job: u32,
        repeat: u32,
    },
}

#[derive(Clone, Copy)]
pub struct SourceReport {
    pub losses: Losses,
    /// When it had nothing left to do, unless it was stopped before that.
    pub done: Option<Time>,
}

pub struct SinkReport {
    pub origin: Origin,
    pub segments: Segmentation,
    pub path: PathCost,
    /// The delay of the links that the data has crossed, and when its last byte arrived.
    pub delay: Option<Time>,
    pub finished: Option<Time>,
    pub received: Bytes,
    pub is_acknowledged: bool,
}

pub struct Ledger<'a> {
    setup: &'a Setup<'a>,
    /// The reports of the flows whose other half has not ended yet.
    sources: HashMap<u32, SourceReport>,
    sinks: HashMap<u32, Box<SinkReport>>,
    /// The switch and the port of each hop of each listed flow.
    pub hops: Vec<Vec<(u32, u32)>>,
    pub completions: Completions,
    /// For each repeat of each job, how many ranks have finished it, and when the last of them did.
    pub repeats: Vec<Vec<(usize, Time)>>,
    /// The flows that have sent all their data without acknowledgments, and have not finished.
    pub cut_short: u64,
    /// What the unfinished flows of NICs have sent again.
    pub repeated_in_nics: u64,
}

impl<'a> Ledger<'a> {
    pub fn new(setup: &'a Setup<'a>) -> Self {
        let (sources, sinks, cut_short, repeated_in_nics) = Default::default();
        Self {
            setup,
            sources,
            sinks,
            hops: vec![Vec::new(); setup.listed.len()],
            completions: Completions::new(setup.scenario.size_bins.as_deref()),
            repeats: vec![Vec::new(); setup.jobs.len()],
            cut_short,
            repeated_in_nics,
        }
    }

    /// Takes all that has been logged up to some time. Each node's records must be in their order.
    pub fn add(&mut self, mut log: Vec<Logged>, observer: &mut dyn Observer) {
        log.sort_by_key(|(time, node, _)| (*time, *node));
        for (now, _, record) in log {
            match record {
                Record::Frame(port, start, length) => {
                    observer.frame(port as usize, now, &start, length)
                }
                Record::Pause(at, frame) => observer.pause(at, now, frame),
                Record::Sent(length) => observer.sent(now, length),
                Record::Hop { flow, switch, port } => {
                    let hops = &mut self.hops[flow as usize];
                    if !hops.contains(&(switch, port)) {
                        hops.retain(|(known, _)| *known != switch);
                        hops.push((switch, port));
                    }
                }
                Record::Source(id, source) => match self.sinks.remove(&id) {
                    Some(sink) => self.complete(id, source, &sink, observer),
                    None => _ = self.sources.insert(id, source),
                },
                Record::Sink(id, sink) => match self.sources.remove(&id) {
                    Some(source) => self.complete(id, source, &sink, observer),
                    None => _ = self.sinks.insert(id, sink),
                },
                Record::Retransmissions(count) => self.repeated_in_nics += count,
                Record::Repeat { job, repeat } => {
                    let (ranks, last) =
                        quench_dataplane::grow_to(&mut self.repeats[job as usize], repeat as usize);
                    (*ranks, *last) = (*ranks + 1, now);
                }
            }
        }
    }

    fn complete(
        &mut self,
        id: u32,
        source: SourceReport,
        sink: &SinkReport,
        observer: &mut dyn Observer,
    ) {
        let (SourceReport { losses, done }, Setup { scenario, fabric, .. }) = (source, self.setup);
        let SinkReport { origin, segments, path, .. } = *sink;
        let (Origin { hosts, start, workload, serial, port }, size) =
            (origin, segments.size.unwrap_or_default());
        let [from, to] = hosts.map(|host| &*fabric.hosts[host as usize].name);
        let ideal_s =
            ideal::time(PathCost { delay: sink.delay.unwrap_or(path.delay), ..path }, &segments);
        let completion_s = sink.finished.map(|end| (end - start).as_secs_f64());
        // Rounding to nanoseconds can put a flow just ahead of the ideal.
        let slowdown = completion_s.map(|time| (time / ideal_s).max(1.0));
        let acknowledged = done.filter(|_| sink.is_acknowledged);
        observer.completion(&Completion {
            from,
            to,
            bytes: size.0,
            start_s: start.as_secs_f64(),
            completion_s,
            slowdown,
            workload: workload.map_or(LISTED, |at| &scenario.workloads[at as usize].name),
            ideal_s,
            timeouts: losses.timeouts,
            retransmissions: losses.retransmissions,
            delivered_bytes: sink.received.0,
            flow: id,
            details: FlowDetails {
                hosts,
                serial,
                port,
                start,
                acknowledged,
                segment: segments.full,
                path,
            },
        });
        if start >= scenario.warmup {
            self.completions.add(size.0, completion_s.zip(slowdown));
        }
        if sink.finished.is_none() {
            self.cut_short += u64::from(!sink.is_acknowledged && done.is_some());
        }
    }
}
