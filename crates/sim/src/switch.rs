//! A simulated switch, with the counts that its P4 program does not keep.

use std::collections::BTreeMap;
use std::sync::Arc;

use quench_dataplane::{Departure, Indirection, Installation, Program, Switch, grow_to, prefetch};
use quench_messages::v1::{PortCounters, SwitchCounters};
use quench_policy::plan::SwitchPlan;
use quench_targets::v1model::{MARKS, NOTIFICATIONS, PROTECTION_DROPS, queue_index};
use quench_units::{Bytes, QueueId, Time};

use crate::event::{Sequence, Timer};
use crate::links::{Endpoint, Link};
use crate::setup::Setup;
use crate::wire::Frame;

/// The counters of the program that a run reads.
pub const COUNTERS: [&str; 3] = [PROTECTION_DROPS, MARKS, NOTIFICATIONS];

#[derive(Default)]
struct Port {
    link: Link,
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
    /// How many frames found the queue empty. Most do, and this saves them a visit to `depths`.
    empty: u64,
    /// How many frames found each greater depth on arrival, from 1 on, in full packets.
    depths: Vec<u64>,
    /// The position in `depths` that was counted last.
    latest: usize,
}

pub struct SwitchNode {
    pub switch: Switch,
    /// A switch that is a region of its own has none, because nothing can see what it sends before the
    /// window ends.
    pub timer: Option<Timer>,
    pub sequence: Sequence,
    /// How much of a frame must be stored for a user's program. Quench's reads only what always is.
    pub parsed_bytes: usize,
    /// How much a full packet adds to the depth of a queue.
    depth_per_packet: u32,
    /// The ports, indexed by id.
    ports: Vec<Port>,
    /// The position of each of [`COUNTERS`] in the program, if it has that one.
    counters: [Option<usize>; 3],
}

/// A frame that a port has begun to send.
pub struct Transmission {
    pub frame: Frame,
    pub link: Link,
    pub departure: Departure,
}

impl SwitchNode {
    /// `at` is the switch's position in the fabric.
    pub fn new(setup: &Setup<'_>, at: usize, program: &Arc<Program>) -> Self {
        let Setup { fabric, links, partition, .. } = setup;
        let described = &fabric.switches[at];
        let mut switch = Switch::default();
        switch.load(program.clone(), setup.switch_seeds[at]);
        described.ports.iter().for_each(|port| switch.set_queue(port.id, port.rate, port.buffer));
        Self {
            switch,
            timer: (!partition.is_alone(Endpoint::Switch(at as u32, 0))).then(Timer::default),
            sequence: Sequence::of_node(fabric.hosts.len() + at),
            parsed_bytes: setup.programs.of_switch(at).map_or(0, |_| program.parsed_bytes()),
            depth_per_packet: described.depth_per_packet(fabric.packet_size) as u32,
            ports: links.ports[at].iter().map(|&link| Port { link, ..Port::default() }).collect(),
            counters: COUNTERS.map(|name| program.counters().iter().position(|it| it.name == name)),
        }
    }

    pub fn configure(&mut self, installation: Installation, plan: &SwitchPlan, now: Time) {
        self.switch.install(installation);
        plan.ports.iter().for_each(|port| self.switch.set_scheduling(port.id, port.scheduling()));
        self.switch.set_buffers(plan.buffers.as_deref(), now);
    }

    pub fn port_count(&self) -> usize {
        self.ports.len()
    }

    pub fn prefetch(&self, indirection: Indirection) {
        self.switch.prefetch(indirection);
        let queues = self.ports.iter().filter_map(|port| port.queues.get(port.sending.index()));
        match indirection {
            Indirection::One => prefetch(&self.ports[..]),
            Indirection::Two => queues.for_each(prefetch),
            Indirection::Three => {
                queues.filter_map(|it| it.depths.get(it.latest)).for_each(prefetch)
            }
        }
    }

    pub fn position(&self, port: u16) -> u32 {
        self.ports[usize::from(port)].link.position
    }

    /// Takes the next frame that begins to leave by `now`.
    #[inline]
    pub fn depart(&mut self, now: Time) -> Option<Transmission> {
        while self.switch.next_departure()? <= now {
            let Some((departure, packet)) = self.switch.depart_packet() else { continue };
            let mut frame = Frame(packet);
            // A user's program can choose a port that the fabric lacks.
            let port = grow_to(&mut self.ports, departure.port.into());
            frame.metadata.delay = frame.metadata.delay + port.link.delay;
            if let Some((id, depth)) = departure.queue {
                (port.sending, port.busy_until) = (id, departure.sent_at);
                let queue = grow_to(&mut port.queues, id.index());
                queue.started_bytes = queue.started_bytes + frame.length();
                match (depth.0 as u32)
                    .checked_sub(1)
                    .map(|less| (less / self.depth_per_packet) as usize)
                {
                    None => queue.empty += 1,
                    Some(at) if at < queue.depths.len() => {
                        (queue.latest, queue.depths[at]) = (at, queue.depths[at] + 1)
                    }
                    Some(at) => {
                        queue.depths.resize(at, 0);
                        queue.depths.push(1);
                    }
                }
            }
            return Some(Transmission { frame, link: port.link, departure });
        }
        None
    }

    /// Gives the ports that the switch lacks, and to which its program has sent something.
    pub fn missing_ports(&self) -> impl Iterator<Item = usize> {
        let is_missing =
            |port: &Port| port.link.position == Link::default().position && !port.queues.is_empty();
        (0..self.ports.len()).filter(move |&id| is_missing(&self.ports[id]))
    }

    pub fn counters(&self, described: &quench_fabric::Switch, now: Time) -> SwitchCounters {
        SwitchCounters {
            name: described.name.clone(),
            time_ns: now.0,
            ports: described.ports.iter().map(|port| self.port_counters(port, now)).collect(),
            buffer: self.switch.buffer_use(),
        }
    }

    fn port_counters(&self, described: &quench_fabric::Port, now: Time) -> PortCounters {
        let (id, mut queues) = (described.id, BTreeMap::new());
        let port = &self.ports[usize::from(id)];
        for queue in QueueId::all() {
            let unused = QueueCounts::default();
            let counts = port.queues.get(queue.index()).unwrap_or(&unused);
            // A queue that has never been served can still have overflowed.
            let drops = self.switch.queue_drops(id, queue);
            let pfc = self.switch.pfc_counters(id, queue, now).map(Box::new);
            if counts.started_bytes == Bytes(0) && drops == 0 && pfc.is_none() {
                continue;
            }
            let depths = (0..).zip([counts.empty].into_iter().chain(counts.depths.iter().copied()));
            // The time between two readings can be shorter than a frame's, so only the part that
            // has left counts.
            let rate = described.rate.filter(|_| port.sending == queue).unwrap_or_default();
            let count = |array| {
                Some(self.switch.pipeline()?.counter(array?, queue_index(id, queue) as usize)[0])
            };
            let [protection_drops, marks, notifications] =
                self.counters.map(|it| count(it).unwrap_or(0));
            let counters = PortCounters {
                sent_bytes: (counts.started_bytes - rate.bytes_in(port.busy_until - now)).0,
                drops,
                protection_drops,
                marks,
                notifications,
                queue_depths: depths.filter(|(_, frames)| *frames != 0).collect(),
                pfc,
                ..PortCounters::default()
            };
            queues.insert(queue.get().into(), counters);
        }
        PortCounters::of_queues(id.into(), queues)
    }
}
