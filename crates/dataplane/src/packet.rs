//! A packet inside the switch: its bytes, and the state that goes with it through a queue.

use quench_units::Time;

use crate::header::{Header, SLACK};
use crate::slots::Slots;
use crate::traffic_manager::{Charge, Depth};

/// The data that the simulator attaches to a frame. The P4 program cannot see it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SimMetadata {
    /// The number of payload bytes after the stored ones. They take time on a link, but no memory.
    pub omitted_bytes: u32,
    /// An identifier that the simulator chooses. Clones do not inherit it.
    pub tag: Option<u32>,
    /// The total propagation delay of the links that the frame has crossed.
    pub delay: Time,
}

#[derive(Debug, Clone, Default)]
pub struct Packet {
    /// The frame as it arrived. The parser has consumed its first `parsed` bytes.
    pub frame: Vec<u8>,
    pub parsed: usize,
    pub metadata: SimMetadata,
    pub ingress_port: u16,
    /// How many more times the packet and its copies may be resubmitted, recirculated or cloned in
    /// egress.
    pub loopbacks_left: u32,
    /// While the packet is queued, this holds the values of the slots that egress needs.
    pub queued_slots: Vec<u64>,
    pub enq_timestamp: Time,
    pub enq_qdepth: Depth,
    /// What the packet takes of the switch's memory while it is queued.
    pub charge: Charge,
}

impl Packet {
    /// Returns the length on the wire, including the bytes that a simulation does not store.
    #[inline]
    pub fn length(&self) -> u64 {
        self.frame.len() as u64 + u64::from(self.metadata.omitted_bytes)
    }

    /// Returns the bytes that the parser has not consumed.
    #[inline]
    pub fn unparsed(&self) -> &[u8] {
        &self.frame[self.parsed..]
    }

    /// Makes this packet a copy of `other` as it arrived, and reuses the allocation.
    pub fn copy_from(&mut self, other: &Self) {
        self.frame.clone_from(&other.frame);
        (self.parsed, self.metadata) = (other.parsed, other.metadata);
        (self.ingress_port, self.loopbacks_left) = (other.ingress_port, other.loopbacks_left);
    }

    /// Replaces the parsed headers with the valid ones, and truncates the packet to `limit` bytes.
    /// The payload is moved only if the headers' length has changed. `buffer` is scratch space.
    pub fn deparse(&mut self, headers: &[Header], slots: &Slots, limit: u64, buffer: &mut Vec<u8>) {
        let mut length = 0;
        for header in headers.iter().filter(|header| slots[usize::from(header.valid)] != 0) {
            if buffer.len() < length + header.bytes + SLACK {
                buffer.resize(length + header.bytes + SLACK, 0);
            }
            length += header.emit(slots, &mut buffer[length..]);
        }
        if length == self.parsed {
            self.frame[..length].copy_from_slice(&buffer[..length]);
        } else {
            self.frame.splice(..self.parsed, buffer[..length].iter().copied());
        }
        self.frame.truncate(limit.try_into().unwrap_or(usize::MAX));
        self.metadata.omitted_bytes =
            (limit - self.frame.len() as u64).min(self.metadata.omitted_bytes.into()) as u32;
        self.parsed = 0;
    }
}
