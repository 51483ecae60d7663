//! How a flow's bytes are divided into segments.

use quench_units::Bytes;
use quench_units::ethernet::HEADER;

#[derive(Debug, Clone, Copy)]
pub struct Segmentation {
    /// The payload of every segment but the last.
    pub full: Bytes,
    /// The payload of the whole flow. A long flow has no size.
    pub size: Option<Bytes>,
    /// The bytes that a frame has besides its payload.
    pub headers: Bytes,
}

impl Segmentation {
    /// `headers` are those within an IP packet of `packet_size`. A segment has one byte of payload
    /// even where they fill the packet.
    pub fn new(headers: Bytes, packet_size: Bytes, size: Option<Bytes>) -> Self {
        Self { full: (packet_size - headers).max(Bytes(1)), size, headers: HEADER + headers }
    }

    /// Makes all segments equal, and so that each message fills a whole number of them. That pads a
    /// segment by up to 4 B, which is RoCE's unit.
    pub fn of_messages(self, message: Bytes, messages: u64) -> Self {
        let each = message.0.div_ceil(self.full.0);
        let full = Bytes(message.0.div_ceil(each).next_multiple_of(4)).min(self.full);
        Self { full, size: Some(Bytes(messages * each * full.0)), ..self }
    }

    pub fn count(&self) -> Option<u64> {
        self.size.map(|size| size.0.div_ceil(self.full.0))
    }

    /// The payload before a segment.
    pub fn offset(&self, segment: u64) -> Bytes {
        Bytes(segment * self.full.0).min(self.size.unwrap_or(Bytes(u64::MAX)))
    }

    pub fn length(&self, segment: u64) -> Bytes {
        self.offset(segment + 1) - self.offset(segment)
    }
}
