//! Starts flows, and chooses their addresses and their senders.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use quench_congestion::flow;
use quench_congestion::sender::Sender;
use quench_fabric::Mode;
use quench_scenario::{Arrival, Transport, flow_addresses};
use quench_units::{Bytes, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use super::flows::Origin;
use super::{Listed, World};
use crate::arrivals::stream;
use crate::event::Event;
use crate::transport::{self, Flow, HostPolicy, SendHalf};
use crate::wire::{Headers, Tag};

/// Ports come from the dynamic range, which has none of the notifications' ports.
const FIRST_PORT: u16 = 49_152;
const PORTS: u32 = 16_384;
/// The ids of the workloads' flows wrap around after this many.
const IDS: u64 = 1 << 30;
const MAX_LIVE_FLOWS: usize = 1_000_000;
/// The timers of flows that have ended are purged each time that this many more have begun.
const FLOWS_BETWEEN_PURGES: u64 = 1 << 16;

impl World<'_> {
    pub(super) fn schedule_flows(&mut self, random: &mut impl Rng) -> Result<()> {
        let hosts: HashMap<_, u32> = self.fabric.hosts.iter().map(|h| &h.name).zip(0..).collect();
        for (flow, id) in self.scenario.flows.iter().zip(0..) {
            let (reading, path) = Default::default();
            let random = Xoshiro256PlusPlus::seed_from_u64(!self.base_seed ^ u64::from(id));
            let hosts = [hosts[&flow.from], hosts[&flow.to]];
            self.listed.push(Listed { hosts, reading, path, random });
            self.sequence.schedule(flow.start, Event::Start(id), &mut self.events);
            self.schedule_stop(id, flow.stop);
        }
        for (workload, at) in self.scenario.workloads.iter().zip(0..) {
            self.streams.push(stream(workload, &hosts, &self.network.uplinks, random.random()));
            self.schedule_next_arrival(at)?;
        }
        Ok(())
    }

    pub(super) fn start_listed(&mut self, id: u32) -> Result<()> {
        let (flow, hosts) = (&self.scenario.flows[id as usize], self.listed[id as usize].hosts);
        self.record_sender(id);
        self.open(id, self.origin(hosts, None, 0), flow.transport, flow.dscp, flow.size)?;
        self.begin_pattern(id)
    }

    pub(super) fn start_workload_flow(&mut self, at: u32, arrival: Arrival) -> Result<()> {
        ensure!(
            self.sources.len() < MAX_LIVE_FLOWS,
            "at {}, {MAX_LIVE_FLOWS} flows are under way; lower the load, or make the flows larger",
            self.now
        );
        self.schedule_next_arrival(at)?;
        let workload = &self.scenario.workloads[at as usize];
        let id = (self.listed.len() as u64 + self.workload_flows % IDS) as u32;
        self.workload_flows += 1;
        let origin = self.origin(arrival.hosts, Some(at), arrival.port);
        self.open(id, origin, workload.transport, workload.dscp, Some(arrival.size))?;
        self.schedule_stop(id, arrival.stop);
        if self.workload_flows.is_multiple_of(FLOWS_BETWEEN_PURGES) {
            self.purge_timers();
        }
        self.run_source(id, |_| ())
    }

    fn schedule_stop(&mut self, id: u32, stop: Option<Time>) {
        if let Some(stop) = stop {
            self.sequence.schedule(stop, Event::Stop(id), &mut self.events);
        }
    }

    /// A short flow ends long before its timeout is due, so such events would pile up by the million.
    fn purge_timers(&mut self) {
        self.events.retain(|event| {
            let (Event::SourceTimer(id) | Event::SinkTimer(id) | Event::Stop(id)) = event else {
                return true;
            };
            // A listed flow may not have started yet.
            let is_listed = (*id as usize) < self.listed.len();
            is_listed || self.sources.contains_key(id) || self.sinks.contains_key(id)
        });
    }

    /// Gives the long flows the senders of a new policy. As in the lab, a flow
    /// with a size keeps the sender that it began with.
    pub(super) fn change_senders(&mut self) {
        for (flow, id) in self.scenario.flows.iter().zip(0..) {
            if flow.size.is_none() && flow.steps.is_empty() && self.sources.contains_key(&id) {
                let sender = self.record_sender(id);
                self.update_source(id, |source, _| source.half.set_algorithm(sender));
            }
        }
    }

    fn schedule_next_arrival(&mut self, at: u32) -> Result<()> {
        if let Some(next) = self.streams[at as usize].next() {
            let next =
                next.context("cannot read a trace's flows back from their temporary file")?;
            self.sequence.schedule(next.start, Event::Workload(at, next), &mut self.events);
        }
        Ok(())
    }

    /// Records and gives the sender that a listed flow would get now, if its transport has one.
    fn record_sender(&mut self, id: u32) -> Option<Sender> {
        let flow = &self.scenario.flows[id as usize];
        let policy = self.host_policy(self.listed[id as usize].hosts, flow.transport, flow.size);
        let sender = transport::algorithm(flow.transport, policy);
        self.listed[id as usize].reading.sender = sender.map(|it| it.algorithm().into());
        sender
    }

    fn host_policy(&self, hosts: [u32; 2], kind: Transport, size: Option<Bytes>) -> HostPolicy {
        let plans = hosts.map(|host| &self.plan.hosts[host as usize]);
        HostPolicy {
            senders: plans.map(|host| if kind.is_roce() { host.roce_sender } else { host.sender }),
            telemetry: self.telemetry[usize::from(kind.is_roce())],
            is_long: size.is_none(),
        }
    }

    fn origin(&self, hosts: [u32; 2], workload: Option<u32>, port: u16) -> Origin {
        let serial = self.serials.get(&hosts).copied().unwrap_or(0);
        Origin { hosts, start: self.now, workload, serial, port }
    }

    fn open(
        &mut self,
        id: u32,
        origin: Origin,
        kind: Transport,
        dscp: u8,
        size: Option<Bytes>,
    ) -> Result<()> {
        let hosts = origin.hosts;
        if self.scenario.hpcc_output.is_some() {
            self.serials.insert(hosts, origin.serial.wrapping_add(1));
        }
        let flow = Flow {
            scenario: self.scenario,
            policy: self.host_policy(hosts, kind, size),
            headers: self.headers(id, hosts, kind, dscp)?,
            size,
            packet_size: self.fabric.packet_size,
            link_rate: self.hosts[hosts[0] as usize].uplink.rate,
            base_rtt: self.fabric.loop_delay(),
            path: self.ideal.path(hosts),
            queueing: self.queueing,
            seed: self.base_seed.rotate_left(16) ^ u64::from(id) << 32,
        };
        let quoted = flow::Quoted::Ip { flow: flow.headers[0].tuple, dscp };
        self.add_flow(id, origin, transport::open(kind, &flow), quoted);
        Ok(())
    }

    /// Gives the headers of both directions. The source port depends only on the seed and the flow's
    /// id, so that a flow takes the same path under every policy.
    fn headers(&self, id: u32, hosts: [u32; 2], kind: Transport, dscp: u8) -> Result<[Headers; 2]> {
        let [near, far] = hosts.map(|host| &self.fabric.hosts[host as usize]);
        let ips = flow_addresses(near, far).context("a flow's hosts have no family in common")?;
        let drawn = Xoshiro256PlusPlus::seed_from_u64(self.base_seed ^ u64::from(id))
            .random_range(0..PORTS);
        let [source, own] = [drawn, id % PORTS].map(|offset| FIRST_PORT + offset as u16);
        let (protocol, well_known) = transport::protocol_and_port(kind);
        let uplinks = hosts.map(|host| self.hosts[host as usize].uplink);
        let is_routed =
            self.fabric.forwarding == Mode::Routed && uplinks[0].switch != uplinks[1].switch;
        let macs = [near.mac, far.mac];
        Ok([(Tag::Data(id), 0, 1), (Tag::Ack(id), 1, 0)].map(|(tag, from, to)| Headers {
            tag,
            macs: [macs[from], if is_routed { uplinks[from].router } else { macs[to] }],
            tuple: flow::Flow {
                source: ips[from],
                destination: ips[to],
                protocol,
                ports: well_known
                    .map_or([[source, own][from], [source, own][to]], |port| [source, port]),
            },
            dscp,
            telemetry: None,
        }))
    }
}
