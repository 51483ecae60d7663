//! The egress queues: one tail-drop FIFO for each port, which drains at the port's rate.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use quench_fabric::DEFAULT_BUFFER;
use quench_units::{Bytes, Packets, Rate, Time};

use crate::pace::LinkPacer;
use crate::packet::Packet;
use crate::switch::DROP_PORT;

#[derive(Clone, Default)]
struct Queue {
    packets: VecDeque<Box<Packet>>,
    buffer: Packets,
    rate: Option<Rate>,
    pace: LinkPacer,
    drops: u64,
    is_paused: bool,
}

/// The queues of all ports. A packet leaves its queue when the link starts to send it.
pub struct Queues {
    ports: Vec<Queue>,
    /// The next departure time of each port that has packets and is not paused.
    schedule: BinaryHeap<Reverse<(Time, u16)>>,
}

impl Default for Queues {
    fn default() -> Self {
        let queue = Queue { buffer: DEFAULT_BUFFER, ..Queue::default() };
        Self { ports: vec![queue; usize::from(DROP_PORT) + 1], schedule: BinaryHeap::new() }
    }
}

impl Queues {
    pub fn configure(&mut self, port: u16, rate: Option<Rate>, buffer: Packets) {
        let queue = &mut self.ports[usize::from(port)];
        (queue.rate, queue.buffer) = (rate.filter(|rate| rate.0 != 0), buffer);
    }

    /// Stops the port's departures until [`resume`](Self::resume) is called.
    pub fn pause(&mut self, port: u16) {
        self.ports[usize::from(port)].is_paused = true;
        self.schedule.retain(|Reverse((_, own))| *own != port);
    }

    pub fn resume(&mut self, port: u16, now: Time) {
        let queue = &mut self.ports[usize::from(port)];
        if std::mem::take(&mut queue.is_paused) && !queue.packets.is_empty() {
            self.schedule.push(Reverse((queue.pace.free_at().max(now), port)));
        }
    }

    pub fn clear(&mut self) {
        self.ports.iter_mut().for_each(|queue| queue.packets.clear());
        self.schedule.clear();
    }

    pub fn depth(&self, port: u16) -> Packets {
        Packets(self.ports.get(usize::from(port)).map_or(0, |queue| queue.packets.len() as u64))
    }

    pub fn drops(&self, port: u16) -> u64 {
        self.ports[usize::from(port)].drops
    }

    pub fn total_depth(&self) -> u64 {
        self.ports.iter().map(|queue| queue.packets.len() as u64).sum()
    }

    /// Enqueues a packet, or returns it if the queue is full.
    pub fn push(&mut self, port: u16, mut packet: Box<Packet>, now: Time) -> Option<Box<Packet>> {
        let Some(queue) = self.ports.get_mut(usize::from(port)) else { return Some(packet) };
        if queue.packets.len() as u64 >= queue.buffer.0 {
            queue.drops += 1;
            return Some(packet);
        }
        if queue.packets.is_empty() && !queue.is_paused {
            self.schedule.push(Reverse((queue.pace.free_at().max(now), port)));
        }
        (packet.enq_timestamp, packet.enq_qdepth) = (now, Packets(queue.packets.len() as u64));
        queue.packets.push_back(packet);
        None
    }

    #[inline]
    pub fn next_departure(&self) -> Option<Time> {
        self.schedule.peek().map(|Reverse((time, _))| *time)
    }

    /// Dequeues the next packet that is due. Its port is not scheduled again until
    /// [`transmit`](Self::transmit) is called.
    pub fn pop(&mut self) -> Option<(Time, u16, Box<Packet>)> {
        let Reverse((time, port)) = self.schedule.pop()?;
        Some((time, port, self.ports[usize::from(port)].packets.pop_front()?))
    }

    /// Records that a port began to send `bytes` at `now`, and returns when it will have finished.
    pub fn transmit(&mut self, port: u16, bytes: Bytes, now: Time) -> Time {
        let queue = &mut self.ports[usize::from(port)];
        let free_at = queue.pace.transmit(queue.rate, bytes, now);
        if !queue.packets.is_empty() {
            self.schedule.push(Reverse((free_at, port)));
        }
        free_at
    }
}
