//! The start of a flow: its time, its addresses and its sender.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use quench_congestion::flow::{self, TCP, UDP};
use quench_congestion::tcp::Sender;
use quench_fabric::Mode;
use quench_scenario::{Arrival, Transport, ends};
use quench_units::Bytes;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::{Flow, Listed, World};
use crate::agenda::Event;
use crate::arrivals::stream;
use crate::flow::Connection;
use crate::wire::{Segments, Tag, Way};

/// Ports come from the dynamic range, which has none of a notification's.
const FIRST_PORT: u16 = 49_152;
const PORTS: u32 = 16_384;
/// The ids of the workloads' flows come round again after so many.
const IDS: u64 = 1 << 30;
const MAX_LIVE_FLOWS: usize = 1_000_000;
/// The timers of flows that have ended are cleared away each time that so many more have begun.
const FLOWS_BETWEEN_PURGES: u64 = 1 << 16;

impl World<'_> {
    pub(super) fn schedule_flows(&mut self) -> Result<()> {
        let hosts: HashMap<_, u32> = self.fabric.hosts.iter().map(|h| &h.name).zip(0..).collect();
        for (flow, id) in self.scenario.flows.iter().zip(0..) {
            let (reading, path) = Default::default();
            let random = Xoshiro256PlusPlus::seed_from_u64(!self.port_seed ^ u64::from(id));
            let hosts = [hosts[&flow.from], hosts[&flow.to]];
            self.listed.push(Listed { hosts, reading, path, random });
            self.agenda.add(flow.start, Event::Start(id));
            flow.stop.into_iter().for_each(|stop| self.agenda.add(stop, Event::Stop(id)));
        }
        for (workload, at) in self.scenario.workloads.iter().zip(0..) {
            self.streams.push(stream(
                workload,
                &hosts,
                &self.network.uplinks,
                self.random.random(),
            ));
            self.draw(at)?;
        }
        Ok(())
    }

    pub(super) fn start_listed(&mut self, id: u32) -> Result<()> {
        let (flow, hosts) = (&self.scenario.flows[id as usize], self.listed[id as usize].hosts);
        self.name_sender(id);
        self.open(id, hosts, flow.transport, flow.dscp, flow.size)?;
        self.begin_pattern(id);
        self.resume(id)
    }

    pub(super) fn start_drawn(&mut self, at: u32, arrival: Arrival) -> Result<()> {
        ensure!(
            self.flows.len() < MAX_LIVE_FLOWS,
            "at {}, {MAX_LIVE_FLOWS} flows are under way; lower the load, or make the flows larger",
            self.now
        );
        self.draw(at)?;
        let workload = &self.scenario.workloads[at as usize];
        let id = (self.listed.len() as u64 + self.drawn % IDS) as u32;
        self.drawn += 1;
        let transport = Transport::Tcp { sender: workload.sender };
        self.open(id, arrival.hosts, transport, workload.dscp, Some(arrival.size))?;
        arrival.stop.into_iter().for_each(|stop| self.agenda.add(stop, Event::Stop(id)));
        if self.drawn.is_multiple_of(FLOWS_BETWEEN_PURGES) {
            self.purge_timers();
        }
        self.resume(id)
    }

    /// A short flow ends long before its timeout is due, so such events would pile up by the million.
    fn purge_timers(&mut self) {
        self.agenda.retain(|event| match event {
            Event::Flow(id) | Event::Stop(id) => {
                (*id as usize) < self.listed.len() || self.flows.contains_key(id)
            }
            _ => true,
        });
    }

    /// As in the lab, a flow with a size keeps the sender that it began with.
    pub(super) fn change_senders(&mut self) {
        for (flow, id) in self.scenario.flows.iter().zip(0..) {
            if flow.size.is_none()
                && flow.steps.is_empty()
                && self.flows.contains_key(&id)
                && let Some(sender) = self.name_sender(id)
            {
                self.flows.entry(id).and_modify(|flow| flow.connection.change_to(sender));
                self.feed(id);
            }
        }
    }

    fn draw(&mut self, at: u32) -> Result<()> {
        if let Some(next) = self.streams[at as usize].next() {
            let next =
                next.context("cannot read a trace's flows back from their temporary file")?;
            self.agenda.add(next.start, Event::Workload(at, next));
        }
        Ok(())
    }

    /// Puts the sender that a listed flow would now get in its reading. UDP has none.
    fn name_sender(&mut self, id: u32) -> Option<Sender> {
        let Transport::Tcp { sender } = self.scenario.flows[id as usize].transport else {
            return None;
        };
        let sender = self.sender(self.listed[id as usize].hosts, sender);
        self.listed[id as usize].reading.sender = Some(sender.algorithm().into());
        Some(sender)
    }

    /// DCTCP becomes Reno toward a host that does not run it.
    fn sender(&self, hosts: [u32; 2], own: Option<Sender>) -> Sender {
        let of = |host| own.or(self.plan.hosts[host as usize].sender).unwrap_or(Sender::Cubic);
        let [near, far] = hosts.map(of);
        if near.needs_ecn() && !far.needs_ecn() { Sender::Reno } else { near }
    }

    fn open(
        &mut self,
        id: u32,
        hosts: [u32; 2],
        transport: Transport,
        dscp: u8,
        size: Option<Bytes>,
    ) -> Result<()> {
        let protocol = if matches!(transport, Transport::Tcp { .. }) { TCP } else { UDP };
        let has_rcp = match transport {
            Transport::Tcp { sender } => sender.map_or(self.has_rcp, |own| own == Sender::Rcp),
            Transport::Udp { .. } => false,
        };
        let ways = self.ways(id, hosts, protocol, dscp)?.map(|way| Way { has_rcp, ..way });
        let cut = Segments::new(&ways[0], self.fabric.packet_size, size);
        let connection = Box::new(match transport {
            Transport::Udp { rate } => Connection::udp(ways, cut, rate),
            Transport::Tcp { sender } => {
                let (rtt, tcp) = (self.fabric.loop_delay(), self.scenario.tcp.unwrap_or_default());
                Connection::tcp(ways, cut, self.sender(hosts, sender), rtt, tcp)
            }
        });
        if let Some(size) = size.filter(|_| self.now >= self.scenario.warmup) {
            self.completions.begin(size);
        }
        self.flows.insert(id, Flow { hosts, start: self.now, connection });
        Ok(())
    }

    /// The source port is drawn for the seed and the flow alone, so no policy changes its path.
    fn ways(&self, id: u32, hosts: [u32; 2], protocol: u8, dscp: u8) -> Result<[Way; 2]> {
        let [near, far] = hosts.map(|host| &self.fabric.hosts[host as usize]);
        let ips = ends(near, far).context("a flow's hosts have no family in common")?;
        let drawn = Xoshiro256PlusPlus::seed_from_u64(self.port_seed ^ u64::from(id))
            .random_range(0..PORTS);
        let ports = [drawn, id % PORTS].map(|offset| FIRST_PORT + offset as u16);
        let uplinks = hosts.map(|host| self.hosts[host as usize].uplink);
        let is_routed =
            self.fabric.forwarding == Mode::Routed && uplinks[0].switch != uplinks[1].switch;
        let macs = [near.mac, far.mac];
        Ok([(Tag::Data(id), 0, 1), (Tag::Ack(id), 1, 0)].map(|(tag, from, to)| Way {
            tag,
            macs: [macs[from], if is_routed { uplinks[from].router } else { macs[to] }],
            tuple: flow::Flow {
                source: ips[from],
                destination: ips[to],
                protocol,
                ports: [ports[from], ports[to]],
            },
            dscp,
            has_rcp: false,
        }))
    }
}
