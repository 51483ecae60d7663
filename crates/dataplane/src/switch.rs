//! A switch with no I/O and no clock.

mod v1model;

use std::collections::BTreeMap;
use std::sync::Arc;

use num_bigint::BigUint;
use quench_units::{Packets, Rate, Time};
use v1model::Pass;

use crate::packet::{Packet, SimMetadata};
use crate::pipeline::Pipeline;
use crate::program::Program;
use crate::queues::Queues;
use crate::slots::with_slots;

pub const DROP_PORT: u16 = 511;

/// For each id, the port and the instance of each replica.
pub type Replicas = BTreeMap<u32, Vec<(u16, u16)>>;

/// Its owner calls [`receive`](Self::receive) and [`depart`](Self::depart) in order of time.
#[derive(Default)]
pub struct Switch {
    pub pipeline: Option<Pipeline>,
    pub multicast_groups: Replicas,
    pub clone_sessions: Replicas,
    pub traffic: Traffic,
}

#[derive(Default)]
pub struct Traffic {
    pub queues: Queues,
    /// Packets that have left, kept for their memory.
    #[expect(clippy::vec_box, reason = "they move to and from the queues")]
    spare: Vec<Box<Packet>>,
    packet_counts: PacketCounts,
    /// Room for the deparser.
    headers: Vec<u8>,
    /// The id and the values of each digest that the owner has yet to take, if it takes them.
    pub digests: Option<Vec<(u64, Vec<BigUint>)>>,
}

/// The packets that a switch has made and ended.
#[derive(Debug, Clone, Copy, Default)]
pub struct PacketCounts {
    /// Clones and replicas.
    pub made: u64,
    /// By the program, by a full queue, or for replicas to take their place.
    pub ended: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Departure {
    pub port: u16,
    /// The depth that it met.
    pub met: Packets,
    /// When its last bit has left.
    pub done: Time,
    pub metadata: SimMetadata,
}

impl Switch {
    /// Starts `program` afresh. Queued packets are dropped, and the queues keep their settings.
    pub fn load(&mut self, program: impl Into<Arc<Program>>, seed: u64) {
        self.take_over(Self {
            pipeline: Some(Pipeline::new(program.into(), seed)),
            ..Self::default()
        });
    }

    /// Like [`load`](Self::load), with the program and the entries that `other` has.
    pub fn take_over(&mut self, other: Self) {
        *self = Self { traffic: std::mem::take(&mut self.traffic), ..other };
        self.traffic.queues.clear();
    }

    /// `port` is at most [`DROP_PORT`]. With no rate, packets leave as they arrive.
    pub fn set_queue(&mut self, port: u16, rate: Option<Rate>, buffer: Packets) {
        self.traffic.queues.configure(port, rate, buffer);
    }

    #[inline]
    fn pass<T>(&mut self, now: Time, work: impl FnOnce(Pass<'_>) -> T) -> Option<T> {
        let Self { pipeline, multicast_groups: groups, clone_sessions: sessions, traffic } = self;
        let Pipeline { program, state } = pipeline.as_mut()?;
        Some(with_slots(|slots| {
            work(Pass { program, state, groups, sessions, traffic, slots, now })
        }))
    }

    /// Takes a frame through the parser and ingress, and into its queues.
    pub fn receive(&mut self, port: u16, frame: &[u8], now: Time) {
        let mut packet = self.traffic.spare.pop().unwrap_or_default();
        frame.clone_into(&mut packet.frame);
        packet.metadata = SimMetadata::default();
        self.pass(now, |mut pass| pass.receive(packet, port));
    }

    /// Like [`receive`](Self::receive), with no copy: `frame` is left with some spare memory. It
    /// must have all that the parser reads.
    pub fn take(&mut self, port: u16, frame: &mut Vec<u8>, metadata: SimMetadata, now: Time) {
        let mut packet = self.traffic.spare.pop().unwrap_or_default();
        std::mem::swap(frame, &mut packet.frame);
        packet.metadata = metadata;
        self.pass(now, |mut pass| pass.receive(packet, port));
    }

    /// When [`depart`](Self::depart) is due.
    #[inline]
    pub fn next_departure(&self) -> Option<Time> {
        self.traffic.queues.next_departure()
    }

    /// Takes the next packet through egress, as of the time that it is due. Unless egress drops or
    /// recirculates it, `frame` becomes the frame.
    pub fn depart(&mut self, frame: &mut Vec<u8>) -> Option<Departure> {
        let (now, port, packet) = self.traffic.queues.pop()?;
        self.pass(now, |mut pass| pass.send(packet, port, frame))?
    }

    pub fn packet_counts(&self) -> PacketCounts {
        self.traffic.packet_counts
    }

    /// The packets in all of its queues.
    pub fn queued(&self) -> u64 {
        self.traffic.queues.total_depth()
    }

    /// The packets that met the port's queue full.
    pub fn drops(&self, port: u16) -> u64 {
        self.traffic.queues.drops(port)
    }

    /// The packets in one cell of a counter, if the program has it.
    pub fn count(&self, counter: &str, index: usize) -> Option<u64> {
        let Pipeline { program, state } = self.pipeline.as_ref()?;
        let counter = program.arrays.counters.iter().find(|array| array.name == counter)?;
        Some(state.cells[counter.cells.locate(index as u64, 2)?])
    }
}
