//! The v1model architecture, as bmv2's `simple_switch` has it, with no I/O and no clock.

use std::collections::BTreeMap;

use quench_congestion::units::{Bytes, Packets, Rate, Time};

use crate::pipeline::{Cargo, Packet, Pipeline};
use crate::program::Program;
use crate::queues::Queues;

pub const DROP_PORT: u16 = 511;

/// Values of `instance_type`.
const NORMAL: u64 = 0;
const EGRESS_CLONE: u64 = 2;
const REPLICATION: u64 = 5;

/// For each id, the port and the instance of each replica.
pub type Replicas = BTreeMap<u32, Vec<(u16, u16)>>;

/// Its owner calls [`receive`](Self::receive) and [`depart`](Self::depart) in order of time.
#[derive(Default)]
pub struct Switch {
    pub(crate) pipeline: Option<Pipeline>,
    pub(crate) multicast_groups: Replicas,
    pub(crate) clone_sessions: Replicas,
    traffic: Traffic,
}

#[derive(Default)]
struct Traffic {
    queues: Queues,
    /// Packets that have left, kept for their memory.
    spare: Vec<Packet>,
    tally: Tally,
}

/// The packets that a switch has made and ended.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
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
    pub cargo: Cargo,
}

fn microseconds(time: Time) -> u64 {
    time.0 / 1000
}

impl Traffic {
    fn enqueue(&mut self, port: u16, mut packet: Packet, program: &Program, now: Time) {
        let standard = &program.layout.standard;
        packet.set(standard.enq_timestamp, microseconds(now));
        packet.set(standard.enq_qdepth, self.queues.depth(port).0);
        if let Some(refused) = self.queues.push(port, packet, now) {
            self.end(refused);
        }
    }

    fn end(&mut self, packet: Packet) {
        self.tally.ended += 1;
        self.spare.push(packet);
    }

    /// A replica inherits no request for a clone or a cut.
    fn replicate(&mut self, packet: &Packet, to: &[(u16, u16)], program: &Program, now: Time) {
        let layout = &program.layout;
        for &(port, instance) in to {
            let mut copy = self.spare.pop().unwrap_or_default();
            copy.fields.clone_from(&packet.fields);
            copy.frame.clone_from(&packet.frame);
            (copy.parsed, copy.cargo) = (packet.parsed, packet.cargo);
            copy.fields[layout.clone_session as usize] = 0;
            copy.fields[layout.length_limit as usize] = u64::MAX;
            copy.set(layout.standard.egress_rid, instance.into());
            self.tally.made += 1;
            self.enqueue(port, copy, program, now);
        }
    }
}

impl Switch {
    /// Starts `program` afresh. Queued packets are dropped, and the queues keep their settings.
    pub fn load(&mut self, program: Program, seed: u64) {
        self.pipeline = Some(Pipeline::new(program, seed));
        self.multicast_groups.clear();
        self.clone_sessions.clear();
        self.traffic.queues.clear();
    }

    /// `port` is at most [`DROP_PORT`]. With no rate, packets leave as they arrive.
    pub fn set_queue(&mut self, port: u16, rate: Option<Rate>, buffer: Packets) {
        self.traffic.queues.configure(port, rate, buffer);
    }

    /// Takes a frame through the parser and ingress, and into its queues.
    pub fn receive(&mut self, port: u16, frame: &[u8], now: Time) {
        self.receive_with(port, frame, Cargo::default(), now);
    }

    /// `frame` must have all that the parser reads.
    pub fn receive_with(&mut self, port: u16, frame: &[u8], cargo: Cargo, now: Time) {
        let Some(pipeline) = &mut self.pipeline else { return };
        let mut packet = self.traffic.spare.pop().unwrap_or_default();
        pipeline.blank().clone_into(&mut packet.fields);
        frame.clone_into(&mut packet.frame);
        (packet.parsed, packet.cargo) = (0, cargo);
        let standard = &pipeline.program.layout.standard;
        packet.set(standard.ingress_port, port.into());
        packet.set(standard.packet_length, packet.length());
        packet.set(standard.ingress_global_timestamp, microseconds(now));
        pipeline.run(&[pipeline.program.parser, pipeline.program.ingress], &mut packet);

        let (program, standard) = (&pipeline.program, &pipeline.program.layout.standard);
        match (packet.get(standard.mcast_grp) as u32, packet.get(standard.egress_spec) as u16) {
            (0, DROP_PORT) => {}
            (0, port) => {
                packet.set(standard.instance_type, NORMAL);
                return self.traffic.enqueue(port, packet, program, now);
            }
            (group, _) => {
                packet.set(standard.instance_type, REPLICATION);
                let replicas = self.multicast_groups.get(&group).map_or(&[][..], Vec::as_slice);
                self.traffic.replicate(&packet, replicas, program, now);
            }
        }
        self.traffic.end(packet);
    }

    pub fn tally(&self) -> Tally {
        self.traffic.tally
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
        let pipeline = self.pipeline.as_ref()?;
        let position = pipeline.program.counters.iter().position(|(name, _)| name == counter)?;
        Some(pipeline.counters[position].get(index)?.0)
    }

    /// When [`depart`](Self::depart) is due.
    pub fn next_departure(&self) -> Option<Time> {
        self.traffic.queues.next_departure()
    }

    /// Takes the next packet through egress, as of the time that it is due. Unless egress drops it,
    /// this writes the frame.
    pub fn depart(&mut self, frame: &mut Vec<u8>) -> Option<Departure> {
        let pipeline = self.pipeline.as_mut()?;
        let (now, port, mut packet) = self.traffic.queues.pop()?;
        let standard = &pipeline.program.layout.standard;
        let met = Packets(packet.get(standard.enq_qdepth));
        let waited = microseconds(now).wrapping_sub(packet.get(standard.enq_timestamp));
        packet.set(standard.egress_global_timestamp, microseconds(now));
        packet.set(standard.deq_timedelta, waited);
        packet.set(standard.deq_qdepth, self.traffic.queues.depth(port).0);
        packet.set(standard.egress_port, port.into());
        packet.set(standard.egress_spec, 0);
        packet.set(standard.packet_length, packet.length());
        pipeline.run(&[pipeline.program.egress], &mut packet);

        let (program, layout) = (&pipeline.program, &pipeline.program.layout);
        let sent = packet.get(layout.standard.egress_spec) != u64::from(DROP_PORT);
        frame.clear();
        let cargo = if sent { pipeline.deparse(&packet, frame) } else { Cargo::default() };
        let length = Bytes(frame.len() as u64 + u64::from(cargo.unseen));
        let done = self.traffic.queues.occupy(port, length, now);
        self.traffic.tally.ended += u64::from(!sent);

        let request = packet.fields[layout.clone_session as usize] as u32;
        if let Some(replicas) =
            request.checked_sub(1 << 15).and_then(|id| self.clone_sessions.get(&id))
        {
            // The clone has the headers as they now stand, and of the metadata only its field list.
            let list = program.field_lists.get(&packet.fields[layout.clone_fields as usize]);
            for slot in layout.metadata..layout.size {
                if !list.is_some_and(|list| list.contains(&(slot as u32))) {
                    packet.fields[slot] = program.slots[slot];
                }
            }
            packet.set(layout.standard.instance_type, EGRESS_CLONE);
            packet.cargo.tag = None;
            self.traffic.replicate(&packet, replicas, program, now);
        }
        self.traffic.spare.push(packet);
        sent.then_some(Departure { port, met, done, cargo })
    }
}
