//! The traffic manager, which admits packets to the egress queues and schedules their departures.
//!
//! Each port has eight tail-drop queues and drains at the port's rate. [`TrafficManager::push`] is
//! the only place where a packet is admitted and counted in, and [`TrafficManager::pop`] the only
//! one where it is counted out. `scheduler` chooses among the queues of one port.

mod scheduler;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use quench_fabric::DEFAULT_BUFFER;
use quench_units::{Bytes, Packets, PortScheduling, QueueId, Rate, Time};

use self::scheduler::{QueueSet, Scheduler};
use crate::pace::LinkPacer;
use crate::packet::Packet;

/// What a queue holds. Its bytes are those of whole frames, as they arrived.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Occupancy {
    pub packets: Packets,
    pub bytes: Bytes,
}

#[derive(Default)]
struct Queue {
    packets: VecDeque<Box<Packet>>,
    bytes: Bytes,
    drops: u64,
}

impl Queue {
    #[inline]
    fn occupancy(&self) -> Occupancy {
        Occupancy { packets: Packets(self.packets.len() as u64), bytes: self.bytes }
    }
}

struct Port {
    /// The queues by id, up to the highest that a packet was sent to.
    queues: Vec<Queue>,
    /// The queues that hold a packet.
    backlogged: QueueSet,
    scheduler: Scheduler,
    /// The limit of each queue.
    buffer: Packets,
    rate: Option<Rate>,
    pace: LinkPacer,
    is_paused: bool,
}

impl Default for Port {
    fn default() -> Self {
        let (queues, backlogged, scheduler, pace) = Default::default();
        let buffer = DEFAULT_BUFFER;
        Self { queues, backlogged, scheduler, buffer, rate: None, pace, is_paused: false }
    }
}

impl Port {
    /// Tells whether the port has a packet that it may send.
    #[inline]
    fn is_ready(&self) -> bool {
        !self.backlogged.is_empty() && !self.is_paused
    }
}

/// A packet that has left its queue, because its link is free to send it.
pub struct Dequeued {
    pub time: Time,
    pub port: u16,
    pub queue: QueueId,
    /// The packets that remain in the same queue.
    pub deq_qdepth: Packets,
    pub packet: Box<Packet>,
}

/// The queues of all ports. A packet leaves its queue when the link starts to send it.
#[derive(Default)]
pub struct TrafficManager {
    /// The ports by number, up to the highest that was configured or sent to.
    ports: Vec<Port>,
    /// The next departure time of each port that is ready.
    departures: BinaryHeap<Reverse<(Time, u16)>>,
}

/// Returns an element of `list`, after growing the list just far enough to hold it.
#[inline]
fn grow_to<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    if index >= list.len() {
        list.reserve_exact(index + 1 - list.len());
        list.resize_with(index + 1, T::default);
    }
    &mut list[index]
}

impl TrafficManager {
    pub fn configure(&mut self, port: u16, rate: Option<Rate>, buffer: Packets) {
        let port = grow_to(&mut self.ports, port.into());
        (port.rate, port.buffer) = (rate.filter(|rate| rate.0 != 0), buffer);
    }

    pub fn set_scheduling(&mut self, port: u16, scheduling: PortScheduling) {
        grow_to(&mut self.ports, port.into()).scheduler.configure(scheduling);
    }

    /// Stops the port's departures until [`resume`](Self::resume) is called.
    pub fn pause(&mut self, port: u16) {
        grow_to(&mut self.ports, port.into()).is_paused = true;
        self.departures.retain(|Reverse((_, own))| *own != port);
    }

    pub fn resume(&mut self, number: u16, now: Time) {
        let port = grow_to(&mut self.ports, number.into());
        if std::mem::take(&mut port.is_paused) && port.is_ready() {
            self.departures.push(Reverse((port.pace.free_at().max(now), number)));
        }
    }

    /// Empties every queue. Settings and drop counts stay.
    pub fn clear(&mut self) {
        for port in &mut self.ports {
            for queue in &mut port.queues {
                *queue = Queue { drops: queue.drops, ..Queue::default() };
            }
            port.backlogged = QueueSet::default();
        }
        self.departures.clear();
    }

    fn queue(&self, port: u16, queue: QueueId) -> Option<&Queue> {
        self.ports.get(usize::from(port))?.queues.get(queue.index())
    }

    pub fn occupancy(&self, port: u16, queue: QueueId) -> Occupancy {
        self.queue(port, queue).map(Queue::occupancy).unwrap_or_default()
    }

    pub fn drops(&self, port: u16, queue: QueueId) -> u64 {
        self.queue(port, queue).map_or(0, |queue| queue.drops)
    }

    pub fn total_packets(&self) -> u64 {
        let queues = self.ports.iter().flat_map(|port| &port.queues);
        queues.map(|queue| queue.packets.len() as u64).sum()
    }

    /// Enqueues a packet, or returns it if the queue is full.
    #[inline]
    pub fn push(
        &mut self,
        number: u16,
        id: QueueId,
        mut packet: Box<Packet>,
        now: Time,
    ) -> Option<Box<Packet>> {
        let port = grow_to(&mut self.ports, number.into());
        let was_ready = port.is_ready();
        let queue = grow_to(&mut port.queues, id.index());
        let depth = queue.occupancy().packets;
        if depth >= port.buffer {
            queue.drops += 1;
            return Some(packet);
        }
        (packet.enq_timestamp, packet.enq_qdepth) = (now, depth);
        queue.bytes.0 += packet.length();
        queue.packets.push_back(packet);
        port.backlogged.insert(id);
        if !was_ready && port.is_ready() {
            self.departures.push(Reverse((port.pace.free_at().max(now), number)));
        }
        None
    }

    #[inline]
    pub fn next_departure(&self) -> Option<Time> {
        self.departures.peek().map(|Reverse((time, _))| *time)
    }

    /// Dequeues the next packet that is due. The caller must call [`transmit`](Self::transmit)
    /// before it enqueues another.
    #[inline]
    pub fn pop(&mut self) -> Option<Dequeued> {
        let Reverse((time, number)) = self.departures.pop()?;
        let port = &mut self.ports[usize::from(number)];
        let id = port.scheduler.select(port.backlogged)?;
        let queue = &mut port.queues[id.index()];
        let packet = queue.packets.pop_front()?;
        queue.bytes.0 -= packet.length();
        if queue.packets.is_empty() {
            port.backlogged.remove(id);
        }
        let deq_qdepth = queue.occupancy().packets;
        Some(Dequeued { time, port: number, queue: id, deq_qdepth, packet })
    }

    /// Records that a port began to send `bytes` from `queue` at `now`, and returns when it will
    /// have finished. Egress may have changed the packet's length, or dropped it, which is 0 bytes.
    #[inline]
    pub fn transmit(&mut self, number: u16, queue: QueueId, bytes: Bytes, now: Time) -> Time {
        let port = &mut self.ports[usize::from(number)];
        port.scheduler.charge(queue, bytes);
        let free_at = port.pace.transmit(port.rate, bytes, now);
        if port.is_ready() {
            self.departures.push(Reverse((free_at, number)));
        }
        free_at
    }
}
