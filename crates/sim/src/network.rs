//! The switches, and the links that leave them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result};
use quench_dataplane::{Program, Switch};
use quench_fabric::{Fabric, Forwarding, Peer};
use quench_messages::v1::{PortCounters, SwitchCounters};
use quench_policy::Plan;
use quench_targets::entries::PipelineEntries;
use quench_targets::v1model::{MARKS, NOTIFICATIONS, PROGRAM, PROTECTION_DROPS};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Rate, Time};
use rand::{Rng, RngExt};

use crate::event::{Sequence, Timer};
use crate::wire::Frame;

/// The end of a link: a host, or a switch and its port.
#[derive(Debug, Clone, Copy)]
pub enum Endpoint {
    Host(u32),
    Switch(u32, u16),
}

/// A host's link to its switch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Uplink {
    pub switch: u32,
    pub port: u16,
    pub router: Mac,
    pub rate: Option<Rate>,
    /// The delay in one direction.
    pub delay: Time,
}

#[derive(Default)]
struct Port {
    /// The port's position among all ports of the fabric.
    position: usize,
    peer: Option<Endpoint>,
    rate: Option<Rate>,
    delay: Time,
    /// The bytes of all frames that the port has begun to send.
    started_bytes: Bytes,
    /// When the latest of them will have left.
    busy_until: Time,
    /// How many frames found each queue depth on arrival.
    depths: Vec<u64>,
}

pub struct SwitchNode {
    pub switch: Switch,
    pub timer: Timer,
    pub sequence: Sequence,
    /// The ports, indexed by id.
    ports: Vec<Port>,
}

/// A frame that a port has begun to send.
pub struct Transmission {
    pub frame: Frame,
    pub position: usize,
    pub peer: Option<Endpoint>,
    pub arrives_at: Time,
}

pub struct Network {
    pub switches: Vec<SwitchNode>,
    /// The link of each host. A host that has no link sends nothing.
    pub uplinks: Vec<Uplink>,
    forwarding: Vec<Forwarding>,
}

impl Network {
    pub fn new(fabric: &Fabric, random: &mut impl Rng) -> Result<Self> {
        let hosts: HashMap<_, u32> = fabric.hosts.iter().map(|host| &host.name).zip(0..).collect();
        let switch_ids: HashMap<_, u32> =
            fabric.switches.iter().map(|s| &s.name).zip(0..).collect();
        let (mut switches, mut uplinks) = (Vec::new(), vec![Uplink::default(); hosts.len()]);
        let (program, mut positions) = (Arc::new(Program::compile(PROGRAM.as_bytes())?), 0..);
        for (described, switch) in fabric.switches.iter().zip(0..) {
            let mut node = SwitchNode {
                switch: Switch::default(),
                timer: Timer::default(),
                sequence: Sequence::of_node(hosts.len() + switch as usize),
                ports: Vec::new(),
            };
            node.switch.load(program.clone(), random.random());
            for (port, position) in described.ports.iter().zip(&mut positions) {
                node.switch.set_queue(port.id, port.rate, port.buffer);
                let peer = port.peer.as_ref().map(|peer| match peer {
                    Peer::Host(name) => Endpoint::Host(hosts[name]),
                    Peer::Switch { name, port } => Endpoint::Switch(switch_ids[name], *port),
                });
                let delay = port.delay.unwrap_or_default();
                if let Some(Endpoint::Host(host)) = peer {
                    uplinks[host as usize] = Uplink {
                        switch,
                        port: port.id,
                        router: described.mac,
                        rate: port.rate,
                        delay,
                    };
                }
                let id = usize::from(port.id);
                node.ports.resize_with(node.ports.len().max(id + 1), Port::default);
                node.ports[id] = Port { position, peer, rate: port.rate, delay, ..Port::default() };
            }
            switches.push(node);
        }
        Ok(Self { switches, uplinks, forwarding: fabric.forwarding() })
    }

    pub fn configure(&mut self, fabric: &Fabric, plan: &Plan) -> Result<()> {
        for (at, (node, switch)) in self.switches.iter_mut().zip(&fabric.switches).enumerate() {
            let entries = PipelineEntries::new(
                switch,
                &plan.switches[at],
                &self.forwarding[at],
                plan.packet_size,
            );
            node.switch.install(&entries).with_context(|| format!("on {}", switch.name))?;
        }
        Ok(())
    }

    pub fn counters(&self, fabric: &Fabric, now: Time) -> Result<Vec<SwitchCounters>> {
        let read = |(node, switch): (&SwitchNode, &quench_fabric::Switch)| {
            let ports = switch.ports.iter().map(|port| node.counters(port.id, now));
            let ports = ports.collect::<Option<_>>().context("the program lacks a counter")?;
            Ok(SwitchCounters { name: switch.name.clone(), time_ns: now.0, ports })
        };
        self.switches.iter().zip(&fabric.switches).map(read).collect()
    }
}

impl SwitchNode {
    pub fn position(&self, port: u16) -> usize {
        self.ports[usize::from(port)].position
    }

    /// Takes the next frame that begins to leave by `now`.
    pub fn depart(&mut self, now: Time) -> Option<Transmission> {
        while self.switch.next_departure()? <= now {
            let mut bytes = Vec::new();
            let Some(departure) = self.switch.depart(&mut bytes) else { continue };
            let (mut frame, depth) =
                (Frame { bytes, metadata: departure.metadata }, departure.enq_qdepth.0 as usize);
            let port = &mut self.ports[usize::from(departure.port)];
            (port.started_bytes, port.busy_until) =
                (port.started_bytes + frame.length(), departure.sent_at);
            frame.metadata.delay = frame.metadata.delay + port.delay;
            if port.depths.len() <= depth {
                port.depths.resize(depth + 1, 0);
            }
            port.depths[depth] += 1;
            let Port { position, peer, delay, .. } = *port;
            return Some(Transmission {
                frame,
                position,
                peer,
                arrives_at: departure.sent_at + delay,
            });
        }
        None
    }

    fn counters(&self, id: u16, now: Time) -> Option<PortCounters> {
        let port = &self.ports[usize::from(id)];
        let depths = (0..).zip(port.depths.iter().copied()).filter(|(_, frames)| *frames != 0);
        // The time between two readings can be shorter than a frame's, so only the part that has left counts.
        let unsent = port.rate.unwrap_or_default().bytes_in(port.busy_until - now);
        Some(PortCounters {
            port: id.into(),
            sent_bytes: (port.started_bytes - unsent).0,
            drops: self.switch.drops(id),
            protection_drops: self.switch.counter_packets(PROTECTION_DROPS, id.into())?,
            marks: self.switch.counter_packets(MARKS, id.into())?,
            notifications: self.switch.counter_packets(NOTIFICATIONS, id.into())?,
            queue_depths: BTreeMap::from_iter(depths),
            ..PortCounters::default()
        })
    }
}
