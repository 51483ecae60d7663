//! A whole switch: a pipeline, the packet replication engine and the egress queues.

mod v1model;

use std::collections::BTreeMap;
use std::sync::Arc;

use num_bigint::BigUint;
use quench_units::{Packets, Rate, Time};
use v1model::PacketContext;

use crate::packet::{Packet, SimMetadata};
use crate::pipeline::Pipeline;
use crate::program::Program;
use crate::queues::Queues;
use crate::slots::with_slots;

/// The value of `egress_spec` that drops a packet. It is also the highest port number.
pub const DROP_PORT: u16 = 511;

/// Maps the id of a multicast group or clone session to the port and instance of each replica.
pub type ReplicaGroups = BTreeMap<u32, Vec<(u16, u16)>>;

/// A v1model switch with no I/O and no clock.
///
/// Start from [`Switch::default`], [`load`](Self::load) a program, and configure each port with
/// [`set_queue`](Self::set_queue). Then call [`receive`](Self::receive) for each arriving frame and
/// [`depart`](Self::depart) whenever [`next_departure`](Self::next_departure) is due. These calls
/// must be made in order of time.
#[derive(Default)]
pub struct Switch {
    pub(crate) pipeline: Option<Pipeline>,
    pub multicast_groups: ReplicaGroups,
    pub clone_sessions: ReplicaGroups,
    traffic_manager: TrafficManager,
}

/// The part of the switch that outlives a change of program: the queues and their buffers.
#[derive(Default)]
struct TrafficManager {
    queues: Queues,
    /// Packets that have left or were dropped. They are reused to avoid allocation.
    #[expect(clippy::vec_box, reason = "they move to and from the queues")]
    packet_pool: Vec<Box<Packet>>,
    packet_counts: PacketCounts,
    /// Scratch space for the deparser.
    deparser_buffer: Vec<u8>,
    /// The digests that the caller has not drained yet, or `None` if it does not collect them.
    digests: Option<Vec<Digest>>,
}

/// How many packets a switch has created and discarded, so that a caller can account for every one.
#[derive(Debug, Clone, Copy, Default)]
pub struct PacketCounts {
    /// The clones and multicast replicas that were created.
    pub created: u64,
    /// The packets that the program or a full queue dropped, or that replicas replaced.
    pub discarded: u64,
}

/// The message of one `digest` call, for the control plane.
pub struct Digest {
    /// The id of the field list, as [`Program::digest_id`] gives it.
    pub id: u64,
    /// The value of each field in the list.
    pub values: Vec<BigUint>,
}

/// Describes a packet that has started to leave a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Departure {
    pub port: u16,
    /// The depth of the queue when the packet was enqueued, which v1model calls `enq_qdepth`.
    pub enq_qdepth: Packets,
    /// The time at which the packet's last bit leaves the port.
    pub sent_at: Time,
    pub metadata: SimMetadata,
}

impl Switch {
    /// Starts `program` with fresh state, and seeds its random numbers. Queued packets are dropped,
    /// and the queues keep their settings.
    pub fn load(&mut self, program: impl Into<Arc<Program>>, seed: u64) {
        self.take_over(Self {
            pipeline: Some(Pipeline::new(program.into(), seed)),
            ..Self::default()
        });
    }

    /// Like [`load`](Self::load), but takes the program and all entries from `other`.
    pub fn take_over(&mut self, other: Self) {
        *self = Self { traffic_manager: std::mem::take(&mut self.traffic_manager), ..other };
        self.traffic_manager.queues.clear();
    }

    /// Sets a port's rate and buffer size. Without a rate, packets leave as soon as they arrive.
    /// `port` must not exceed [`DROP_PORT`].
    pub fn set_queue(&mut self, port: u16, rate: Option<Rate>, buffer: Packets) {
        self.traffic_manager.queues.configure(port, rate, buffer);
    }

    /// Returns the loaded program with its state, or `None` before the first [`load`](Self::load).
    pub fn pipeline(&self) -> Option<&Pipeline> {
        self.pipeline.as_ref()
    }

    pub fn pipeline_mut(&mut self) -> Option<&mut Pipeline> {
        self.pipeline.as_mut()
    }

    /// Stops a port's departures, for example while its interface has no room. Its queue still
    /// accepts packets.
    pub fn pause_port(&mut self, port: u16) {
        self.traffic_manager.queues.pause(port);
    }

    /// Lets a paused port send again from `now` on.
    pub fn resume_port(&mut self, port: u16, now: Time) {
        self.traffic_manager.queues.resume(port, now);
    }

    /// Makes the switch keep digests, which it otherwise discards. The caller must then call
    /// [`drain_digests`](Self::drain_digests) regularly.
    pub fn collect_digests(&mut self) {
        self.traffic_manager.digests.get_or_insert_default();
    }

    /// Removes and returns the digests that were generated since the last call.
    #[inline]
    pub fn drain_digests(&mut self) -> impl Iterator<Item = Digest> {
        self.traffic_manager.digests.iter_mut().flat_map(|digests| digests.drain(..))
    }

    #[inline]
    fn with_context<T>(
        &mut self,
        now: Time,
        process: impl FnOnce(PacketContext<'_>) -> T,
    ) -> Option<T> {
        let Self { pipeline, multicast_groups: groups, clone_sessions: sessions, traffic_manager } =
            self;
        let Pipeline { program, state } = pipeline.as_mut()?;
        Some(with_slots(|slots| {
            process(PacketContext { program, state, groups, sessions, traffic_manager, slots, now })
        }))
    }

    /// Runs a frame through the parser and ingress, and enqueues it.
    pub fn receive(&mut self, port: u16, frame: &[u8], now: Time) {
        let mut packet = self.traffic_manager.packet_pool.pop().unwrap_or_default();
        frame.clone_into(&mut packet.frame);
        packet.metadata = SimMetadata::default();
        self.with_context(now, |mut context| context.receive(packet, port));
    }

    /// Like [`receive`](Self::receive), but avoids the copy by swapping `frame` with a spare
    /// buffer. The frame must contain every byte that the parser reads.
    pub fn receive_owned(
        &mut self,
        port: u16,
        frame: &mut Vec<u8>,
        metadata: SimMetadata,
        now: Time,
    ) {
        let mut packet = self.traffic_manager.packet_pool.pop().unwrap_or_default();
        std::mem::swap(frame, &mut packet.frame);
        packet.metadata = metadata;
        self.with_context(now, |mut context| context.receive(packet, port));
    }

    /// Returns the time at which [`depart`](Self::depart) must next be called.
    #[inline]
    pub fn next_departure(&self) -> Option<Time> {
        self.traffic_manager.queues.next_departure()
    }

    /// Dequeues the next packet and runs it through egress, at the time that it was due. The
    /// outgoing bytes are left in `frame`. Returns `None` if egress drops or recirculates the
    /// packet.
    pub fn depart(&mut self, frame: &mut Vec<u8>) -> Option<Departure> {
        let (now, port, packet) = self.traffic_manager.queues.pop()?;
        self.with_context(now, |mut context| context.egress(packet, port, frame))?
    }

    pub fn packet_counts(&self) -> PacketCounts {
        self.traffic_manager.packet_counts
    }

    /// Returns the number of packets in all queues.
    pub fn queued(&self) -> u64 {
        self.traffic_manager.queues.total_depth()
    }

    /// Returns the number of packets that the port has tail-dropped.
    pub fn drops(&self, port: u16) -> u64 {
        self.traffic_manager.queues.drops(port)
    }

    /// Returns the packet count of one cell of a counter, or `None` if there is no such cell.
    pub fn counter_packets(&self, counter: &str, index: usize) -> Option<u64> {
        let Pipeline { program, state } = self.pipeline.as_ref()?;
        let counter = program.arrays.counters.iter().find(|array| array.name == counter)?;
        Some(state.cells[counter.cells.locate(index as u64, 2)?])
    }
}
