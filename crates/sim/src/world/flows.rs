//! A flow's life: its start, its frames and its end.

use std::collections::HashMap;

use anyhow::{Context, Result};
use quench_congestion::flow::{self, TCP, UDP};
use quench_congestion::tcp::Sender;
use quench_policy::fabric::Mode;
use quench_policy::scenario::{Transport, ends};
use quench_results::Reading;
use rand::RngExt;

use super::World;
use crate::agenda::Event;
use crate::flow::Connection;
use crate::wire::{Frame, Segments, Tag, Way};

/// Ports come from the dynamic range, which has none of a notification's.
const FIRST_PORT: u16 = 49_152;
const PORTS: u32 = 16_384;

pub struct Flow {
    /// The hosts at its source and its sink.
    hosts: [u32; 2],
    stage: Stage,
    pub reading: Reading,
    /// The ports that it leaves through, by their positions in the fabric.
    path: Vec<usize>,
}

enum Stage {
    Before,
    Live(Box<Connection>),
    Over,
}

impl Flow {
    pub fn cross(&mut self, port: usize) {
        if !self.path.contains(&port) {
            self.path.push(port);
        }
    }
}

impl World<'_> {
    pub fn into_paths(self) -> Vec<Vec<usize>> {
        self.flows.into_iter().map(|flow| flow.path).collect()
    }

    pub(super) fn schedule_flows(&mut self) {
        let hosts: HashMap<_, u32> = self.fabric.hosts.iter().map(|h| &h.name).zip(0..).collect();
        for (flow, id) in self.scenario.flows.iter().zip(0..) {
            let (hosts, (reading, path)) =
                ([hosts[&flow.from], hosts[&flow.to]], Default::default());
            self.flows.push(Flow { hosts, stage: Stage::Before, reading, path });
            self.agenda.add(flow.start, Event::Flow(id));
        }
    }

    /// As in the lab, a flow with a size keeps the sender that it began with.
    pub(super) fn change_senders(&mut self) {
        for id in (0..self.flows.len()).filter(|&id| self.scenario.flows[id].size.is_none()) {
            let (sender, flow) = (self.sender(id), &mut self.flows[id]);
            if let (Some(sender), Stage::Live(connection)) = (sender, &mut flow.stage) {
                connection.change_to(sender);
                flow.reading.sender = Some(sender.algorithm().into());
                self.feed(id as u32);
            }
        }
    }

    pub(super) fn wake_flow(&mut self, id: u32) -> Result<()> {
        let (now, [source, sink]) = (self.now, self.flows[id as usize].hosts);
        match &mut self.flows[id as usize].stage {
            Stage::Before => self.start(id)?,
            Stage::Live(connection) => {
                if !connection.alarm.rings(now) {
                    return Ok(());
                }
                connection
                    .on_time(now)
                    .into_iter()
                    .for_each(|ack| self.hosts[sink as usize].push(ack));
            }
            Stage::Over => return Ok(()),
        }
        self.feed(id);
        self.serve_host(sink)?;
        self.serve_host(source)
    }

    pub(super) fn take_data(&mut self, id: u32, frame: &Frame) {
        let flow = &mut self.flows[id as usize];
        let Stage::Live(connection) = &mut flow.stage else { return };
        let (sink, dscp) = (&mut self.hosts[flow.hosts[1] as usize], connection.forth.dscp);
        let answers = connection.on_data(frame, || sink.interval(dscp), self.now);
        answers.into_iter().flatten().for_each(|answer| sink.push(answer));
        flow.reading.bytes = connection.received();
        if Some(flow.reading.bytes) == self.scenario.flows[id as usize].size {
            flow.reading.finished.get_or_insert(self.now);
        }
        self.review(id);
    }

    pub(super) fn take_ack(&mut self, id: u32, frame: &Frame) {
        if let Stage::Live(connection) = &mut self.flows[id as usize].stage {
            connection.on_ack(frame, self.now);
            self.feed(id);
        }
    }

    /// One of its frames has left its host.
    pub(super) fn refill(&mut self, id: u32) {
        if let Stage::Live(connection) = &mut self.flows[id as usize].stage {
            connection.on_left();
            self.feed(id);
        }
    }

    /// Gives the source's host what the flow may send now.
    fn feed(&mut self, id: u32) {
        let flow = &mut self.flows[id as usize];
        let Stage::Live(connection) = &mut flow.stage else { return };
        let (source, dscp) = (&mut self.hosts[flow.hosts[0] as usize], connection.forth.dscp);
        while let Some(frame) = connection.send(|| source.interval(dscp).is_some(), self.now) {
            source.push(frame);
        }
        self.review(id);
    }

    /// Ends the flow, or sets its alarm.
    fn review(&mut self, id: u32) {
        let stage = &mut self.flows[id as usize].stage;
        let Stage::Live(connection) = stage else { return };
        if connection.is_over() {
            *stage = Stage::Over;
        } else {
            let due = connection.deadline().map(|due| due.max(self.now));
            connection.alarm.set(due, Event::Flow(id), &mut self.agenda);
        }
    }

    /// DCTCP becomes Reno toward a host that does not run it. UDP has no sender.
    fn sender(&self, id: usize) -> Option<Sender> {
        let Transport::Tcp { sender } = self.scenario.flows[id].transport else { return None };
        let [near, far] = self.flows[id]
            .hosts
            .map(|host| sender.or(self.plan.hosts[host as usize].sender).unwrap_or(Sender::Cubic));
        Some(if near.needs_ecn() && !far.needs_ecn() { Sender::Reno } else { near })
    }

    fn start(&mut self, id: u32) -> Result<()> {
        let (described, sender) = (&self.scenario.flows[id as usize], self.sender(id as usize));
        let ways = self.ways(id)?;
        let cut = Segments::new(&ways[0].tuple, self.fabric.packet_size, described.size);
        let connection = match described.transport {
            Transport::Udp { rate } => Connection::udp(ways, cut, rate),
            Transport::Tcp { .. } => {
                let (sender, rtt) = (sender.unwrap_or(Sender::Cubic), self.fabric.loop_delay());
                Connection::tcp(ways, cut, sender, rtt, self.scenario.tcp.unwrap_or_default())
            }
        };
        let flow = &mut self.flows[id as usize];
        flow.stage = Stage::Live(Box::new(connection));
        flow.reading.sender = sender.map(|sender| sender.algorithm().into());
        Ok(())
    }

    /// The source port is drawn, so the seed decides the path. With the other it names one flow.
    fn ways(&mut self, id: u32) -> Result<[Way; 2]> {
        let (described, hosts) = (&self.scenario.flows[id as usize], self.flows[id as usize].hosts);
        let [near, far] = hosts.map(|host| &self.fabric.hosts[host as usize]);
        let ips = ends(near, far).context("a flow's hosts have no family in common")?;
        let ports = [self.random.random_range(0..PORTS), id % PORTS].map(|n| FIRST_PORT + n as u16);
        let uplinks = hosts.map(|host| self.hosts[host as usize].uplink);
        let is_routed =
            self.fabric.forwarding == Mode::Routed && uplinks[0].switch != uplinks[1].switch;
        let protocol = if matches!(described.transport, Transport::Tcp { .. }) { TCP } else { UDP };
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
            dscp: described.dscp,
        }))
    }
}
