//! One thread's part of a run, and the loop that hands each event to its switch, host or flow.

mod collectives;
mod ends;
mod flows;
mod hosts;
mod patterns;
mod prefetch;
mod starts;
mod switches;

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use anyhow::{Result, ensure};
use collectives::{Rank, Waited};
use flows::Source;
pub use flows::{Origin, Sink};
use foldhash::{HashMap, HashSet};
use quench_dataplane::Program;
use quench_policy::Plan;
use quench_results::{FlowReading, FlowTrace, FrameCounts, RoundTrips};
use quench_units::Time;
use starts::Streams;

use crate::event::{Event, Sequence};
use crate::event_queue::{Entry, EventQueue, NEVER};
use crate::host::Host;
use crate::ideal::Ideal;
use crate::ledger::Logged;
use crate::links::Endpoint;
use crate::reception::Rejection;
use crate::setup::Setup;
use crate::switch::SwitchNode;
use crate::threads::Member;

/// This many events at one instant mean that some flow's round trip takes no time.
const MAX_SIMULTANEOUS_EVENTS: u32 = 10_000_000;
/// The threads stop to have their logs read once one has this many records.
const MAX_LOGGED: usize = 1 << 15;

pub struct World<'a> {
    setup: &'a Setup<'a>,
    plan: Arc<Plan>,
    /// See [`Flow::queueing`](crate::transport::Flow::queueing).
    queueing: (Time, bool),
    pub now: Time,
    events: EventQueue<Event>,
    /// Scratch space for the regions of a window.
    due_regions: Vec<u32>,
    pub switches: Nodes<SwitchNode>,
    pub hosts: Nodes<Host>,
    /// The ends of the links that have failed.
    pub cut: HashSet<Endpoint>,
    /// The halves of the flows under way, by flow id.
    sources: HashMap<u32, Box<Source>>,
    sinks: HashMap<u32, Box<Sink>>,
    pub streams: Streams<'a>,
    ideal: Ideal<'a>,
    /// How many flows have begun between each pair of hosts, if the scenario's output needs that.
    serials: HashMap<[u32; 2], u16>,
    /// How many flows have finished of those that each wait is for.
    finished: Vec<u32>,
    /// The state of each rank, by its job and its number.
    ranks: HashMap<[u32; 2], Rank>,
    /// How long the packets of a job have waited at the port at a position.
    pub waited: HashMap<(usize, u32), Waited>,
    /// What this thread's hosts have seen of each flow that the scenario lists.
    pub listed: Vec<FlowReading>,
    pub traces: Vec<FlowTrace>,
    /// The range of the round trips of all flows so far.
    pub round_trips: Option<RoundTrips>,
    /// Counts the frames that hosts have sent and received, and those that reached no peer.
    pub frames: FrameCounts,
    /// Why hosts have rejected frames that a user's program had changed.
    pub rejected: HashSet<Rejection>,
    pub log: Vec<Logged>,
}

/// The hosts or the switches of a fabric, of which a thread has only its own.
pub struct Nodes<T>(Vec<Option<Box<T>>>);

impl<T> Nodes<T> {
    fn get(&self, at: usize) -> Option<&T> {
        self.0[at].as_deref()
    }

    pub fn has(&self, at: u32) -> bool {
        self.0[at as usize].is_some()
    }
}

impl<T> Index<u32> for Nodes<T> {
    type Output = T;

    #[inline]
    fn index(&self, at: u32) -> &T {
        self.get(at as usize).expect("an event goes to the thread of its node")
    }
}

impl<T> IndexMut<u32> for Nodes<T> {
    #[inline]
    fn index_mut(&mut self, at: u32) -> &mut T {
        self.0[at as usize].as_mut().expect("an event goes to the thread of its node")
    }
}

impl<'a> World<'a> {
    pub fn new(
        setup: &'a Setup<'a>,
        thread: u16,
        programs: &[Arc<Program>],
        plan: Arc<Plan>,
    ) -> Result<Self> {
        let Setup { fabric, links, partition, .. } = setup;
        let is_own = |end| partition.thread(end) == thread;
        let hosts =
            fabric.hosts.iter().zip(&links.uplinks).enumerate().map(|(at, (host, link))| {
                let seed = setup.base_seed.rotate_left(32) ^ at as u64;
                let region = partition.region(Endpoint::Switch(link.switch, 0));
                is_own(Endpoint::Host(at as u32))
                    .then(|| Box::new(Host::new(host, *link, region, Sequence::of_node(at), seed)))
            });
        let switches = (0..fabric.switches.len()).map(|at| {
            let node = || Box::new(SwitchNode::new(setup, at, &programs[at]));
            is_own(Endpoint::Switch(at as u32, 0)).then(node)
        });
        let (queueing, now, cut, sources, sinks, serials, ranks, waited, round_trips, frames, log) =
            Default::default();
        let mut world = Self {
            setup,
            plan,
            queueing,
            now,
            events: EventQueue::new(&partition.threads, partition.thread_count, thread),
            due_regions: Vec::new(),
            switches: Nodes(switches.collect()),
            hosts: Nodes(hosts.collect()),
            cut,
            sources,
            sinks,
            streams: Streams::new(setup)?,
            ideal: Ideal::new(setup),
            serials,
            finished: vec![0; setup.waits.len()],
            ranks,
            waited,
            listed: vec![FlowReading::default(); setup.listed.len()],
            traces: setup.wanted.traces.iter().copied().map(FlowTrace::new).collect(),
            round_trips,
            frames,
            rejected: HashSet::default(),
            log,
        };
        world.schedule_flows();
        Ok(world)
    }

    /// Runs window after window. Gives true at `end`, and false if the threads stop before it.
    pub fn run_until(&mut self, end: Time, member: &mut Member<'_>) -> Result<bool> {
        let (lookahead, mut result) = (self.setup.partition.lookahead, Ok(()));
        while let Some(first) =
            member.meet(&mut self.events, result.is_err() || self.log.len() > MAX_LOGGED)
        {
            let start = first.min(self.streams.next_start());
            if start >= end {
                self.now = end;
                return Ok(true);
            }
            let window_end = self.events.begin_window(start, end, lookahead);
            result = self.schedule_arrivals(window_end).and_then(|()| self.run_window(window_end));
        }
        result.map(|()| false)
    }

    fn run_window(&mut self, end: Time) -> Result<()> {
        let mut regions = std::mem::take(&mut self.due_regions);
        self.events.list_due_regions(&mut regions);
        for (position, &region) in regions.iter().enumerate() {
            if regions.len() >= prefetch::MIN_REGIONS {
                self.prefetch(&regions[position + 1..]);
            }
            self.events.begin_region(region);
            let mut simultaneous = 0;
            while let Some(Entry { time, event, .. }) = self.events.pop() {
                simultaneous = if time == self.now { simultaneous + 1 } else { 0 };
                ensure!(
                    simultaneous < MAX_SIMULTANEOUS_EVENTS,
                    "time stands still at {time}, as a flow's path takes none; give its ports a `rate`"
                );
                self.now = time;
                self.handle(event)?;
            }
            let wake = match self.setup.partition.lone_nodes[region as usize] {
                Some(Endpoint::Switch(switch, _)) => self.catch_up(switch, end),
                Some(Endpoint::Host(_)) | None => None,
            };
            self.events.leave(wake.unwrap_or(NEVER));
        }
        self.due_regions = regions;
        Ok(())
    }

    #[inline(always)]
    fn handle(&mut self, event: Event) -> Result<()> {
        let now = self.now;
        match event {
            Event::Arrive(end, frame) if !self.cut.is_empty() && self.cut.contains(&end) => {
                self.frames.dropped += u64::from(frame.as_pause().is_none());
            }
            Event::Arrive(Endpoint::Switch(switch, port), frame) => {
                self.on_switch_arrival(switch, port, frame)
            }
            Event::Arrive(Endpoint::Host(host), frame) => self.on_host_arrival(host, frame)?,
            Event::React(host, notification) => {
                self.hosts[host].react(*notification, now)?;
                self.run_host(host)?;
            }
            Event::SwitchTimer(at)
                if self.switches[at].timer.as_mut().is_some_and(|it| it.fire(now)) =>
            {
                self.run_switch(at)
            }
            Event::HostTimer(at) if self.hosts[at].timer.fire(now) => self.run_host(at)?,
            Event::SwitchTimer(_) | Event::HostTimer(_) => {}
            Event::SourceTimer(flow) => self.on_source_timer(flow)?,
            Event::SinkTimer(flow) => self.on_sink_timer(flow)?,
            Event::OpenSink(flow, sink) => _ = self.sinks.insert(flow, sink),
            Event::CloseSink(flow) => self.close_sink(flow),
            Event::Start(flow) => self.start(flow)?,
            Event::Stop(flow) => self.close_source(flow, None),
            Event::Finished(wait) => self.on_finished(wait),
            Event::BeginStep(job, rank) => self.begin_step([job, rank])?,
            Event::Step(flow, step) => self.step(flow, step)?,
            Event::ToggleBurst(flow) => self.toggle_burst(flow)?,
            Event::Workload(flow) => self.start_workload_flow(&flow)?,
        }
        Ok(())
    }

    /// Does `work` for a node between two windows.
    fn at_node<T>(&mut self, node: Endpoint, work: impl FnOnce(&mut Self) -> T) -> T {
        self.events.enter(self.setup.partition.region(node));
        let result = work(self);
        let wake = match node {
            Endpoint::Switch(at, _) => self.switches[at].switch.next_departure(),
            Endpoint::Host(_) => None,
        };
        self.events.leave(wake.unwrap_or(NEVER));
        result
    }
}
