//! The v1model architecture, which leads a packet through the stages as bmv2's `simple_switch`
//! does.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use num_bigint::BigUint;
use quench_units::{Bytes, QueueId, Time};

use super::{Departure, Digest, FixedFunction, LAST_PORT, ReplicaGroups};
use crate::ir::Operand;
use crate::jit::Stage;
use crate::packet::Packet;
use crate::pipeline::State;
use crate::program::{Exit, Program};
use crate::slots::Slots;
use crate::traffic_manager::Dequeued;

/// The values of `standard_metadata.instance_type`.
const NORMAL: u64 = 0;
const INGRESS_CLONE: u64 = 1;
const EGRESS_CLONE: u64 = 2;
const RECIRCULATED: u64 = 4;
const REPLICA: u64 = 5;
const RESUBMITTED: u64 = 6;

/// The limit on resubmissions, recirculations and egress clones that stem from one packet. bmv2 has
/// no such limit, and can loop forever.
const MAX_LOOPBACKS: u32 = 4096;
const MAX_FRAME_BYTES: usize = 1 << 17;

/// The fields of a field list with their values, which a clone or a loopback preserves.
type PreservedFields = Vec<(Operand, u64)>;

/// Where the clones of one session go.
#[derive(Clone, Copy)]
struct CloneSession<'a> {
    replicas: &'a [(u16, u16)],
    queue: Option<QueueId>,
}

/// Everything that is needed to process one packet and its copies at one instant.
pub(super) struct PacketContext<'a> {
    pub program: &'a Program,
    pub state: &'a mut State,
    pub groups: &'a ReplicaGroups,
    pub sessions: &'a ReplicaGroups,
    pub clone_queues: &'a BTreeMap<u32, QueueId>,
    pub fixed: &'a mut FixedFunction,
    pub slots: &'a mut Slots,
    pub now: Time,
}

fn microseconds(time: Time) -> u64 {
    time.0 / 1000
}

impl<'a> PacketContext<'a> {
    /// Processes a packet that has arrived at `port`.
    #[inline]
    pub fn receive(&mut self, mut packet: Box<Packet>, port: u16) {
        let program = self.program;
        (packet.ingress_port, packet.loopbacks_left) = (port, MAX_LOOPBACKS);
        for (path, position) in program.fast_paths.iter().map_while(OnceLock::get).zip(0..) {
            self.set_arrival(&packet);
            self.set_length(&mut packet);
            if packet.queued_slots.len() != path.queued_words {
                packet.queued_slots.resize(path.queued_words, 0);
            }
            self.run(&path.ingress, &mut packet);
            match Exit::of(self.slots) {
                Exit::OtherHeaders => {}
                Exit::General => return self.after_ingress(packet),
                Exit::Fast => return self.enqueue_fast(packet, position),
            }
        }
        // Ever fewer frames try, since those that can have no fast path would try in vain.
        self.state.general_frames += 1;
        if self.state.general_frames.is_power_of_two() {
            program.add_fast_path(&packet, self.state);
        }
        self.clear(program.interface.zeroed_slots.start);
        self.set_arrival(&packet);
        self.ingress(&mut packet, NORMAL);
        self.after_ingress(packet);
    }

    #[inline]
    fn set_arrival(&mut self, packet: &Packet) {
        let intrinsics = &self.program.interface.intrinsics;
        intrinsics.ingress_port.write(self.slots, packet.ingress_port.into());
        intrinsics.ingress_global_timestamp.write(self.slots, microseconds(self.now));
    }

    /// Runs the parser and ingress. The caller must have zeroed the slots and then set the metadata
    /// that the packet arrives with.
    fn ingress(&mut self, packet: &mut Packet, instance_type: u64) {
        let (program, intrinsics) = (self.program, &self.program.interface.intrinsics);
        intrinsics.instance_type.write(self.slots, instance_type);
        self.parse(packet);
        if intrinsics.aborted.read(self.slots) == 0 {
            self.run(&program.ingress, packet);
        }
    }

    /// Does what ingress has asked for, and enqueues the packet or its replicas.
    fn after_ingress(&mut self, mut packet: Box<Packet>) {
        let intrinsics = &self.program.interface.intrinsics;
        loop {
            if intrinsics.aborted.read(self.slots) != 0 {
                return self.discard(packet);
            }
            if intrinsics.digest.read(self.slots) != 0 {
                self.digest();
            }
            if let Some(session) = self.requested_clones() {
                self.clone_from_ingress(&mut packet, session);
            }
            if intrinsics.resubmit.read(self.slots) == 0 {
                break;
            }
            if !self.prepare_loopback(&mut packet, intrinsics.resubmit) {
                return self.discard(packet);
            }
            self.ingress(&mut packet, RESUBMITTED);
        }
        match (intrinsics.mcast_grp.read(self.slots), self.egress_spec()) {
            (0, Some(port)) => {
                intrinsics.instance_type.write(self.slots, NORMAL);
                return self.enqueue(packet, port);
            }
            (0, None) => {}
            (group, _) => {
                intrinsics.instance_type.write(self.slots, REPLICA);
                let replicas = self.groups.get(&(group as u32)).map_or(&[][..], Vec::as_slice);
                packet.loopbacks_left /= replicas.len().max(1) as u32;
                self.fixed.packet_counts.replaced += u64::from(!replicas.is_empty());
                self.replicate(&packet, replicas);
            }
        }
        self.discard(packet);
    }

    /// Gives the port that ingress has chosen, unless it has chosen to drop the packet.
    #[inline]
    fn egress_spec(&self) -> Option<u16> {
        let port = self.program.interface.intrinsics.egress_spec.read(self.slots);
        let is_port = port <= u64::from(LAST_PORT) && port != u64::from(self.program.drop_port);
        is_port.then_some(port as u16)
    }

    /// Runs a dequeued packet through egress and the deparser.
    #[inline]
    pub fn egress(&mut self, dequeued: Dequeued) -> Option<(Departure, Box<Packet>)> {
        let Dequeued { port, queue, deq_qdepth, queued_bytes, sent_bytes, mut packet, .. } =
            dequeued;
        let (program, now, enq_qdepth) = (self.program, self.now, packet.enq_qdepth);
        let intrinsics = &program.interface.intrinsics;
        let path = packet.fast_path.and_then(|at| program.fast_paths[usize::from(at)].get());
        if path.is_none() {
            self.slots[program.interface.queued_slots.clone()]
                .copy_from_slice(&packet.queued_slots);
        }
        let enq_timestamp = microseconds(packet.enq_timestamp);
        intrinsics.enq_timestamp.write(self.slots, enq_timestamp);
        intrinsics.enq_qdepth.write(self.slots, enq_qdepth.0);
        intrinsics.egress_global_timestamp.write(self.slots, microseconds(now));
        intrinsics.deq_timedelta.write(self.slots, microseconds(now).wrapping_sub(enq_timestamp));
        intrinsics.deq_qdepth.write(self.slots, deq_qdepth.0);
        intrinsics.qid.write(self.slots, queue.get().into());
        intrinsics.egress_port.write(self.slots, port.into());
        intrinsics.egress_spec.write(self.slots, u64::from(program.drop_port) + 1);
        if let Some(cells) = program.port_state.clone() {
            self.state.cells[cells].copy_from_slice(&[now.0, queued_bytes.0, sent_bytes.0]);
        }
        self.run(path.map_or(&program.egress, |path| &path.egress), &mut packet);
        let enqueued_at = packet.enq_timestamp;
        let (sent_at, packet) = match path.is_some() && Exit::of(self.slots) == Exit::Fast {
            true => {
                let length = Bytes(packet.length());
                (self.fixed.traffic_manager.transmit(port, queue, length, now), packet)
            }
            false => self.after_egress(packet, port, queue)?,
        };
        let queue = Some((queue, enq_qdepth));
        Some((Departure { port, queue, enqueued_at, started_at: now, sent_at }, packet))
    }

    /// Does what egress has asked for. If the packet leaves, the result has the time of its last bit.
    fn after_egress(
        &mut self,
        mut packet: Box<Packet>,
        port: u16,
        queue: QueueId,
    ) -> Option<(Time, Box<Packet>)> {
        let (program, intrinsics) = (self.program, &self.program.interface.intrinsics);
        let is_aborted = intrinsics.aborted.read(self.slots) != 0;
        let is_dropped =
            is_aborted || intrinsics.egress_spec.read(self.slots) == u64::from(program.drop_port);
        let is_recirculated = !is_dropped && intrinsics.recirculate.read(self.slots) != 0;
        // Egress clones take the headers as they are at this point, but are enqueued only after the
        // original has left.
        let clones = self.requested_clones().filter(|_| !is_aborted && packet.loopbacks_left != 0);
        let clones = clones.map(|session| {
            packet.loopbacks_left = (packet.loopbacks_left - 1)
                / (session.replicas.len() as u32 + u32::from(is_recirculated)).max(1);
            (self.copy(&packet), self.save_slots(), session)
        });
        if !is_dropped {
            self.run(&program.deparser, &mut packet);
            let limit = !intrinsics.truncation.read(self.slots);
            packet.deparse(&program.emitted, self.slots, limit, &mut self.fixed.deparser_buffer);
        }
        let is_sent = !is_dropped && !is_recirculated;
        let length = Bytes(if is_sent { packet.length() } else { 0 });
        let sent_at = self.fixed.traffic_manager.transmit(port, queue, length, self.now);
        if let Some((clone, saved, session)) = clones {
            let own = self.save_slots();
            self.restore_slots(&saved);
            let (preserved, length) =
                (self.read_field_list(intrinsics.clone_fields), intrinsics.length.read(self.slots));
            self.send_clones(clone, &preserved, EGRESS_CLONE, length, session);
            self.restore_slots(&own);
        }
        if is_sent {
            return Some((sent_at, packet));
        } else if is_recirculated && self.prepare_loopback(&mut packet, intrinsics.recirculate) {
            self.ingress(&mut packet, RECIRCULATED);
            self.after_ingress(packet);
        } else {
            self.discard(packet);
        }
        None
    }

    #[inline]
    fn run(&mut self, stage: &Stage, packet: &mut Packet) {
        stage.run(self.state, self.program, self.slots, packet, self.now);
    }

    fn parse(&mut self, packet: &mut Packet) {
        self.set_length(packet);
        self.run(&self.program.parser, packet);
    }

    #[inline]
    fn set_length(&mut self, packet: &mut Packet) {
        let intrinsics = &self.program.interface.intrinsics;
        intrinsics.packet_length.write(self.slots, packet.length());
        intrinsics.length.write(self.slots, packet.length());
        packet.parsed = 0;
    }

    fn clear(&mut self, first: usize) {
        self.slots[first..self.program.interface.zeroed_slots.end].fill(0);
    }

    fn save_slots(&self) -> Vec<u64> {
        self.slots[self.program.interface.zeroed_slots.clone()].to_vec()
    }

    fn restore_slots(&mut self, saved: &[u64]) {
        self.slots[self.program.interface.zeroed_slots.clone()].copy_from_slice(saved);
    }

    /// Reads the fields of the list whose id is in `request`.
    fn read_field_list(&self, request: Operand) -> PreservedFields {
        let list = self.program.interface.field_lists.get(&request.read(self.slots));
        list.into_iter().flatten().map(|&field| (field, field.read(self.slots))).collect()
    }

    fn restore_preserved(&mut self, preserved: &PreservedFields) {
        for (field, value) in preserved.iter().filter(|(field, _)| field.as_constant().is_none()) {
            let slot = &mut self.slots[usize::from(field.slot)];
            *slot = *slot & !field.slot_mask() | value << field.shift;
        }
    }

    /// Prepares a packet for resubmission or recirculation. Returns false if it has used up its
    /// loopbacks or has grown too large.
    fn prepare_loopback(&mut self, packet: &mut Packet, request: Operand) -> bool {
        let preserved = self.read_field_list(request);
        self.clear(self.program.interface.zeroed_slots.start);
        self.restore_preserved(&preserved);
        let left =
            packet.loopbacks_left.checked_sub(1).filter(|_| packet.frame.len() <= MAX_FRAME_BYTES);
        left.inspect(|left| packet.loopbacks_left = *left).is_some()
    }

    fn digest(&mut self) {
        let id = self.program.interface.intrinsics.digest.read(self.slots);
        let value = |segments: &Vec<(Operand, u32)>| {
            let join = |high: BigUint, (segment, bits): &(Operand, u32)| {
                (high << bits) + segment.read(self.slots)
            };
            segments.iter().rev().fold(BigUint::ZERO, join)
        };
        if let Some((pending, list)) =
            self.fixed.digests.as_mut().zip(self.program.interface.digests.get(&id))
        {
            pending.push(Digest { id, values: list.fields.iter().map(value).collect() });
        }
    }

    /// Returns the clone session that the program requested, and clears the request.
    #[inline]
    fn requested_clones(&mut self) -> Option<CloneSession<'a>> {
        let request = self.program.interface.intrinsics.clone;
        let session = request.read(self.slots).checked_sub(1 << 15)? as u32;
        request.write(self.slots, 0);
        let replicas = self.sessions.get(&session)?;
        Some(CloneSession { replicas, queue: self.clone_queues.get(&session).copied() })
    }

    /// Sends ingress clones. They are parsed anew, because they carry the headers as those arrived.
    fn clone_from_ingress(&mut self, packet: &mut Packet, session: CloneSession<'_>) {
        let interface = &self.program.interface;
        packet.loopbacks_left /= session.replicas.len() as u32 + 1;
        let (mut clone, own) = (self.copy(packet), self.save_slots());
        let preserved = self.read_field_list(interface.intrinsics.clone_fields);
        self.clear(interface.zeroed_slots.start);
        interface.intrinsics.ingress_port.write(self.slots, packet.ingress_port.into());
        self.parse(&mut clone);
        self.send_clones(clone, &preserved, INGRESS_CLONE, packet.length(), session);
        self.restore_slots(&own);
    }

    /// Enqueues the clones, which keep only the metadata in their field list.
    fn send_clones(
        &mut self,
        mut clone: Box<Packet>,
        preserved: &PreservedFields,
        instance_type: u64,
        length: u64,
        session: CloneSession<'_>,
    ) {
        let interface = &self.program.interface;
        self.clear(interface.metadata_start);
        self.restore_preserved(preserved);
        interface.intrinsics.instance_type.write(self.slots, instance_type);
        interface.intrinsics.length.write(self.slots, length);
        if let Some(queue) = session.queue {
            interface.intrinsics.priority.write(self.slots, queue.get().into());
        }
        clone.metadata.tag = None;
        self.replicate(&clone, session.replicas);
        self.fixed.recycle(clone);
    }

    fn copy(&mut self, packet: &Packet) -> Box<Packet> {
        let mut copy = self.fixed.new_packet();
        copy.copy_from(packet);
        copy
    }

    /// Enqueues a copy for each replica. Copies inherit no request to recirculate or truncate.
    fn replicate(&mut self, packet: &Packet, replicas: &[(u16, u16)]) {
        let intrinsics = &self.program.interface.intrinsics;
        intrinsics.recirculate.write(self.slots, 0);
        intrinsics.truncation.write(self.slots, 0);
        for &(port, instance) in replicas {
            intrinsics.egress_rid.write(self.slots, instance.into());
            self.fixed.packet_counts.created += 1;
            let copy = self.copy(packet);
            self.enqueue(copy, port);
        }
    }

    /// Enqueues the packet in the queue of its priority, or drops it if there is no such queue.
    #[inline]
    fn enqueue(&mut self, mut packet: Box<Packet>, port: u16) {
        packet.fast_path = None;
        packet.queued_slots.clear();
        packet
            .queued_slots
            .extend_from_slice(&self.slots[self.program.interface.queued_slots.clone()]);
        self.push(packet, port);
    }

    #[inline]
    fn enqueue_fast(&mut self, mut packet: Box<Packet>, position: u8) {
        let Some(port) = self.egress_spec() else { return self.discard(packet) };
        packet.fast_path = Some(position);
        self.push(packet, port);
    }

    #[inline]
    fn push(&mut self, packet: Box<Packet>, port: u16) {
        let queue = QueueId::new(self.program.interface.intrinsics.priority.read(self.slots));
        let exists = |queue: &QueueId| self.fixed.highest_queue.is_none_or(|last| *queue <= last);
        let Some(queue) = queue.filter(exists) else { return self.discard(packet) };
        if let Some(rejected) = self.fixed.traffic_manager.push(port, queue, packet, self.now) {
            self.discard(rejected);
        }
    }

    fn discard(&mut self, packet: Box<Packet>) {
        self.fixed.packet_counts.discarded += 1;
        self.fixed.recycle(packet);
    }
}
