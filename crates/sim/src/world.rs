//! Carries each event out among the switches, hosts and flows.

mod flows;
mod patterns;
mod starts;
mod warnings;

use anyhow::{Result, ensure};
use flows::{Flow, Listed};
use foldhash::HashMap;
use quench_congestion::tcp::Sender;
use quench_fabric::Fabric;
use quench_limiter::config::Config;
use quench_policy::{Plan, Policy};
use quench_results::{Completions, Frames, RoundTrips, Snapshot};
use quench_scenario::Scenario;
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::Observer;
use crate::agenda::{Agenda, Event};
use crate::arrivals::Stream;
use crate::host::Host;
use crate::ideal::Ideal;
use crate::network::{End, Network, Sent};
use crate::wire::{Frame, Tag};

/// So many events at one instant are a flow that goes round without taking any time.
const MAX_AT_ONCE: u32 = 10_000_000;

pub struct World<'a> {
    scenario: &'a Scenario,
    fabric: &'a Fabric,
    pub observer: &'a mut dyn Observer,
    plan: Plan,
    now: Time,
    agenda: Agenda,
    random: Xoshiro256PlusPlus,
    port_seed: u64,
    /// Whether hosts may get the RCP sender, whose header a flow then has from its start.
    has_rcp: bool,
    network: Network,
    hosts: Vec<Host>,
    /// Those under way. The scenario's listed flows have the first ids.
    flows: HashMap<u32, Flow>,
    listed: Vec<Listed>,
    streams: Vec<Stream<'a>>,
    /// How many flows the workloads have begun.
    drawn: u64,
    /// For each workload, whether it has begun a flow since the warm-up.
    is_measured: Vec<bool>,
    ideal: Ideal<'a>,
    completions: Completions,
    /// Of all flows so far.
    pub round_trips: Option<RoundTrips>,
    /// Those that hosts have sent and got, and those that left a port with no peer.
    frames: Frames,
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
        let hosts = fabric.hosts.iter().zip(&network.uplinks);
        let mut world = Self {
            scenario,
            fabric,
            observer,
            plan: quench_targets::plan(&scenario.policy, fabric)?,
            now: Time(0),
            agenda: Agenda::default(),
            port_seed: random.random(),
            has_rcp: scenario.hosts_senders().any(|sender| sender == Sender::Rcp),
            random,
            hosts: hosts.map(|(host, uplink)| Host::new(host, *uplink)).collect(),
            network,
            flows: HashMap::default(),
            listed: Vec::new(),
            streams: Vec::new(),
            drawn: 0,
            is_measured: vec![false; scenario.workloads.len()],
            ideal,
            completions: Completions::default(),
            round_trips: None,
            frames: Frames::default(),
        };
        world.configure()?;
        world.schedule_flows()?;
        Ok(world)
    }

    /// Every switch and host changes at once.
    pub fn apply(&mut self, policy: &Policy) -> Result<()> {
        self.plan = quench_targets::plan(policy, self.fabric)?;
        self.configure()?;
        self.change_senders();
        (0..self.hosts.len() as u32).try_for_each(|host| self.serve_host(host))
    }

    fn configure(&mut self) -> Result<()> {
        self.network.configure(self.fabric, &self.plan)?;
        let mut hosts = self.hosts.iter_mut().zip(Config::for_each_host(&self.plan));
        hosts.try_for_each(|(host, config)| host.configure(config))
    }

    pub fn run_until(&mut self, end: Time) -> Result<()> {
        let mut at_once = 0;
        while let Some((now, event)) = self.agenda.next_before(end) {
            at_once = if now == self.now { at_once + 1 } else { 0 };
            ensure!(
                at_once < MAX_AT_ONCE,
                "time stands still at {now}, as a flow's path takes none; give its ports a `rate`"
            );
            self.now = now;
            match event {
                Event::Arrive(End::Switch(switch, port), frame) => self.enter(switch, port, frame),
                Event::Arrive(End::Host(host), frame) => self.deliver(host, &frame)?,
                Event::React(host, notification) => {
                    self.hosts[host as usize].react(*notification, now)?;
                    self.serve_host(host)?;
                }
                Event::Switch(at) if self.network.nodes[at as usize].alarm.rings(now) => {
                    self.serve_switch(at);
                }
                Event::Host(at) if self.hosts[at as usize].alarm.rings(now) => {
                    self.serve_host(at)?
                }
                Event::Switch(_) | Event::Host(_) => {}
                Event::Flow(flow) => self.wake_flow(flow)?,
                Event::Start(flow) => self.start_listed(flow)?,
                Event::Stop(flow) => _ = self.flows.remove(&flow),
                Event::Step(flow, step) => self.step(flow, step)?,
                Event::Turn(flow) => self.turn(flow)?,
                Event::Workload(at, arrival) => {
                    self.is_measured[at as usize] = now >= self.scenario.warmup;
                    self.start_drawn(at, arrival)?;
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

    /// Those in flight are counted where they are.
    pub fn frames(&self) -> Frames {
        let mut frames = Frames { in_flight: self.agenda.frames_on_links(), ..self.frames };
        for switch in self.network.nodes.iter().map(|node| &node.switch) {
            frames.sent += switch.packet_counts().made;
            frames.dropped += switch.packet_counts().ended;
            frames.in_flight += switch.queued();
        }
        frames
    }

    fn enter(&mut self, switch: u32, port: u16, mut frame: Frame) {
        // What leaves at the same instant makes room first.
        self.drain(switch);
        let node = &mut self.network.nodes[switch as usize];
        self.observer.frame(node.position(port), self.now, &frame.bytes, frame.length());
        node.switch.take(port, &mut frame.bytes, frame.metadata, self.now);
        self.serve_switch(switch);
    }

    fn serve_switch(&mut self, switch: u32) {
        self.drain(switch);
        let node = &mut self.network.nodes[switch as usize];
        node.alarm.set(node.switch.next_departure(), Event::Switch(switch), &mut self.agenda);
    }

    fn drain(&mut self, switch: u32) {
        while let Some(sent) = self.network.nodes[switch as usize].depart(self.now) {
            let Sent { frame, position, peer, arrives_at } = sent;
            self.observer.frame(position, self.now, &frame.bytes, frame.length());
            if let Some(Tag::Data(flow)) = Tag::of(frame.metadata)
                && let Some(listed) = self.listed.get_mut(flow as usize)
            {
                listed.cross(position);
            }
            match peer {
                Some(end) => self.agenda.add(arrives_at, Event::Arrive(end, frame)),
                None => self.frames.dropped += 1,
            }
        }
    }

    fn deliver(&mut self, host: u32, frame: &Frame) -> Result<()> {
        self.frames.delivered += 1;
        match Tag::of(frame.metadata) {
            Some(Tag::Data(flow)) => self.take_data(flow, frame),
            Some(Tag::Ack(flow)) => self.take_ack(flow, frame),
            None => {
                if let Ok(notification) = self.hosts[host as usize].identity.validate(&frame.bytes)
                {
                    let due = self.now + self.fabric.reaction_delay.unwrap_or_default();
                    self.agenda.add(due, Event::React(host, Box::new(notification)));
                }
                return Ok(());
            }
        }
        self.serve_host(host)
    }

    fn serve_host(&mut self, at: u32) -> Result<()> {
        let uplink = self.hosts[at as usize].uplink;
        while let Some((arrives_at, frame)) =
            self.hosts[at as usize].transmit(self.now, &mut self.random)?
        {
            if let Some(Tag::Data(flow)) = Tag::of(frame.metadata) {
                self.observer.sent(self.now, frame.length());
                self.refill(flow);
            }
            self.frames.sent += 1;
            self.agenda
                .add(arrives_at, Event::Arrive(End::Switch(uplink.switch, uplink.port), frame));
        }
        let host = &mut self.hosts[at as usize];
        host.alarm.set(host.deadline(), Event::Host(at), &mut self.agenda);
        Ok(())
    }
}
