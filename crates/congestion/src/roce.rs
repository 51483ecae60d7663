//! RoCEv2's headers above UDP (InfiniBand Architecture Specification, volume 1, annex A17), for a
//! reliable connection that carries SEND messages.

use crc::{CRC_32_ISO_HDLC, Crc};
use etherparse::LaxPacketHeaders;
use quench_units::Bytes;
use quench_units::ethernet::HEADER;

pub const UDP_PORT: u16 = 4791;
/// The base transport header (BTH).
pub const BTH: Bytes = Bytes(12);
/// The invariant CRC, which ends every packet.
pub const ICRC: Bytes = Bytes(4);
/// The IPv4, UDP and base transport headers, and the ICRC.
pub const HEADERS: Bytes = Bytes(44);
/// Packet sequence numbers (PSNs), message numbers and queue pairs have 24 bits.
pub const NUMBERS: u64 = 1 << 24;

const SEND_FIRST: u8 = 0x00;
const SEND_MIDDLE: u8 = 0x01;
const SEND_LAST: u8 = 0x02;
const SEND_ONLY: u8 = 0x04;
const ACKNOWLEDGE: u8 = 0x11;
const CNP: u8 = 0x81;
/// The syndromes of an ACK that sets no credit limit, and of a NAK for a sequence error.
const ACK: u8 = 0x1f;
const NAK: u8 = 0x60;
const BECN: u8 = 0x40;
const ACK_REQUEST: u8 = 0x80;

/// Gives the largest of InfiniBand's MTUs that fits in `room`.
pub fn standard_payload(room: Bytes) -> Option<Bytes> {
    [4096, 2048, 1024, 512, 256].map(Bytes).into_iter().find(|it| *it <= room)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packet {
    /// `padding` is the bytes that round the payload up to a multiple of 4.
    Send { psn: u32, is_first: bool, is_last: bool, wants_ack: bool, padding: u8 },
    /// Everything up to and including `psn` has arrived, and so have this many whole `messages`.
    Ack { psn: u32, messages: u32 },
    /// Everything before `psn` has arrived, and then a packet that came after it.
    Nak { psn: u32, messages: u32 },
    /// A congestion notification packet.
    Cnp,
}

impl Packet {
    /// The length of a CNP's headers, which are the longest.
    pub const MAX_LENGTH: usize = BTH.0 as usize + 16;

    /// Writes the BTH and any header after it, for the destination's `queue_pair`, and gives their length.
    #[inline]
    pub fn write(self, queue_pair: u32, bytes: &mut [u8]) -> usize {
        let word =
            |first: u8, number: u32| (u32::from(first) << 24 | number & 0xff_ffff).to_be_bytes();
        let mut bth = |opcode, padding: u8, congestion, request, psn| {
            let words = [
                [opcode, padding << 4, 0xff, 0xff],
                word(congestion, queue_pair),
                word(request, psn),
            ];
            bytes[..12].copy_from_slice(words.as_flattened());
        };
        match self {
            Self::Send { psn, is_first, is_last, wants_ack, padding } => {
                let opcode = match (is_first, is_last) {
                    (true, false) => SEND_FIRST,
                    (false, false) => SEND_MIDDLE,
                    (false, true) => SEND_LAST,
                    (true, true) => SEND_ONLY,
                };
                bth(opcode, padding, 0, if wants_ack { ACK_REQUEST } else { 0 }, psn);
                12
            }
            Self::Ack { psn, messages } | Self::Nak { psn, messages } => {
                bth(ACKNOWLEDGE, 0, 0, 0, psn);
                let syndrome = if matches!(self, Self::Ack { .. }) { ACK } else { NAK };
                bytes[12..16].copy_from_slice(&word(syndrome, messages));
                16
            }
            Self::Cnp => {
                bth(CNP, 0, BECN, 0, 0);
                bytes[12..Self::MAX_LENGTH].fill(0);
                Self::MAX_LENGTH
            }
        }
    }

    /// Parses a UDP datagram's payload.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let psn = word(8)? & 0xff_ffff;
        Some(match bytes[0] {
            opcode @ (SEND_FIRST | SEND_MIDDLE | SEND_LAST | SEND_ONLY) => Self::Send {
                psn,
                is_first: matches!(opcode, SEND_FIRST | SEND_ONLY),
                is_last: matches!(opcode, SEND_LAST | SEND_ONLY),
                wants_ack: bytes[8] & ACK_REQUEST != 0,
                padding: bytes[1] >> 4 & 3,
            },
            ACKNOWLEDGE => match (word(12)? & 0xff_ffff, bytes[12]) {
                (messages, ..=ACK) => Self::Ack { psn, messages },
                (messages, NAK) => Self::Nak { psn, messages },
                _ => return None,
            },
            CNP => Self::Cnp,
            _ => return None,
        })
    }
}

/// Gives the whole of a RoCE frame, from its `start` and its `length`, with a payload of zeros and its
/// ICRC. The result is `None` for any other frame.
pub fn whole_frame(start: &[u8], length: Bytes) -> Option<Vec<u8>> {
    let udp = LaxPacketHeaders::from_ethernet(start).ok()?.transport?.udp()?;
    (udp.destination_port == UDP_PORT).then(|| {
        let mut frame = start.to_vec();
        frame.resize(length.0 as usize, 0);
        set_icrc(&mut frame[HEADER.0 as usize..]);
        frame
    })
}

/// Fills in the last four bytes of a whole IP packet that has no options, and in which UDP follows IP.
///
/// The fields that a switch may change count as all ones, so marking leaves the ICRC valid.
fn set_icrc(packet: &mut [u8]) {
    const ETHERNET: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);
    let end = packet.len() - ICRC.0 as usize;
    let mut masked = [&[0xff; 8], &packet[..end]].concat();
    let ip = &mut masked[8..];
    let (variant, udp): (&[usize], _) = match ip[0] >> 4 {
        4 => (&[1, 8, 10, 11], 20),
        _ => {
            ip[0] |= 0x0f;
            (&[1, 2, 3, 7], 40)
        }
    };
    variant.iter().copied().chain([udp + 6, udp + 7, udp + 12]).for_each(|at| ip[at] = 0xff);
    packet[end..].copy_from_slice(&ETHERNET.checksum(&masked).to_le_bytes());
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn written(packet: Packet) -> Vec<u8> {
        let mut bytes = [9; Packet::MAX_LENGTH];
        let length = packet.write(0x12_3456, &mut bytes);
        bytes[..length].into()
    }

    #[test]
    fn the_headers_have_the_layout_of_the_specification() {
        let last =
            Packet::Send { psn: 258, is_first: false, is_last: true, wants_ack: true, padding: 3 };
        assert_eq!(written(last), [2, 0x30, 0xff, 0xff, 0, 0x12, 0x34, 0x56, 0x80, 0, 1, 2]);
        let nak = [0x11, 0, 0xff, 0xff, 0, 0x12, 0x34, 0x56, 0, 0, 0, 7, 0x60, 0, 0, 1];
        assert_eq!(written(Packet::Nak { psn: 7, messages: 1 }), nak);
        let cnp = [0x81, 0, 0xff, 0xff, 0x40, 0x12, 0x34, 0x56];
        assert_eq!(written(Packet::Cnp), [&cnp[..], &[0; 20]].concat());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_packet_is_read_as_it_was_written(
            psn in 0..1u32 << 24, messages in 0..1u32 << 24, flags: [bool; 3], padding in 0..4u8,
        ) {
            let [is_first, is_last, wants_ack] = flags;
            let send = Packet::Send { psn, is_first, is_last, wants_ack, padding };
            for packet in [send, Packet::Ack { psn, messages }, Packet::Nak { psn, messages }, Packet::Cnp] {
                prop_assert_eq!(Packet::parse(&written(packet)), Some(packet));
                prop_assert_eq!(Packet::parse(&written(packet)[..11]), None);
            }
        }
    }
}
