//! Writes and reads TCP headers, as Linux would send them but without a checksum.

use etherparse::{TcpHeader, TcpHeaderSlice, TcpOptionElement, TcpOptionsIterator};
use quench_units::{Bytes, Time};

use super::AckInfo;
use crate::segmentation::Segmentation;
use crate::wire::{Frame, Headers};

/// The length of a header with a timestamp, and the blocks of a selective ACK that fit beside that.
const HEADER: usize = 32;
const MAX_BLOCKS: usize = 3;
/// Three flags, and the kinds of three options.
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;
const NOOP: u8 = 1;
const SACK: u8 = 5;
const TIMESTAMP: u8 = 8;

/// Converts between frames and segment numbers, for one end of a connection.
pub struct Codec {
    /// The headers of the frames that this end sends.
    pub headers: Headers,
    pub segments: Segmentation,
    /// Whether the first segment has SYN, for a user's P4 program that looks for new connections.
    pub has_syn: bool,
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
        let flags = if self.has_syn && index == 0 { SYN } else { ACK };
        let header = self.header([sequence_number(&self.segments, index), 0], flags, now);
        self.headers.frame(&header[..HEADER], self.segments.length(index), is_ect, None)
    }

    pub(super) fn write_ack(&self, ack: &AckInfo, now: Time) -> Frame {
        let number = |segment| sequence_number(&self.segments, segment);
        let mut header =
            self.header([0, number(ack.next)], if ack.marked { ACK | ECE } else { ACK }, now);
        let (mut length, blocks) = (HEADER, &ack.blocks[..ack.blocks.len().min(MAX_BLOCKS)]);
        if !blocks.is_empty() {
            let option = u32::from_be_bytes([NOOP, NOOP, SACK, 2 + 8 * blocks.len() as u8]);
            let edges = blocks.iter().flat_map(|block| [number(block.start), number(block.end)]);
            for word in [option].into_iter().chain(edges) {
                header[length..][..4].copy_from_slice(&word.to_be_bytes());
                length += 4;
            }
            header[12] = (length as u8 / 4) << 4;
        }
        self.headers.frame(&header[..length], Bytes(0), false, ack.feedback)
    }

    pub fn read_segment(&self, frame: &Frame, near: u64) -> Option<u64> {
        let header = TcpHeaderSlice::from_slice(self.headers.transport(frame)).ok()?;
        Some(segment_at(&self.segments, header.sequence_number(), near))
    }

    pub(super) fn read_ack(&self, frame: &Frame, near: u64) -> Option<AckInfo> {
        let header = TcpHeaderSlice::from_slice(self.headers.transport(frame)).ok()?;
        let segment = |sequence| segment_at(&self.segments, sequence, near);
        let mut blocks = Vec::new();
        for option in TcpOptionsIterator::from_slice(header.slice().get(HEADER..)?) {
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

    /// Writes a header with its timestamp, and leaves room for more options. `etherparse` takes a tenth
    /// of a run to do the same.
    fn header(
        &self,
        [sequence, acknowledgment]: [u32; 2],
        flags: u8,
        now: Time,
    ) -> [u8; TcpHeader::MAX_LEN] {
        let [source, destination] = self.headers.tuple.ports.map(u32::from);
        let words = [
            source << 16 | destination,
            sequence,
            acknowledgment,
            u32::from_be_bytes([(HEADER as u8 / 4) << 4, flags, 0xff, 0xff]),
            0,
            u32::from_be_bytes([NOOP, NOOP, TIMESTAMP, 10]),
            (now.0 / 1000) as u32,
        ];
        let mut header = [0; _];
        header[..4 * words.len()].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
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
