//! The v1model architecture, as bmv2's `simple_switch` has it.

use num_bigint::BigUint;
use quench_units::{Bytes, Time};

use super::{DROP_PORT, Departure, Replicas, Traffic};
use crate::code::Operand;
use crate::native::Part;
use crate::packet::Packet;
use crate::pipeline::State;
use crate::program::Program;
use crate::slots::Slots;

/// Values of `instance_type`.
const NORMAL: u64 = 0;
const INGRESS_CLONE: u64 = 1;
const EGRESS_CLONE: u64 = 2;
const RECIRCULATED: u64 = 4;
const REPLICA: u64 = 5;
const RESUBMITTED: u64 = 6;

/// bmv2 has no such limit, and can go round for ever.
const MAX_RETURNS: u32 = 4096;
const MAX_FRAME_BYTES: usize = 1 << 17;

/// The fields of a field list, with their values.
type Kept = Vec<(Operand, u64)>;

/// The work on one packet, and on its copies.
pub struct Pass<'a> {
    pub program: &'a Program,
    pub state: &'a mut State,
    pub groups: &'a Replicas,
    pub sessions: &'a Replicas,
    pub traffic: &'a mut Traffic,
    pub slots: &'a mut Slots,
    pub now: Time,
}

fn microseconds(time: Time) -> u64 {
    time.0 / 1000
}

impl<'a> Pass<'a> {
    pub fn receive(&mut self, mut packet: Box<Packet>, port: u16) {
        let signals = &self.program.interface.signals;
        (packet.arrival_port, packet.returns) = (port, MAX_RETURNS);
        self.clear(self.program.interface.cleared.start);
        signals.ingress_port.write(self.slots, port.into());
        signals.ingress_global_timestamp.write(self.slots, microseconds(self.now));
        self.ingress(packet, NORMAL);
    }

    /// The slots are clear, but for what the packet brings.
    fn ingress(&mut self, mut packet: Box<Packet>, mut instance_type: u64) {
        let (program, signals) = (self.program, &self.program.interface.signals);
        loop {
            signals.instance_type.write(self.slots, instance_type);
            self.parse(&mut packet);
            if signals.abandoned.read(self.slots) == 0 {
                self.run(&program.ingress, &mut packet);
            }
            if signals.abandoned.read(self.slots) != 0 {
                return self.end(packet);
            }
            if signals.digest.read(self.slots) != 0 {
                self.digest();
            }
            if let Some(replicas) = self.requested_clones() {
                self.clone_from_ingress(&mut packet, replicas);
            }
            if signals.resubmit.read(self.slots) == 0 {
                break;
            }
            if !self.start_over(&mut packet, signals.resubmit) {
                return self.end(packet);
            }
            instance_type = RESUBMITTED;
        }
        match (signals.mcast_grp.read(self.slots), signals.egress_spec.read(self.slots)) {
            (0, port) if port < DROP_PORT.into() => {
                signals.instance_type.write(self.slots, NORMAL);
                return self.enqueue(packet, port as u16);
            }
            (0, _) => {}
            (group, _) => {
                signals.instance_type.write(self.slots, REPLICA);
                let replicas = self.groups.get(&(group as u32)).map_or(&[][..], Vec::as_slice);
                packet.returns /= replicas.len().max(1) as u32;
                self.replicate(&packet, replicas);
            }
        }
        self.end(packet);
    }

    pub fn send(
        &mut self,
        mut packet: Box<Packet>,
        port: u16,
        frame: &mut Vec<u8>,
    ) -> Option<Departure> {
        let (program, now, met) = (self.program, self.now, packet.met);
        let signals = &program.interface.signals;
        self.slots[program.interface.carried.clone()].copy_from_slice(&packet.carried);
        let queued_at = microseconds(packet.queued_at);
        signals.enq_timestamp.write(self.slots, queued_at);
        signals.enq_qdepth.write(self.slots, met.0);
        signals.egress_global_timestamp.write(self.slots, microseconds(now));
        signals.deq_timedelta.write(self.slots, microseconds(now).wrapping_sub(queued_at));
        signals.deq_qdepth.write(self.slots, self.traffic.queues.depth(port).0);
        signals.egress_port.write(self.slots, port.into());
        signals.egress_spec.write(self.slots, 0);
        self.run(&program.egress, &mut packet);

        let is_abandoned = signals.abandoned.read(self.slots) != 0;
        let is_dropped =
            is_abandoned || signals.egress_spec.read(self.slots) == u64::from(DROP_PORT);
        let is_returning = !is_dropped && signals.recirculate.read(self.slots) != 0;
        // The clones have the headers as they now stand, and join their queues once this has left.
        let clones = self.requested_clones().filter(|_| !is_abandoned && packet.returns != 0);
        let clones = clones.map(|replicas| {
            packet.returns =
                (packet.returns - 1) / (replicas.len() as u32 + u32::from(is_returning)).max(1);
            (self.copy(&packet), self.saved(), replicas)
        });
        if !is_dropped {
            self.run(&program.deparser, &mut packet);
            let limit = !signals.cut.read(self.slots);
            packet.deparse(&program.emitted, self.slots, limit, &mut self.traffic.headers);
        }
        let is_sent = !is_dropped && !is_returning;
        let length = Bytes(if is_sent { packet.length() } else { 0 });
        let (done, metadata) = (self.traffic.queues.occupy(port, length, now), packet.metadata);
        if let Some((clone, saved, replicas)) = clones {
            let own = self.saved();
            self.restore(&saved);
            let (kept, length) = (self.kept(signals.clone_fields), signals.length.read(self.slots));
            self.send_clones(clone, &kept, EGRESS_CLONE, length, replicas);
            self.restore(&own);
        }
        if is_sent {
            std::mem::swap(frame, &mut packet.frame);
            self.traffic.spare.push(packet);
        } else if is_returning && self.start_over(&mut packet, signals.recirculate) {
            self.ingress(packet, RECIRCULATED);
        } else {
            self.end(packet);
        }
        is_sent.then_some(Departure { port, met, done, metadata })
    }

    #[inline]
    fn run(&mut self, part: &Part, packet: &mut Packet) {
        part.run(self.state, self.program, self.slots, packet, self.now);
    }

    fn parse(&mut self, packet: &mut Packet) {
        let (program, signals) = (self.program, &self.program.interface.signals);
        signals.packet_length.write(self.slots, packet.length());
        signals.length.write(self.slots, packet.length());
        packet.parsed = 0;
        self.run(&program.parser, packet);
    }

    fn clear(&mut self, first: usize) {
        self.slots[first..self.program.interface.cleared.end].fill(0);
    }

    fn saved(&self) -> Vec<u64> {
        self.slots[self.program.interface.cleared.clone()].to_vec()
    }

    fn restore(&mut self, saved: &[u64]) {
        self.slots[self.program.interface.cleared.clone()].copy_from_slice(saved);
    }

    /// The field list whose id is in `request`.
    fn kept(&self, request: Operand) -> Kept {
        let list = self.program.interface.field_lists.get(&request.read(self.slots));
        list.into_iter().flatten().map(|&field| (field, field.read(self.slots))).collect()
    }

    fn put_back(&mut self, kept: &Kept) {
        for (field, value) in kept.iter().filter(|(field, _)| field.known().is_none()) {
            let slot = &mut self.slots[usize::from(field.slot)];
            *slot = *slot & !field.footprint() | value << field.shift;
        }
    }

    /// Makes a packet ready for the parser once more, if it may return.
    fn start_over(&mut self, packet: &mut Packet, request: Operand) -> bool {
        let kept = self.kept(request);
        self.clear(self.program.interface.cleared.start);
        self.put_back(&kept);
        let left = packet.returns.checked_sub(1).filter(|_| packet.frame.len() <= MAX_FRAME_BYTES);
        left.inspect(|left| packet.returns = *left).is_some()
    }

    fn digest(&mut self) {
        let id = self.program.interface.signals.digest.read(self.slots);
        let value = |pieces: &Vec<(Operand, u32)>| {
            let join = |high: BigUint, (piece, bits): &(Operand, u32)| {
                (high << bits) + piece.read(self.slots)
            };
            pieces.iter().rev().fold(BigUint::ZERO, join)
        };
        if let Some((waiting, list)) =
            self.traffic.digests.as_mut().zip(self.program.interface.digests.get(&id))
        {
            waiting.push((id, list.fields.iter().map(value).collect()));
        }
    }

    /// Takes the request back.
    #[inline]
    fn requested_clones(&mut self) -> Option<&'a [(u16, u16)]> {
        let request = self.program.interface.signals.clone;
        let session = request.read(self.slots).checked_sub(1 << 15)?;
        request.write(self.slots, 0);
        self.sessions.get(&(session as u32)).map(Vec::as_slice)
    }

    /// The clones have the headers as they arrived.
    fn clone_from_ingress(&mut self, packet: &mut Packet, replicas: &[(u16, u16)]) {
        let interface = &self.program.interface;
        packet.returns /= replicas.len() as u32 + 1;
        let (mut clone, own) = (self.copy(packet), self.saved());
        let kept = self.kept(interface.signals.clone_fields);
        self.clear(interface.cleared.start);
        interface.signals.ingress_port.write(self.slots, packet.arrival_port.into());
        self.parse(&mut clone);
        self.send_clones(clone, &kept, INGRESS_CLONE, packet.length(), replicas);
        self.restore(&own);
    }

    /// Of the metadata, they have only their field list.
    fn send_clones(
        &mut self,
        mut clone: Box<Packet>,
        kept: &Kept,
        instance_type: u64,
        length: u64,
        replicas: &[(u16, u16)],
    ) {
        let interface = &self.program.interface;
        self.clear(interface.metadata);
        self.put_back(kept);
        interface.signals.instance_type.write(self.slots, instance_type);
        interface.signals.length.write(self.slots, length);
        clone.metadata.tag = None;
        self.replicate(&clone, replicas);
        self.traffic.spare.push(clone);
    }

    fn copy(&mut self, packet: &Packet) -> Box<Packet> {
        let mut copy = self.traffic.spare.pop().unwrap_or_default();
        copy.imitate(packet);
        copy
    }

    /// A replica inherits no request to be recirculated or cut.
    fn replicate(&mut self, packet: &Packet, replicas: &[(u16, u16)]) {
        let signals = &self.program.interface.signals;
        signals.recirculate.write(self.slots, 0);
        signals.cut.write(self.slots, 0);
        for &(port, instance) in replicas {
            signals.egress_rid.write(self.slots, instance.into());
            self.traffic.packet_counts.made += 1;
            let copy = self.copy(packet);
            self.enqueue(copy, port);
        }
    }

    /// A port has one queue, which is that of priority 0.
    #[inline]
    fn enqueue(&mut self, mut packet: Box<Packet>, port: u16) {
        let interface = &self.program.interface;
        if interface.signals.priority.read(self.slots) != 0 {
            return self.end(packet);
        }
        self.slots[interface.carried.clone()].clone_into(&mut packet.carried);
        if let Some(refused) = self.traffic.queues.push(port, packet, self.now) {
            self.end(refused);
        }
    }

    fn end(&mut self, packet: Box<Packet>) {
        self.traffic.packet_counts.ended += 1;
        self.traffic.spare.push(packet);
    }
}
