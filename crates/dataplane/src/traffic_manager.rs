//! The traffic manager, which admits packets to the egress queues and schedules their departures.
//!
//! Each port has eight queues and drains at the port's rate. [`TrafficManager::push`] is the only
//! place where a packet is admitted and counted in, and `take_packet` the only one where it is
//! counted out. `scheduler` chooses among the queues of one port. By default each queue has its own
//! buffer and drops at its tail. `lossless` adds the shared buffer of `memory`, and `pfc`.

mod lossless;
#[cfg(test)]
mod lossless_tests;
mod memory;
mod pfc;
mod prefetch;
mod scheduler;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::VecDeque;

use quench_congestion::pfc::PauseFrame;
use quench_fabric::{DEFAULT_BUFFER, MAX_BUFFER};
use quench_units::ethernet::{MIN_FRAME, Mac};
use quench_units::{Bytes, Packets, PortScheduling, QueueId, QueueSet, Rate, Time};

pub use self::memory::Charge;
use self::memory::Memory;
use self::pfc::PortPfc;
use self::scheduler::Scheduler;
use self::timers::PortTimers;
use crate::pace::LinkPacer;
use crate::packet::Packet;

/// A queue's depth as P4 sees it, which is in packets, or in cells under a shared buffer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Depth(pub u64);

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
    cells: u64,
    drops: u64,
}

impl Queue {
    #[inline]
    fn occupancy(&self) -> Occupancy {
        Occupancy { packets: Packets(self.packets.len() as u64), bytes: self.bytes }
    }

    /// A depth beyond P4's 19 bits reads as the greatest that they hold.
    #[inline]
    fn depth(&self, is_in_cells: bool) -> Depth {
        Depth(if is_in_cells { self.cells } else { self.packets.len() as u64 }.min(MAX_BUFFER.0))
    }
}

struct Port {
    /// The queues by id, up to the highest that a packet was sent to.
    queues: Vec<Queue>,
    /// The queues that hold a packet.
    backlogged: QueueSet,
    /// The queues that have ever held one.
    used: QueueSet,
    scheduler: Scheduler,
    /// The limit of each lossy queue, unless the switch has a shared buffer.
    buffer: Packets,
    rate: Option<Rate>,
    pace: LinkPacer,
    sent: Bytes,
    /// Whether the port sends nothing, because its interface has no room.
    is_stopped: bool,
    /// Whether the port has an entry in `departures`, or is sending the packet of its last one.
    is_scheduled: bool,
    /// Every port with a rate has this, from the time that its switch gets a lossless queue.
    pfc: Option<Box<PortPfc>>,
}

impl Default for Port {
    fn default() -> Self {
        let (queues, backlogged, used, scheduler, rate, pace, sent) = Default::default();
        let (is_stopped, is_scheduled, pfc) = Default::default();
        let buffer = DEFAULT_BUFFER;
        Self {
            queues,
            backlogged,
            used,
            scheduler,
            buffer,
            rate,
            pace,
            sent,
            is_stopped,
            is_scheduled,
            pfc,
        }
    }
}

impl Port {
    /// The queues that have a packet, and are not paused.
    #[inline]
    fn eligible(&self) -> QueueSet {
        self.pfc.as_ref().map_or(self.backlogged, |pfc| self.backlogged.without(pfc.paused()))
    }

    /// Tells whether the port has a frame that it may send.
    #[inline]
    fn is_ready(&self) -> bool {
        !self.is_stopped
            && (!self.eligible().is_empty() || self.pfc.as_ref().is_some_and(|pfc| pfc.has_frame()))
    }

    #[inline]
    fn has_room(&self, queue: QueueId) -> bool {
        self.queues[queue.index()].occupancy().packets < self.buffer
    }
}

/// What a port begins to send, because its link is free.
pub enum Next {
    Packet(Dequeued),
    Pause { port: u16, source: Mac, frame: PauseFrame, started_at: Time, sent_at: Time },
}

/// A packet that has left its queue.
pub struct Dequeued {
    pub time: Time,
    pub port: u16,
    pub queue: QueueId,
    /// What remains in the same queue.
    pub deq_qdepth: Depth,
    pub queued_bytes: Bytes,
    /// What the port has sent before this packet.
    pub sent_bytes: Bytes,
    pub packet: Box<Packet>,
}

/// The queues of all ports. A packet leaves its queue when the link starts to send it.
#[derive(Default)]
pub struct TrafficManager {
    /// The ports by number, up to the highest that was configured or sent to.
    ports: Vec<Port>,
    /// The next departure time of each port that is ready, or was so before a pause.
    departures: PortTimers,
    /// The source address of pause frames. Only a switch with buffer settings has one.
    pause_source: Option<Mac>,
    memory: Memory,
    /// The queues that are lossless on any port.
    priorities: QueueSet,
    pfc_timers: PortTimers,
    /// How many queued packets the watchdog has dropped.
    purged: u64,
}

/// Returns an element of `list`, after growing the list just far enough to hold it.
#[inline]
pub fn grow_to<T: Default>(list: &mut Vec<T>, index: usize) -> &mut T {
    #[cold]
    fn grow<T: Default>(list: &mut Vec<T>, length: usize) {
        list.reserve_exact(length - list.len());
        list.resize_with(length, T::default);
    }
    if index >= list.len() {
        grow(list, index + 1);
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

    /// Stops the port's departures until [`start`](Self::start) is called.
    pub fn stop(&mut self, number: u16) {
        let port = grow_to(&mut self.ports, number.into());
        (port.is_stopped, port.is_scheduled) = (true, false);
        self.departures.retain(|own| own != number);
    }

    pub fn start(&mut self, number: u16, now: Time) {
        grow_to(&mut self.ports, number.into()).is_stopped = false;
        self.schedule(number, now);
    }

    /// Empties every queue. Settings and drop counts stay, and a port that was pausing its peer
    /// resumes it at its next refresh.
    pub fn clear(&mut self) {
        for (number, port) in (0..).zip(&mut self.ports) {
            for (id, queue) in QueueId::all().zip(&mut port.queues) {
                for packet in queue.packets.iter().filter(|packet| packet.charge.cells != 0) {
                    let owner =
                        if packet.charge.is_at_ingress { packet.ingress_port } else { number };
                    self.memory.release(owner, id, packet.charge);
                }
                *queue = Queue { drops: queue.drops, ..Queue::default() };
            }
            port.backlogged = QueueSet::default();
            port.is_scheduled &= port.is_ready();
        }
        self.departures.retain(|port| self.ports[usize::from(port)].is_scheduled);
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

    pub fn purged(&self) -> u64 {
        self.purged
    }

    pub fn total_packets(&self) -> u64 {
        let queues = self.ports.iter().flat_map(|port| &port.queues);
        queues.map(|queue| queue.packets.len() as u64).sum()
    }

    /// Gives a port that is ready a departure time, unless it has one.
    #[inline(always)]
    fn schedule(&mut self, number: u16, now: Time) {
        let port = &mut self.ports[usize::from(number)];
        if !port.is_scheduled && port.is_ready() {
            port.is_scheduled = true;
            self.departures.push(port.pace.free_at().max(now), number);
        }
    }

    /// Enqueues a packet, or returns it if there is no room for it.
    #[inline]
    pub fn push(
        &mut self,
        number: u16,
        id: QueueId,
        mut packet: Box<Packet>,
        now: Time,
    ) -> Option<Box<Packet>> {
        let port = grow_to(&mut self.ports, number.into());
        grow_to(&mut port.queues, id.index());
        let charge = match self.pause_source {
            None => port.has_room(id).then(Charge::default),
            Some(_) => self.admit(number, id, &packet, now),
        };
        let port = &mut self.ports[usize::from(number)];
        let queue = &mut port.queues[id.index()];
        let Some(charge) = charge else {
            queue.drops += 1;
            return Some(packet);
        };
        (packet.enq_timestamp, packet.enq_qdepth) = (now, queue.depth(self.memory.is_shared()));
        packet.charge = charge;
        queue.bytes.0 += packet.length();
        queue.cells += u64::from(charge.cells);
        queue.packets.push_back(packet);
        port.backlogged.insert(id);
        port.used.insert(id);
        self.schedule(number, now);
        None
    }

    #[inline]
    fn take_packet(&mut self, number: u16, id: QueueId, now: Time) -> Option<Box<Packet>> {
        let port = &mut self.ports[usize::from(number)];
        let queue = &mut port.queues[id.index()];
        let packet = queue.packets.pop_front()?;
        queue.bytes.0 -= packet.length();
        queue.cells -= u64::from(packet.charge.cells);
        match queue.packets.front() {
            Some(next) => crate::prefetch(&**next),
            None => port.backlogged.remove(id),
        }
        if packet.charge.cells != 0 {
            self.release(number, id, &packet, now);
        }
        Some(packet)
    }

    /// When to call [`pop`](Self::pop).
    #[inline]
    pub fn next_departure(&self) -> Option<Time> {
        Some(self.departures.first_time().min(self.pfc_timers.first_time()))
            .filter(|time| time.0 != u64::MAX)
    }

    /// Does what is due first, which may send nothing. For a packet, the caller must call
    /// [`transmit`](Self::transmit) before it enqueues another.
    #[inline]
    pub fn pop(&mut self) -> Option<Next> {
        if self.pfc_timers.first_time() <= self.departures.first_time() {
            let (time, number) = self.pfc_timers.pop()?;
            if self.ports[usize::from(number)]
                .pfc
                .as_mut()?
                .timer
                .take_if(|set| *set == time)
                .is_some()
            {
                self.on_pfc_time(number, time);
            }
            return None;
        }
        let (time, number) = self.departures.pop()?;
        let port = &mut self.ports[usize::from(number)];
        if let Some(pfc) = port.pfc.as_mut().filter(|pfc| pfc.has_frame()) {
            let (frame, source) = (pfc.take_frame(time), self.pause_source.unwrap_or_default());
            self.set_pfc_timer(number);
            let sent_at = self.occupy_link(number, MIN_FRAME, time);
            return Some(Next::Pause { port: number, source, frame, started_at: time, sent_at });
        }
        let Some(id) = port.scheduler.select(port.eligible()) else {
            port.is_scheduled = false;
            return None;
        };
        let packet = self.take_packet(number, id, time)?;
        let port = &self.ports[usize::from(number)];
        let queue = &port.queues[id.index()];
        Some(Next::Packet(Dequeued {
            time,
            port: number,
            queue: id,
            deq_qdepth: queue.depth(self.memory.is_shared()),
            queued_bytes: queue.bytes,
            sent_bytes: port.sent,
            packet,
        }))
    }

    /// Records that a port began to send `bytes` from `queue` at `now`, and returns when it will
    /// have finished. Egress may have changed the packet's length, or dropped it, which is 0 bytes.
    #[inline]
    pub fn transmit(&mut self, number: u16, queue: QueueId, bytes: Bytes, now: Time) -> Time {
        self.ports[usize::from(number)].scheduler.charge(queue, bytes);
        self.occupy_link(number, bytes, now)
    }

    #[inline(always)]
    fn occupy_link(&mut self, number: u16, bytes: Bytes, now: Time) -> Time {
        let port = &mut self.ports[usize::from(number)];
        let free_at = port.pace.transmit(port.rate, bytes, now);
        (port.sent, port.is_scheduled) = (port.sent + bytes, false);
        self.schedule(number, now);
        free_at
    }
}
