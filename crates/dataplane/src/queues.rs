//! The ports' tail-drop queues, and the pace at which they drain.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use quench_fabric::DEFAULT_BUFFER;
use quench_units::{Bytes, Packets, Rate, Time};

use crate::pace::Pace;
use crate::packet::Packet;
use crate::switch::DROP_PORT;

#[derive(Clone, Default)]
struct Queue {
    packets: VecDeque<Box<Packet>>,
    buffer: Packets,
    rate: Option<Rate>,
    pace: Pace,
    drops: u64,
    is_held: bool,
}

/// A packet leaves its queue when the link starts to send it.
pub struct Queues {
    ports: Vec<Queue>,
    /// For each port that has packets, when the first one leaves.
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

    /// Nothing leaves the port until it is released.
    pub fn hold(&mut self, port: u16) {
        self.ports[usize::from(port)].is_held = true;
        self.schedule.retain(|Reverse((_, own))| *own != port);
    }

    pub fn release(&mut self, port: u16, now: Time) {
        let queue = &mut self.ports[usize::from(port)];
        if std::mem::take(&mut queue.is_held) && !queue.packets.is_empty() {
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

    /// Gives the packet back if there is no room for it.
    pub fn push(&mut self, port: u16, mut packet: Box<Packet>, now: Time) -> Option<Box<Packet>> {
        let Some(queue) = self.ports.get_mut(usize::from(port)) else { return Some(packet) };
        if queue.packets.len() as u64 >= queue.buffer.0 {
            queue.drops += 1;
            return Some(packet);
        }
        if queue.packets.is_empty() && !queue.is_held {
            self.schedule.push(Reverse((queue.pace.free_at().max(now), port)));
        }
        (packet.queued_at, packet.met) = (now, Packets(queue.packets.len() as u64));
        queue.packets.push_back(packet);
        None
    }

    pub fn next_departure(&self) -> Option<Time> {
        self.schedule.peek().map(|Reverse((time, _))| *time)
    }

    /// The next packet to leave. Its port rests until [`occupy`](Self::occupy) is called.
    pub fn pop(&mut self) -> Option<(Time, u16, Box<Packet>)> {
        let Reverse((time, port)) = self.schedule.pop()?;
        Some((time, port, self.ports[usize::from(port)].packets.pop_front()?))
    }

    /// Accounts for the `bytes` that a port began to send at `now`, and gives when they have left.
    pub fn occupy(&mut self, port: u16, bytes: Bytes, now: Time) -> Time {
        let queue = &mut self.ports[usize::from(port)];
        let free_at = queue.pace.occupy(queue.rate, bytes, now);
        if !queue.packets.is_empty() {
            self.schedule.push(Reverse((free_at, port)));
        }
        free_at
    }
}
