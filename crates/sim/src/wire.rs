//! Frames as Linux would send them. Only their first bytes exist, and TCP and UDP have no checksum.

use std::net::IpAddr;
use std::ops::Range;

use etherparse::{
    EtherType, Ethernet2Header, IpDscp, IpEcn, IpNumber, Ipv4Header, Ipv6Header, TcpHeader,
    TcpHeaderSlice, TcpOptionElement, UdpHeader,
};
use quench_congestion::flow::{self, TCP};
use quench_congestion::rcp;
use quench_dataplane::SimMetadata;
use quench_units::ethernet::{HEADER, Mac};
use quench_units::{Bytes, Rate, Time};

use crate::tcp::Report;

/// All that the program parses, or a notification quotes.
const SEEN: usize = 96;
/// With the option for timestamps.
const TCP_HEADER: u64 = 32;
const HOP_LIMIT: u8 = 64;

#[derive(Debug, Clone, Default)]
pub struct Frame {
    pub bytes: Vec<u8>,
    pub metadata: SimMetadata,
}

/// Whose a frame is. It travels beside the frame, and saves looking its addresses up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    Data(u32),
    Ack(u32),
}

/// One direction of a flow.
#[derive(Debug, Clone, Copy)]
pub struct Way {
    pub tag: Tag,
    /// The source, and the host or the router that it is for.
    pub macs: [Mac; 2],
    pub tuple: flow::Flow,
    pub dscp: u8,
    /// Whether its frames have RCP's header.
    pub has_rcp: bool,
}

/// How a flow's bytes are cut into segments.
#[derive(Debug, Clone, Copy)]
pub struct Segments {
    pub full: Bytes,
    pub size: Option<Bytes>,
    /// What a frame has besides.
    pub headers: Bytes,
}

impl Tag {
    pub fn of(metadata: SimMetadata) -> Option<Self> {
        metadata
            .tag
            .map(|tag| if tag & 1 == 0 { Self::Data(tag >> 1) } else { Self::Ack(tag >> 1) })
    }

    fn to_bits(self) -> u32 {
        match self {
            Self::Data(flow) => flow << 1,
            Self::Ack(flow) => flow << 1 | 1,
        }
    }
}

impl Segments {
    /// A segment has a byte even where the headers fill the packet.
    pub fn new(Way { tuple, has_rcp, .. }: &Way, packet_size: Bytes, size: Option<Bytes>) -> Self {
        let transport = if tuple.protocol == TCP { TCP_HEADER } else { UdpHeader::LEN as u64 };
        let ip = if tuple.source.is_ipv4() { Ipv4Header::MIN_LEN } else { Ipv6Header::LEN };
        let inner = Bytes((ip + usize::from(*has_rcp) * rcp::Header::LENGTH) as u64 + transport);
        Self { full: (packet_size - inner).max(Bytes(1)), size, headers: HEADER + inner }
    }

    pub fn count(&self) -> Option<u64> {
        self.size.map(|size| size.0.div_ceil(self.full.0))
    }

    /// The bytes before a segment.
    pub fn offset(&self, segment: u64) -> Bytes {
        Bytes(segment * self.full.0).min(self.size.unwrap_or(Bytes(u64::MAX)))
    }

    pub fn length(&self, segment: u64) -> Bytes {
        self.offset(segment + 1) - self.offset(segment)
    }

    fn sequence(&self, segment: u64) -> u32 {
        self.offset(segment).0 as u32
    }

    /// The segment at a sequence number that is within 2 GiB of the segment `near`.
    fn at(&self, sequence: u32, near: u64) -> u64 {
        let ahead = sequence.wrapping_sub(self.sequence(near)).cast_signed();
        self.offset(near).0.saturating_add_signed(ahead.into()).div_ceil(self.full.0)
    }
}

impl Way {
    pub fn datagram(&self, payload: Bytes, is_capable: bool) -> Frame {
        let [source_port, destination_port] = self.tuple.ports;
        let length = (UdpHeader::LEN as u64 + payload.0) as u16;
        let header = UdpHeader { source_port, destination_port, length, checksum: 0 };
        self.frame(&header.to_bytes(), payload, is_capable, None)
    }

    pub fn segment(&self, cut: &Segments, index: u64, is_capable: bool, now: Time) -> Frame {
        let header = TcpHeader { sequence_number: cut.sequence(index), ..self.tcp(&[], now) };
        self.frame(&header.to_bytes(), cut.length(index), is_capable, None)
    }

    pub fn ack(&self, cut: &Segments, report: &Report, now: Time) -> Frame {
        let edges = |block: &Range<u64>| (cut.sequence(block.start), cut.sequence(block.end));
        let blocks: Vec<_> = report.blocks.iter().map(edges).collect();
        let acknowledgment_number = cut.sequence(report.next);
        let header =
            TcpHeader { acknowledgment_number, ece: report.marked, ..self.tcp(&blocks, now) };
        self.frame(&header.to_bytes(), Bytes(0), false, report.offer)
    }

    fn tcp(&self, blocks: &[(u32, u32)], now: Time) -> TcpHeader {
        use TcpOptionElement::{Noop, SelectiveAcknowledgement, Timestamp};
        let [source, destination] = self.tuple.ports;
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

    fn frame(
        &self,
        transport: &[u8],
        payload: Bytes,
        is_capable: bool,
        echo: Option<Rate>,
    ) -> Frame {
        let flow::Flow { source, destination, protocol, .. } = self.tuple;
        let shim = rcp::Header { protocol, rate: rcp::MAX_RATE, echo: echo.unwrap_or_default() };
        let (shim, protocol) = match self.has_rcp {
            true => (&shim.to_bytes()[..], IpNumber(rcp::PROTOCOL)),
            false => (&[][..], IpNumber(protocol)),
        };
        let length = ((shim.len() + transport.len()) as u64 + payload.0) as u16;
        let ecn = if is_capable { IpEcn::Ect0 } else { IpEcn::NotEct };
        let ether_type = if source.is_ipv4() { EtherType::IPV4 } else { EtherType::IPV6 };
        let ethernet =
            Ethernet2Header { source: self.macs[0].0, destination: self.macs[1].0, ether_type };
        let mut bytes = Vec::with_capacity(SEEN);
        bytes.extend_from_slice(&ethernet.to_bytes());
        match (source, destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let plain =
                    Ipv4Header::new(length, HOP_LIMIT, protocol, from.octets(), to.octets());
                let dscp = IpDscp::try_new(self.dscp).expect("a scenario's DSCP has six bits");
                let mut header =
                    Ipv4Header { dscp, ecn, ..plain.expect("a packet is below 64 KB") };
                header.header_checksum = header.calc_header_checksum();
                bytes.extend_from_slice(&header.to_bytes());
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let header = Ipv6Header {
                    traffic_class: self.dscp << 2 | ecn.value(),
                    payload_length: length,
                    next_header: protocol,
                    hop_limit: HOP_LIMIT,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                bytes.extend_from_slice(&header.to_bytes());
            }
            _ => unreachable!("a flow's ends are of one family"),
        }
        bytes.extend_from_slice(shim);
        bytes.extend_from_slice(transport);
        let seen = SEEN.saturating_sub(bytes.len()).min(payload.0 as usize);
        bytes.resize(bytes.len() + seen, 0);
        let unseen = (payload.0 - seen as u64) as u32;
        Frame {
            bytes,
            metadata: SimMetadata { unseen, tag: Some(self.tag.to_bits()), delay: Time(0) },
        }
    }
}

/// Those that read headers are for the frames of a [`Way`].
impl Frame {
    pub fn length(&self) -> Bytes {
        Bytes(self.bytes.len() as u64 + u64::from(self.metadata.unseen))
    }

    pub fn is_marked(&self) -> bool {
        let ip = &self.bytes[HEADER.0 as usize..];
        (if ip[0] >> 4 == 4 { ip[1] } else { ip[1] >> 4 }) & 3 == 3
    }

    /// What follows the IP header, and whether that is RCP's.
    fn above_ip(&self) -> (&[u8], bool) {
        match &self.bytes[HEADER.0 as usize..] {
            ip if ip[0] >> 4 == 4 => (&ip[Ipv4Header::MIN_LEN..], ip[9] == rcp::PROTOCOL),
            ip => (&ip[Ipv6Header::LEN..], ip[6] == rcp::PROTOCOL),
        }
    }

    pub fn rcp(&self) -> Option<rcp::Header> {
        let (rest, has_rcp) = self.above_ip();
        has_rcp.then(|| rcp::Header::parse(rest))?
    }

    fn transport(&self) -> &[u8] {
        let (rest, has_rcp) = self.above_ip();
        &rest[usize::from(has_rcp) * rcp::Header::LENGTH..]
    }

    pub fn datagram_payload(&self) -> Bytes {
        Bytes((self.transport().len() - UdpHeader::LEN) as u64 + u64::from(self.metadata.unseen))
    }

    pub fn segment(&self, cut: &Segments, near: u64) -> Option<u64> {
        Some(cut.at(TcpHeaderSlice::from_slice(self.transport()).ok()?.sequence_number(), near))
    }

    pub fn report(&self, cut: &Segments, near: u64) -> Option<Report> {
        let header = TcpHeaderSlice::from_slice(self.transport()).ok()?;
        let mut blocks = Vec::new();
        for option in header.options_iterator() {
            if let Ok(TcpOptionElement::SelectiveAcknowledgement(first, rest)) = option {
                let all = [first].into_iter().chain(rest.into_iter().flatten());
                blocks.extend(all.map(|(start, end)| cut.at(start, near)..cut.at(end, near)));
            }
        }
        Some(Report {
            next: cut.at(header.acknowledgment_number(), near),
            blocks,
            marked: header.ece(),
            offer: self.rcp().map(|header| header.echo).filter(|echo| *echo != Rate(0)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_are_found_again_past_4_gib() {
        let cut =
            Segments { full: Bytes(1448), size: Some(Bytes(10_000_000_001)), headers: Bytes(66) };
        // 2^32 / 1448 is 2,966,137.6, and the last segment has 1,953 less 1,448 bytes.
        assert_eq!((cut.count(), cut.length(6_906_077)), (Some(6_906_078), Bytes(505)));
        for (segment, near) in
            [(2_966_138, 2_966_000), (2_966_000, 2_966_138), (6_906_078, 6_900_000)]
        {
            assert_eq!(cut.at(cut.sequence(segment), near), segment);
        }
    }
}
