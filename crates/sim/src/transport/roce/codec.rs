//! Writes and reads RoCEv2's frames, for one end of a connection.

use etherparse::UdpHeader;
use quench_congestion::roce::{ICRC, NUMBERS, Packet};
use quench_congestion::telemetry::Feedback;
use quench_units::Bytes;

use crate::segmentation::Segmentation;
use crate::wire::{Frame, Headers, Tag};

/// A message holds at most 2 GiB, so a longer flow is several of this many packets.
const MESSAGE_PACKETS: u64 = 1 << 17;
/// The queue pairs 0 and 1 are for management.
const FIRST_QUEUE_PAIR: u64 = 16;

pub struct Codec {
    /// The headers of the frames that this end sends.
    pub headers: Headers,
    pub segments: Segmentation,
}

fn psn(index: u64) -> u32 {
    (index % NUMBERS) as u32
}

/// Finds the packet that has a sequence number, and is within 2^23 packets of `near`.
pub fn index_at(psn: u32, near: u64) -> u64 {
    let ahead = (psn.wrapping_sub(near as u32) << 8).cast_signed() >> 8;
    near.saturating_add_signed(ahead.into())
}

impl Codec {
    pub fn new(headers: Headers, segments: Segmentation) -> Self {
        Self { headers, segments }
    }

    #[inline]
    pub fn write_data(&self, index: u64, wants_ack: bool, is_ect: bool) -> Frame {
        let payload = self.segments.length(index);
        let padding = payload.0.next_multiple_of(4) - payload.0;
        let is_last =
            (index + 1).is_multiple_of(MESSAGE_PACKETS) || Some(index + 1) == self.segments.count();
        let packet = Packet::Send {
            psn: psn(index),
            is_first: index.is_multiple_of(MESSAGE_PACKETS),
            is_last,
            wants_ack: wants_ack || is_last,
            padding: padding as u8,
        };
        self.frame(&self.headers, packet, payload + Bytes(padding), is_ect, None)
    }

    /// Acknowledges the packets before `expected`. A NAK also asks for that one again.
    #[inline]
    pub fn write_ack(
        &self,
        expected: u64,
        is_nak: bool,
        is_ect: bool,
        echo: Option<Feedback>,
    ) -> Frame {
        let is_whole = Some(expected) == self.segments.count();
        let messages = psn(if is_whole {
            expected.div_ceil(MESSAGE_PACKETS)
        } else {
            expected / MESSAGE_PACKETS
        });
        let packet = match is_nak {
            true => Packet::Nak { psn: psn(expected), messages },
            false => Packet::Ack { psn: psn(expected.wrapping_sub(1)), messages },
        };
        self.frame(&self.headers, packet, Bytes(0), is_ect, echo)
    }

    /// A CNP has no telemetry header, so that switches recognize it.
    pub fn write_cnp(&self, dscp: u8) -> Frame {
        self.frame(
            &Headers { dscp, telemetry: None, ..self.headers },
            Packet::Cnp,
            Bytes(0),
            false,
            None,
        )
    }

    #[inline]
    pub fn read(&self, frame: &Frame) -> Option<Packet> {
        Packet::parse(self.headers.transport(frame).get(UdpHeader::LEN..)?)
    }

    #[inline]
    fn frame(
        &self,
        headers: &Headers,
        packet: Packet,
        payload: Bytes,
        is_ect: bool,
        echo: Option<Feedback>,
    ) -> Frame {
        let (Tag::Data(flow) | Tag::Ack(flow)) = headers.tag;
        let queue_pair = FIRST_QUEUE_PAIR + u64::from(flow) % (NUMBERS - FIRST_QUEUE_PAIR - 1);
        let mut buffer = [0; UdpHeader::LEN + Packet::MAX_LENGTH];
        let (udp, above) = buffer.split_at_mut(UdpHeader::LEN);
        let used = UdpHeader::LEN + packet.write(queue_pair as u32, above);
        let [source_port, destination_port] = headers.tuple.ports;
        let length = (used as u64 + payload.0 + ICRC.0) as u16;
        udp.copy_from_slice(
            &UdpHeader { source_port, destination_port, length, checksum: 0 }.to_bytes(),
        );
        headers.frame(&buffer[..used], payload + ICRC, is_ect, echo)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_are_found_again_across_the_wrap_of_24_bits() {
        for (index, near) in
            [(16_777_218, 16_777_200), (16_777_200, 16_777_218), (5 << 32, (5 << 32) - 9)]
        {
            assert_eq!(index_at(psn(index), near), index);
        }
    }
}
