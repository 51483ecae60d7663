//! A packet on its way through a switch.

use quench_units::{Packets, Time};

use crate::header::{Header, SLACK};
use crate::slots::Slots;

/// What goes along with a frame in a simulation, unseen by the program.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SimMetadata {
    /// The bytes that follow the frame's given ones. They take time, and no memory.
    pub unseen: u32,
    /// The owner's own. A clone has none.
    pub tag: Option<u32>,
    /// The sum of the delays of the links that it has crossed.
    pub delay: Time,
}

#[derive(Debug, Clone, Default)]
pub struct Packet {
    /// The frame as it arrived, and how much of it the parser took.
    pub frame: Vec<u8>,
    pub parsed: usize,
    pub metadata: SimMetadata,
    pub arrival_port: u16,
    /// How often it and its copies may still be resubmitted, recirculated or cloned in egress.
    pub returns: u32,
    /// While it is queued: the slots that egress needs, and what it met.
    pub carried: Vec<u64>,
    pub queued_at: Time,
    pub met: Packets,
}

impl Packet {
    #[inline]
    pub fn length(&self) -> u64 {
        self.frame.len() as u64 + u64::from(self.metadata.unseen)
    }

    /// What the parser has not taken.
    #[inline]
    pub fn rest(&self) -> &[u8] {
        &self.frame[self.parsed..]
    }

    /// Becomes a copy of `other` as it arrived, in the memory that it has.
    pub fn imitate(&mut self, other: &Self) {
        self.frame.clone_from(&other.frame);
        (self.parsed, self.metadata) = (other.parsed, other.metadata);
        (self.arrival_port, self.returns) = (other.arrival_port, other.returns);
    }

    /// Puts the valid headers in place of those that were parsed, and keeps at most `limit` bytes.
    /// The payload moves only if their length has changed. `room` is to work in.
    pub fn deparse(&mut self, headers: &[Header], slots: &Slots, limit: u64, room: &mut Vec<u8>) {
        let mut length = 0;
        for header in headers.iter().filter(|header| slots[usize::from(header.valid)] != 0) {
            if room.len() < length + header.bytes + SLACK {
                room.resize(length + header.bytes + SLACK, 0);
            }
            length += header.emit(slots, &mut room[length..]);
        }
        if length == self.parsed {
            self.frame[..length].copy_from_slice(&room[..length]);
        } else {
            self.frame.splice(..self.parsed, room[..length].iter().copied());
        }
        self.frame.truncate(limit.try_into().unwrap_or(usize::MAX));
        self.metadata.unseen =
            (limit - self.frame.len() as u64).min(self.metadata.unseen.into()) as u32;
        self.parsed = 0;
    }
}
