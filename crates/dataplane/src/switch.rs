//! A whole switch: a pipeline, the packet replication engine and the traffic manager.

mod v1model;

use std::collections::BTreeMap;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use num_bigint::BigUint;
use quench_congestion::pfc::PauseFrame;
use quench_messages::v1::{BufferUse, PfcCounters};
use quench_units::buffer::BufferSettings;
use quench_units::{Packets, PortScheduling, QueueId, Rate, Time};
use v1model::PacketContext;

use crate::packet::{Packet, SimMetadata};
use crate::pipeline::Pipeline;
use crate::prefetch::Indirection;
use crate::program::Program;
use crate::slots::with_slots;
use crate::traffic_manager::{Depth, Next, Occupancy, TrafficManager};

/// The highest port number, as v1model's ports have 9 bits.
pub const LAST_PORT: u16 = 511;

/// The value of `egress_spec` that drops a packet, unless the program was compiled with another.
pub const DROP_PORT: u16 = LAST_PORT;

const MAX_POOLED_PACKETS: usize = 64;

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
    /// The queue of each clone session that has another than queue 0.
    clone_queues: BTreeMap<u32, QueueId>,
    fixed: FixedFunction,
}

/// The part of the switch that P4 does not program, and that outlives a change of program.
#[derive(Default)]
struct FixedFunction {
    traffic_manager: TrafficManager,
    /// The highest queue that a packet may go to, if the ports have fewer than eight.
    highest_queue: Option<QueueId>,
    ports_up: FixedBitSet,
    /// A few packets that have left or were dropped. They are reused to avoid allocation.
    #[expect(clippy::vec_box, reason = "they move to and from the queues")]
    packet_pool: Vec<Box<Packet>>,
    packet_counts: PacketCounts,
    /// Scratch space for the deparser.
    deparser_buffer: Vec<u8>,
    /// The digests that the caller has not drained yet, or `None` if it does not collect them.
    digests: Option<Vec<Digest>>,
}

impl FixedFunction {
    fn new_packet(&mut self) -> Box<Packet> {
        self.packet_pool.pop().unwrap_or_default()
    }

    fn recycle(&mut self, packet: Box<Packet>) {
        if self.packet_pool.len() < MAX_POOLED_PACKETS {
            self.packet_pool.push(packet);
        }
    }
}

/// How many packets a switch has created and discarded, so that a caller can account for every one.
#[derive(Debug, Clone, Copy, Default)]
pub struct PacketCounts {
    /// The clones and multicast replicas that were created.
    pub created: u64,
    /// The packets that the program or a full queue dropped, or that replicas replaced.
    pub discarded: u64,
    /// Those among them that replicas replaced.
    pub replaced: u64,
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
    /// The queue that the packet has left, and its depth when the packet was enqueued. A pause frame
    /// passes no queue.
    pub queue: Option<(QueueId, Depth)>,
    /// When the packet entered its queue, and when its first and its last bit leave the port.
    pub enqueued_at: Time,
    pub started_at: Time,
    pub sent_at: Time,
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
        *self = Self { fixed: std::mem::take(&mut self.fixed), ..other };
        self.fixed.traffic_manager.clear();
        self.update_watch_ports();
    }

    /// Tells the switch whether a port's link is up, which decides whether an action selector uses
    /// the members that watch that port. Every port is down until then.
    pub fn set_port_up(&mut self, port: u16, is_up: bool) {
        self.fixed.ports_up.grow(usize::from(port) + 1);
        self.fixed.ports_up.set(port.into(), is_up);
        self.update_watch_ports();
    }

    fn update_watch_ports(&mut self) {
        let profiles = self.pipeline.iter_mut().flat_map(|pipeline| &mut pipeline.state.profiles);
        profiles.for_each(|profile| profile.set_ports_up(&self.fixed.ports_up));
    }

    /// Sets a port's rate, and the limit of each of its queues. Without a rate, packets leave as
    /// soon as they arrive.
    pub fn set_queue(&mut self, port: u16, rate: Option<Rate>, buffer: Packets) {
        self.fixed.traffic_manager.configure(port, rate, buffer);
    }

    /// Sets how a port serves its queues. Until then they are all strict, as on bmv2.
    pub fn set_scheduling(&mut self, port: u16, scheduling: PortScheduling) {
        self.fixed.traffic_manager.set_scheduling(port, scheduling);
    }

    /// Sets the shared buffer and the lossless queues, or removes them. Call it after
    /// [`set_queue`](Self::set_queue), as the time of a pause depends on a port's rate.
    pub fn set_buffers(&mut self, settings: Option<&BufferSettings>, now: Time) {
        self.fixed.traffic_manager.set_buffers(settings, now);
    }

    /// Gives every port only the queues up to `highest`. A packet with a higher priority is dropped.
    pub fn limit_queues(&mut self, highest: QueueId) {
        self.fixed.highest_queue = Some(highest);
    }

    pub fn queues_per_port(&self) -> usize {
        self.fixed.highest_queue.unwrap_or(QueueId::HIGHEST).index() + 1
    }

    /// Sets the `priority` of a session's clones, and so their queue. With queue 0, which is the
    /// default, a clone has the priority that its field list preserves, as on bmv2. The setting
    /// lasts until a program is loaded.
    pub fn set_clone_queue(&mut self, session: u32, queue: QueueId) {
        match queue {
            QueueId::DEFAULT => self.clone_queues.remove(&session),
            _ => self.clone_queues.insert(session, queue),
        };
    }

    pub fn clone_queue(&self, session: u32) -> QueueId {
        self.clone_queues.get(&session).copied().unwrap_or_default()
    }

    /// Returns the loaded program with its state, or `None` before the first [`load`](Self::load).
    pub fn pipeline(&self) -> Option<&Pipeline> {
        self.pipeline.as_ref()
    }

    pub fn pipeline_mut(&mut self) -> Option<&mut Pipeline> {
        self.pipeline.as_mut()
    }

    /// Stops a port's departures, for example while its interface has no room. Its queues
    /// still accept packets.
    pub fn stop_port(&mut self, port: u16) {
        self.fixed.traffic_manager.stop(port);
    }

    /// Lets a stopped port send again from `now` on.
    pub fn start_port(&mut self, port: u16, now: Time) {
        self.fixed.traffic_manager.start(port, now);
    }

    /// Makes the switch keep digests, which it otherwise discards. The caller must then call
    /// [`drain_digests`](Self::drain_digests) regularly.
    pub fn collect_digests(&mut self) {
        self.fixed.digests.get_or_insert_default();
    }

    /// Removes and returns the digests that were generated since the last call.
    #[inline]
    pub fn drain_digests(&mut self) -> impl Iterator<Item = Digest> {
        self.fixed.digests.iter_mut().flat_map(|digests| digests.drain(..))
    }

    #[inline]
    fn with_context<T>(
        &mut self,
        now: Time,
        process: impl FnOnce(PacketContext<'_>) -> T,
    ) -> Option<T> {
        let Self {
            pipeline,
            multicast_groups: groups,
            clone_sessions: sessions,
            clone_queues,
            fixed,
        } = self;
        let Pipeline { program, state } = pipeline.as_mut()?;
        Some(with_slots(|slots| {
            process(PacketContext {
                program,
                state,
                groups,
                sessions,
                clone_queues,
                fixed,
                slots,
                now,
            })
        }))
    }

    /// Runs a frame through the parser and ingress, and enqueues it. A PFC frame ends at the port, as
    /// it does in a real MAC.
    pub fn receive(&mut self, port: u16, frame: &[u8], now: Time) {
        let mut packet = self.fixed.new_packet();
        packet.set_frame(frame);
        packet.metadata = SimMetadata::default();
        self.receive_packet(port, packet, now);
    }

    /// Like [`receive`](Self::receive), without the copy. The packet must store every byte that the
    /// parser reads.
    #[inline]
    pub fn receive_packet(&mut self, port: u16, packet: Box<Packet>, now: Time) {
        if let Some(pause) = PauseFrame::parse(&packet.frame) {
            self.fixed.traffic_manager.on_pause_frame(port, pause, now);
            return self.fixed.recycle(packet);
        }
        self.with_context(now, |mut context| context.receive(packet, port));
    }

    /// Returns the time at which [`depart`](Self::depart) must next be called.
    #[inline]
    pub fn next_departure(&self) -> Option<Time> {
        self.fixed.traffic_manager.next_departure()
    }

    /// Dequeues the next packet and runs it through egress, at the time that it was due. The
    /// outgoing bytes are left in `frame`. Returns `None` if egress drops or recirculates the
    /// packet, or if only a timer of PFC was due.
    pub fn depart(&mut self, frame: &mut Vec<u8>) -> Option<Departure> {
        let (departure, packet) = self.depart_packet()?;
        packet.frame[..].clone_into(frame);
        self.fixed.recycle(packet);
        Some(departure)
    }

    /// Like [`depart`](Self::depart), without the copy.
    #[inline]
    pub fn depart_packet(&mut self) -> Option<(Departure, Box<Packet>)> {
        match self.fixed.traffic_manager.pop()? {
            Next::Packet(it) => self.with_context(it.time, |mut context| context.egress(it))?,
            Next::Pause { port, source, frame: pause, started_at, sent_at } => {
                let mut frame = Vec::new();
                pause.write(source, &mut frame);
                let packet = Box::new(Packet { frame: frame[..].into(), ..Packet::default() });
                let enqueued_at = started_at;
                Some((Departure { port, queue: None, enqueued_at, started_at, sent_at }, packet))
            }
        }
    }

    /// Prefetches what the next few packets of every port will need.
    pub fn prefetch(&self, indirection: Indirection) {
        self.fixed.traffic_manager.prefetch(indirection);
        self.pipeline.iter().for_each(|pipeline| pipeline.state.frozen.prefetch(indirection));
    }

    pub fn packet_counts(&self) -> PacketCounts {
        let counts = self.fixed.packet_counts;
        PacketCounts { discarded: counts.discarded + self.fixed.traffic_manager.purged(), ..counts }
    }

    /// The result is `None` for a switch that has neither a shared buffer nor a lossless queue.
    pub fn buffer_use(&self) -> Option<BufferUse> {
        self.fixed.traffic_manager.buffer_use()
    }

    /// The result is `None` for a priority that is not lossless.
    pub fn pfc_counters(&self, port: u16, priority: QueueId, now: Time) -> Option<PfcCounters> {
        self.fixed.traffic_manager.pfc_counters(port, priority, now)
    }

    /// Returns the number of packets in all queues.
    pub fn queued(&self) -> u64 {
        self.fixed.traffic_manager.total_packets()
    }

    pub fn queue_occupancy(&self, port: u16, queue: QueueId) -> Occupancy {
        self.fixed.traffic_manager.occupancy(port, queue)
    }

    /// Returns the number of packets that one queue had no room for, or that the watchdog dropped.
    pub fn queue_drops(&self, port: u16, queue: QueueId) -> u64 {
        self.fixed.traffic_manager.drops(port, queue)
    }
}
