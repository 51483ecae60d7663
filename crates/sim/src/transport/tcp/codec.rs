//! Writes and reads TCP headers, as Linux would send them but without a checksum.

use std::ops::Range;

use etherparse::{TcpHeader, TcpHeaderSlice, TcpOptionElement};
use quench_units::{Bytes, Time};

use super::AckInfo;
use crate::segmentation::Segmentation;
use crate::wire::{Frame, Headers};

/// Converts between frames and segment numbers, for one end of a connection.
pub struct Codec {
    /// The headers of the frames that this end sends.
    pub headers: Headers,
    pub segments: Segmentation,
}

fn sequence_number(segments: &Segmentation, segment: u64) -> u32 {
    segments.offset(segment).0 as u32
}

/// Finds the segment at a sequence number, which must be within 2 GiB of the segment `near`.
fn segment_at(segments: &Segmentation, sequence: u32, near: u64) -> u64 {
    let ahead = sequence.wrapping_sub(sequence_number(segments, near)).cast_signed();
    segments.offset(near).0.saturating_add_signed(ahead.into()).div_ceil(segments.full.0)
}

impl Codec {
    pub fn write_segment(&self, index: u64, is_ect: bool, now: Time) -> Frame {
        let sequence_number = sequence_number(&self.segments, index);
        let header = TcpHeader { sequence_number, ..self.header(&[], now) };
        self.headers.frame(&header.to_bytes(), self.segments.length(index), is_ect, None)
    }

    pub(super) fn write_ack(&self, ack: &AckInfo, now: Time) -> Frame {
        let number = |segment| sequence_number(&self.segments, segment);
        let edges = |block: &Range<u64>| (number(block.start), number(block.end));
        let blocks: Vec<_> = ack.blocks.iter().map(edges).collect();
        let acknowledgment_number = number(ack.next);
        let header =
            TcpHeader { acknowledgment_number, ece: ack.marked, ..self.header(&blocks, now) };
        self.headers.frame(&header.to_bytes(), Bytes(0), false, ack.feedback)
    }

    pub fn read_segment(&self, frame: &Frame, near: u64) -> Option<u64> {
        let header = TcpHeaderSlice::from_slice(self.headers.transport(frame)).ok()?;
        Some(segment_at(&self.segments, header.sequence_number(), near))
    }

    pub(super) fn read_ack(&self, frame: &Frame, near: u64) -> Option<AckInfo> {
        let header = TcpHeaderSlice::from_slice(self.headers.transport(frame)).ok()?;
        let segment = |sequence| segment_at(&self.segments, sequence, near);
        let mut blocks = Vec::new();
        for option in header.options_iterator() {
            if let Ok(TcpOptionElement::SelectiveAcknowledgement(first, rest)) = option {
                let all = [first].into_iter().chain(rest.into_iter().flatten());
                blocks.extend(all.map(|(start, end)| segment(start)..segment(end)));
            }
        }
        Some(AckInfo {
            next: segment(header.acknowledgment_number()),
            blocks,
            marked: header.ece(),
            feedback: self.headers.echoed(frame),
        })
    }

    fn header(&self, blocks: &[(u32, u32)], now: Time) -> TcpHeader {
        use TcpOptionElement::{Noop, SelectiveAcknowledgement, Timestamp};
        let [source, destination] = self.headers.tuple.ports;
        let mut header =
            TcpHeader { ack: true, ..TcpHeader::new(source, destination, 0, u16::MAX) };
        let block = |at: usize| blocks.get(at).copied();
        let sack =
            SelectiveAcknowledgement(block(0).unwrap_or_default(), [block(1), block(2), None]);
        let options = [Noop, Noop, Timestamp((now.0 / 1000) as u32, 0), Noop, Noop, sack];
        let used = if blocks.is_empty() { 3 } else { 6 };
        header.set_options(&options[..used]).expect("three blocks fit beside a timestamp");
        header
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_are_found_again_past_4_gib() {
        let size = Some(Bytes(10_000_000_001));
        let segments = Segmentation { full: Bytes(1448), size, headers: Bytes(66) };
        // 2^32 / 1448 is 2,966,137.6, and the last segment has 1,953 less 1,448 bytes.
        assert_eq!((segments.count(), segments.length(6_906_077)), (Some(6_906_078), Bytes(505)));
        for (segment, near) in
            [(2_966_138, 2_966_000), (2_966_000, 2_966_138), (6_906_078, 6_900_000)]
        {
            assert_eq!(segment_at(&segments, sequence_number(&segments, segment), near), segment);
        }
    }
}
