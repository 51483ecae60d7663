//! The switches, and the links that leave them.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use quench_dataplane::{Program, Switch, grow_to};
use quench_fabric::{Fabric, Forwarding, Peer};
use quench_messages::v1::{PortCounters, SwitchCounters};
use quench_policy::Plan;
use quench_scenario::Cable;
use quench_targets::entries::PipelineEntries;
use quench_targets::v1model::{MARKS, NOTIFICATIONS, PROGRAM, PROTECTION_DROPS, queue_index};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, QueueId, Rate, Time};
use rand::{Rng, RngExt};

use crate::event::{Sequence, Timer};
use crate::wire::Frame;

/// The end of a link: a host, or a switch and its port.
#[derive(Debug, Clone, Copy)]
pub enum Endpoint {
    Host(u32),
    Switch(u32, u16),
}

/// The end of a link, as an observer sees it: a host or a port, by its position in the fabric.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LinkEnd {
    Host(usize),
    Port(usize),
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
    /// Whether the port's link has failed.
    is_cut: bool,
    rate: Option<Rate>,
    delay: Time,
    /// When the latest frame will have left, and the queue that it came from.
    busy_until: Time,
    sending: QueueId,
    /// The counts of each queue, up to the highest that has been used.
    queues: Vec<QueueCounts>,
}

#[derive(Default)]
struct QueueCounts {
    /// The bytes of all frames that the port has begun to send.
    started_bytes: Bytes,
    /// How many frames found each queue depth on arrival, in full packets.
    depths: Vec<u64>,
}

pub struct SwitchNode {
    pub switch: Switch,
    pub timer: Timer,
    pub sequence: Sequence,
    /// The positions of its ports among all ports of the fabric.
    pub positions: Range<usize>,
    /// How much a full packet adds to the depth of a queue.
    depth_per_packet: u64,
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
    /// What the next [`configure`](Self::configure) installs.
    pub forwarding: Vec<Forwarding>,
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
                positions: positions.start..positions.start + described.ports.len(),
                depth_per_packet: described.depth_per_packet(fabric.packet_size),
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
                *grow_to(&mut node.ports, port.id.into()) =
                    Port { position, peer, rate: port.rate, delay, ..Port::default() };
            }
            switches.push(node);
        }
        Ok(Self { switches, uplinks, forwarding: fabric.forwarding() })
    }

    pub fn configure(&mut self, fabric: &Fabric, plan: &Plan, now: Time) -> Result<()> {
        for (at, (node, switch)) in self.switches.iter_mut().zip(&fabric.switches).enumerate() {
            let entries = PipelineEntries::new(
                switch,
                &plan.switches[at],
                &self.forwarding[at],
                plan.packet_size,
            );
            node.switch.install(&entries).with_context(|| format!("on {}", switch.name))?;
            for port in &plan.switches[at].ports {
                node.switch.set_scheduling(port.id, port.scheduling());
            }
            node.switch.set_buffers(plan.switches[at].buffers.as_deref(), now);
        }
        Ok(())
    }

    pub fn set_link(&mut self, fabric: &Fabric, cable: &Cable, works: bool) {
        let ends = cable.link.as_ref().map_or(std::slice::from_ref(&cable.port), |it| it.ends());
        for (node, switch) in self.switches.iter_mut().zip(&fabric.switches) {
            for end in ends.iter().filter(|end| end.switch == switch.name) {
                node.ports[usize::from(end.port)].is_cut = !works;
            }
        }
    }

    /// Whether the link that leads to `end` has failed, so that a frame which arrives there is lost.
    pub fn is_cut(&self, end: Endpoint) -> bool {
        let (switch, port) = match end {
            Endpoint::Switch(switch, port) => (switch, port),
            Endpoint::Host(host) => {
                let Uplink { switch, port, .. } = self.uplinks[host as usize];
                (switch, port)
            }
        };
        self.switches[switch as usize].ports[usize::from(port)].is_cut
    }

    pub fn counters(&self, fabric: &Fabric, now: Time) -> Result<Vec<SwitchCounters>> {
        let read = |(node, switch): (&SwitchNode, &quench_fabric::Switch)| {
            let ports = switch.ports.iter().map(|port| node.counters(port.id, now));
            let ports = ports.collect::<Option<_>>().context("the program lacks a counter")?;
            Ok(SwitchCounters {
                name: switch.name.clone(),
                time_ns: now.0,
                ports,
                buffer: node.switch.buffer_use(),
            })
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
            let mut frame = Frame { bytes, metadata: departure.metadata };
            let port = &mut self.ports[usize::from(departure.port)];
            frame.metadata.delay = frame.metadata.delay + port.delay;
            if let Some((id, depth)) = departure.queue {
                (port.sending, port.busy_until) = (id, departure.sent_at);
                let queue = grow_to(&mut port.queues, id.index());
                queue.started_bytes = queue.started_bytes + frame.length();
                let packets = depth.0.div_ceil(self.depth_per_packet) as usize;
                if packets >= queue.depths.len() {
                    queue.depths.resize(packets + 1, 0);
                }
                queue.depths[packets] += 1;
            }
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
        let mut queues = BTreeMap::new();
        for queue in QueueId::all() {
            let unused = QueueCounts::default();
            let counts = port.queues.get(queue.index()).unwrap_or(&unused);
            // A queue that has never been served can still have overflowed.
            let drops = self.switch.queue_drops(id, queue);
            let pfc = self.switch.pfc_counters(id, queue, now).map(Box::new);
            if counts.depths.is_empty() && drops == 0 && pfc.is_none() {
                continue;
            }
            let depths =
                (0..).zip(counts.depths.iter().copied()).filter(|(_, frames)| *frames != 0);
            // The time between two readings can be shorter than a frame's, so only the part that
            // has left counts.
            let rate = port.rate.filter(|_| port.sending == queue).unwrap_or_default();
            let count = |name| self.switch.counter_packets(name, queue_index(id, queue) as usize);
            let counters = PortCounters {
                sent_bytes: (counts.started_bytes - rate.bytes_in(port.busy_until - now)).0,
                drops,
                protection_drops: count(PROTECTION_DROPS)?,
                marks: count(MARKS)?,
                notifications: count(NOTIFICATIONS)?,
                queue_depths: BTreeMap::from_iter(depths),
                pfc,
                ..PortCounters::default()
            };
            queues.insert(queue.get().into(), counters);
        }
        Some(PortCounters::of_queues(id.into(), queues))
    }
}
