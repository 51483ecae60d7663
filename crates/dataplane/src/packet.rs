//! A packet inside the switch: its bytes, and the state that goes with it through a queue.

use quench_units::Time;
use smallvec::SmallVec;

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
    /// Whether the simulator records the ports that this frame leaves.
    pub records_path: bool,
}

/// The bytes of a frame that are kept within its packet, and so need no allocation of their own.
pub const INLINE_BYTES: usize = 96;
/// So many queued slots fit in a packet of five cache lines.
const INLINE_SLOTS: usize = 17;

/// A frame, and what a switch keeps about it. A simulator hands one packet from switch to switch.
#[derive(Debug, Clone, Default)]
#[repr(C)]
pub struct Packet {
    pub metadata: SimMetadata,
    /// The frame as it arrived. The parser has consumed its first `parsed` bytes.
    pub frame: SmallVec<[u8; INLINE_BYTES]>,
    pub(crate) parsed: usize,
    pub(crate) ingress_port: u16,
    /// The position of the fast path that has taken the packet through ingress, if one has.
    pub(crate) fast_path: Option<u8>,
    /// How many more times the packet and its copies may be resubmitted, recirculated or cloned in
    /// egress.
    pub(crate) loopbacks_left: u32,
    pub(crate) enq_timestamp: Time,
    pub(crate) enq_qdepth: Depth,
    /// What the packet takes of the switch's memory while it is queued.
    pub(crate) charge: Charge,
    /// While the packet is queued, this holds the values of the slots that egress needs.
    pub(crate) queued_slots: SmallVec<[u64; INLINE_SLOTS]>,
}

impl Packet {
    /// Returns the length on the wire, including the bytes that a simulation does not store.
    #[inline]
    pub fn length(&self) -> u64 {
        self.frame.len() as u64 + u64::from(self.metadata.omitted_bytes)
    }

    /// Returns the bytes that the parser has not consumed.
    #[inline]
    pub(crate) fn unparsed(&self) -> &[u8] {
        &self.frame[self.parsed..]
    }

    #[inline]
    pub fn set_frame(&mut self, frame: &[u8]) {
        self.frame.clear();
        self.frame.extend_from_slice(frame);
    }

    /// Stores at least the first `bytes` of the frame. Those that were omitted are zeros.
    #[inline]
    pub fn store(&mut self, bytes: usize) {
        let more = bytes.saturating_sub(self.frame.len()).min(self.metadata.omitted_bytes as usize);
        if more != 0 {
            self.frame.resize(self.frame.len() + more, 0);
            self.metadata.omitted_bytes -= more as u32;
        }
    }

    /// Sets the frame to [`INLINE_BYTES`] zeros, and gives them.
    #[inline]
    pub fn zero_frame(&mut self) -> &mut [u8] {
        self.frame = SmallVec::from_buf([0; INLINE_BYTES]);
        &mut self.frame
    }

    /// Makes this packet a copy of `other` as it arrived, and reuses the allocation.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.set_frame(&other.frame);
        (self.parsed, self.metadata) = (other.parsed, other.metadata);
        (self.ingress_port, self.loopbacks_left) = (other.ingress_port, other.loopbacks_left);
    }

    /// Replaces the parsed headers with the valid ones, and truncates the packet to `limit` bytes.
    /// The payload is moved only if the headers' length has changed. `buffer` is scratch space.
    pub(crate) fn deparse(
        &mut self,
        headers: &[Header],
        slots: &Slots,
        limit: u64,
        buffer: &mut Vec<u8>,
    ) {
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
            self.frame.drain(..self.parsed);
            self.frame.insert_from_slice(0, &buffer[..length]);
        }
        self.frame.truncate(limit.try_into().unwrap_or(usize::MAX));
        self.metadata.omitted_bytes =
            (limit - self.frame.len() as u64).min(self.metadata.omitted_bytes.into()) as u32;
        self.parsed = 0;
    }
}

impl AsRef<[u8]> for Packet {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.frame
    }
}
