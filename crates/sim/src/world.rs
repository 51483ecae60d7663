//! The state of a run, and the loop that hands each event to its switch, host or flow.

mod ends;
mod flows;
mod patterns;
mod starts;
mod warnings;

use anyhow::{Result, ensure};
use flows::{Listed, Sink, Source};
use foldhash::HashMap;
use quench_congestion::sender::Sender;
use quench_congestion::telemetry::Telemetry;
use quench_fabric::{Fabric, LinkId};
use quench_limiter::config::Config;
use quench_policy::plan::SwitchPlan;
use quench_policy::{Plan, Policy};
use quench_results::{Completions, FlowTrace, FrameCounts, RoundTrips, Snapshot};
use quench_scenario::{Cable, Scenario};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::Observer;
use crate::arrivals::Stream;
use crate::event::{Event, Sequence};
use crate::event_queue::EventQueue;
use crate::host::Host;
use crate::ideal::Ideal;
use crate::network::{Endpoint, LinkEnd, Network, Transmission};
use crate::wire::{Frame, Tag};

/// This many events at one instant mean that some flow's round trip takes no time.
const MAX_SIMULTANEOUS_EVENTS: u32 = 10_000_000;

pub struct World<'a> {
    scenario: &'a Scenario,
    fabric: &'a Fabric,
    pub observer: &'a mut dyn Observer,
    plan: Plan,
    now: Time,
    events: EventQueue<Event>,
    /// Numbers the scenario's own events, which start and stop flows.
    sequence: Sequence,
    /// The random streams of the hosts and the flows are derived from this.
    base_seed: u64,
    /// See [`HostPolicy::telemetry`](crate::transport::HostPolicy::telemetry). The first is for TCP,
    /// and the second for RoCE.
    telemetry: [Option<Telemetry>; 2],
    /// See [`Flow::queueing`](crate::transport::Flow::queueing).
    queueing: (Time, bool),
    network: Network,
    hosts: Vec<Host>,
    /// The halves of the flows under way, by flow id. The scenario's listed flows have the first ids.
    sources: HashMap<u32, Box<Source>>,
    sinks: HashMap<u32, Box<Sink>>,
    listed: Vec<Listed>,
    streams: Vec<Stream<'a>>,
    /// How many flows the workloads have begun.
    workload_flows: u64,
    /// For each workload, whether it has begun a flow since the warm-up.
    is_measured: Vec<bool>,
    ideal: Ideal<'a>,
    completions: Completions,
    /// How many flows have begun between each pair of hosts, if the scenario's output needs that.
    serials: HashMap<[u32; 2], u16>,
    traces: Vec<FlowTrace>,
    /// The range of the round trips of all flows so far.
    pub round_trips: Option<RoundTrips>,
    /// Counts the frames that hosts have sent and received, and those that reached no peer.
    frames: FrameCounts,
}

impl<'a> World<'a> {
    pub fn new(
        scenario: &'a Scenario,
        fabric: &'a Fabric,
        seed: u64,
        observer: &'a mut dyn Observer,
    ) -> Result<Self> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let network = Network::new(fabric, &mut random)?;
        let ideal = Ideal::new(fabric, network.uplinks.clone());
        let base_seed: u64 = random.random();
        let hosts =
            fabric.hosts.iter().zip(&network.uplinks).enumerate().map(|(at, (host, link))| {
                Host::new(host, *link, Sequence::of_node(at), base_seed.rotate_left(32) ^ at as u64)
            });
        let mut world = Self {
            scenario,
            fabric,
            traces: observer.traced_flows().iter().copied().map(FlowTrace::new).collect(),
            observer,
            plan: quench_targets::plan(&scenario.policy, fabric)?,
            now: Time(0),
            events: EventQueue::default(),
            sequence: Sequence::SCENARIO,
            base_seed,
            telemetry: [false, true].map(|is_roce| {
                scenario
                    .host_senders()
                    .filter(|it| it.is_for_roce() == is_roce)
                    .find_map(Sender::telemetry)
            }),
            queueing: Default::default(),
            hosts: hosts.collect(),
            network,
            sources: HashMap::default(),
            sinks: HashMap::default(),
            listed: Vec::new(),
            streams: Vec::new(),
            workload_flows: 0,
            is_measured: vec![false; scenario.workloads.len()],
            ideal,
            completions: Completions::new(scenario.size_bins.as_deref()),
            serials: HashMap::default(),
            round_trips: None,
            frames: FrameCounts::default(),
        };
        world.configure()?;
        world.schedule_flows(&mut random)?;
        Ok(world)
    }

    /// Applies `policy` to every switch and host at the same instant.
    pub fn apply(&mut self, policy: &Policy) -> Result<()> {
        self.plan = quench_targets::plan(policy, self.fabric)?;
        self.configure()?;
        self.change_senders();
        self.run_switches();
        (0..self.hosts.len() as u32).try_for_each(|host| self.run_host(host))
    }

    pub fn set_link(&mut self, cable: &Cable, works: bool) {
        self.network.set_link(self.fabric, cable, works);
    }

    /// Moves the routes of every switch off the `failed` links at the same instant.
    pub fn route_round(&mut self, failed: &[LinkId]) -> Result<()> {
        self.network.forwarding = self.fabric.without(&self.fabric.avoidable(failed)).forwarding();
        self.network.configure(self.fabric, &self.plan, self.now)?;
        self.run_switches();
        Ok(())
    }

    /// New settings can end a pause, and so let a switch send at once.
    fn run_switches(&mut self) {
        (0..self.network.switches.len() as u32).for_each(|switch| self.run_switch(switch));
    }

    fn configure(&mut self) -> Result<()> {
        // A flow may have `hpcc` as its own sender, or keep it from an earlier policy.
        if self.scenario.senders().any(|it| it.telemetry() == Some(Telemetry::Hpcc)) {
            self.plan.switches.iter_mut().for_each(|it| _ = it.hpcc.get_or_insert_default());
        }
        self.network.configure(self.fabric, &self.plan, self.now)?;
        let frame = frame_size(self.fabric.packet_size);
        let drain_times = self
            .fabric
            .ports()
            .filter_map(|(_, it)| Some(it.rate?.time_for(Bytes(it.buffer.0 * frame.0))));
        let can_pause = self.plan.switches.iter().any(|it| it.lossless_classes().next().is_some());
        self.queueing = (drain_times.max().unwrap_or_default(), can_pause);
        let priorities = Vec::from_iter(self.plan.switches.iter().map(SwitchPlan::priorities));
        self.hosts.iter_mut().zip(Config::for_each_host(&self.plan)).try_for_each(
            |(host, config)| host.configure(config, priorities[host.uplink.switch as usize]),
        )
    }

    pub fn run_until(&mut self, end: Time) -> Result<()> {
        let mut simultaneous = 0;
        while let Some((now, event)) = self.events.pop_before(end) {
            simultaneous = if now == self.now { simultaneous + 1 } else { 0 };
            ensure!(
                simultaneous < MAX_SIMULTANEOUS_EVENTS,
                "time stands still at {now}, as a flow's path takes none; give its ports a `rate`"
            );
            self.now = now;
            match event {
                Event::Arrive(end, frame) if self.network.is_cut(end) => {
                    self.frames.dropped += u64::from(frame.as_pause().is_none());
                }
                Event::Arrive(Endpoint::Switch(switch, port), frame) => {
                    self.on_switch_arrival(switch, port, frame)
                }
                Event::Arrive(Endpoint::Host(host), frame) => self.on_host_arrival(host, &frame)?,
                Event::React(host, notification) => {
                    self.hosts[host as usize].react(*notification, now)?;
                    self.run_host(host)?;
                }
                Event::SwitchTimer(at) if self.network.switches[at as usize].timer.fire(now) => {
                    self.run_switch(at);
                }
                Event::HostTimer(at) if self.hosts[at as usize].timer.fire(now) => {
                    self.run_host(at)?
                }
                Event::SwitchTimer(_) | Event::HostTimer(_) => {}
                Event::SourceTimer(flow) => self.on_source_timer(flow)?,
                Event::SinkTimer(flow) => self.on_sink_timer(flow)?,
                Event::Close(flow, report) => self.close(flow, *report),
                Event::Start(flow) => self.start_listed(flow)?,
                Event::Stop(flow) => self.stop(flow),
                Event::Step(flow, step) => self.step(flow, step)?,
                Event::ToggleBurst(flow) => self.toggle_burst(flow)?,
                Event::Workload(at, arrival) => {
                    self.is_measured[at as usize] = now >= self.scenario.warmup;
                    self.start_workload_flow(at, arrival)?;
                }
            }
        }
        self.now = end;
        Ok(())
    }

    pub fn snapshot(&self) -> Result<Snapshot> {
        let switches = self.network.counters(self.fabric, self.now)?;
        let flows = self.listed.iter().map(|flow| flow.reading.clone()).collect();
        Ok(Snapshot { time: self.now, flows, switches })
    }

    /// Accounts for every frame but pauses. Those in flight are counted on the links and in the queues.
    pub fn frames(&self) -> FrameCounts {
        let on_links = self
            .events
            .iter()
            .filter(|event| matches!(event, Event::Arrive(_, it) if it.as_pause().is_none()));
        let mut frames = FrameCounts { in_flight: on_links.count() as u64, ..self.frames };
        for switch in self.network.switches.iter().map(|node| &node.switch) {
            frames.sent += switch.packet_counts().created;
            frames.dropped += switch.packet_counts().discarded;
            frames.in_flight += switch.queued();
        }
        frames
    }

    fn on_switch_arrival(&mut self, switch: u32, port: u16, mut frame: Frame) {
        // A frame that leaves at the same instant makes room first.
        self.transmit_due(switch);
        let node = &mut self.network.switches[switch as usize];
        self.observer.frame(node.position(port), self.now, &frame.bytes, frame.length());
        if let Some(pause) = frame.as_pause() {
            self.observer.pause(LinkEnd::Port(node.position(port)), self.now, pause);
        }
        node.switch.receive_owned(port, &mut frame.bytes, frame.metadata, self.now);
        self.run_switch(switch);
    }

    /// Lets a switch transmit what is due, and sets its timer.
    fn run_switch(&mut self, switch: u32) {
        self.transmit_due(switch);
        let node = &mut self.network.switches[switch as usize];
        let due = node.switch.next_departure();
        node.timer.set(due, || Event::SwitchTimer(switch), &mut node.sequence, &mut self.events);
    }

    fn transmit_due(&mut self, switch: u32) {
        let node = &mut self.network.switches[switch as usize];
        while let Some(sent) = node.depart(self.now) {
            let Transmission { frame, position, peer, arrives_at } = sent;
            self.observer.frame(position, self.now, &frame.bytes, frame.length());
            if let Some(Tag::Data(flow)) = Tag::of(frame.metadata)
                && let Some(listed) = self.listed.get_mut(flow as usize)
            {
                listed.record_port(position, &node.positions);
            }
            match peer {
                Some(end) => {
                    node.sequence.schedule(arrives_at, Event::Arrive(end, frame), &mut self.events)
                }
                None => self.frames.dropped += u64::from(frame.as_pause().is_none()),
            }
        }
    }

    fn on_host_arrival(&mut self, host: u32, frame: &Frame) -> Result<()> {
        if let Some(pause) = frame.as_pause() {
            self.observer.pause(LinkEnd::Host(host as usize), self.now, pause);
            self.hosts[host as usize].on_pause_frame(pause, self.now);
            return self.run_host(host);
        }
        self.frames.delivered += 1;
        match Tag::of(frame.metadata) {
            Some(Tag::Data(flow)) => self.on_data(flow, frame),
            Some(Tag::Ack(flow)) => self.on_ack(flow, frame),
            None => {
                let Host { identity, sequence, .. } = &mut self.hosts[host as usize];
                if let Ok(notification) = identity.validate(&frame.bytes) {
                    let due = self.now + self.fabric.reaction_delay.unwrap_or_default();
                    sequence.schedule(
                        due,
                        Event::React(host, Box::new(notification)),
                        &mut self.events,
                    );
                }
                return Ok(());
            }
        }
        self.run_host(host)
    }

    /// Lets a host transmit what is due, and sets its timer.
    fn run_host(&mut self, at: u32) -> Result<()> {
        let uplink = self.hosts[at as usize].uplink;
        while let Some((arrives_at, frame)) = self.hosts[at as usize].transmit(self.now)? {
            if let Some(Tag::Data(flow)) = Tag::of(frame.metadata) {
                self.observer.sent(self.now, frame.length());
                self.on_transmitted(flow);
            }
            self.frames.sent += 1;
            let arrival = Event::Arrive(Endpoint::Switch(uplink.switch, uplink.port), frame);
            self.hosts[at as usize].sequence.schedule(arrives_at, arrival, &mut self.events);
        }
        let host = &mut self.hosts[at as usize];
        host.timer.set(
            host.deadline(),
            || Event::HostTimer(at),
            &mut host.sequence,
            &mut self.events,
        );
        Ok(())
    }
}
