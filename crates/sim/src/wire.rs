//! Frames, and their headers below the transport. Only the first bytes of a frame exist in memory.

use std::net::IpAddr;

use etherparse::{EtherType, Ethernet2Header, IpDscp, IpEcn, IpNumber, Ipv4Header, Ipv6Header};
use quench_congestion::flow::Flow;
use quench_congestion::pfc::PauseFrame;
use quench_congestion::telemetry::{Feedback, Telemetry};
use quench_dataplane::SimMetadata;
use quench_units::ethernet::{HEADER, Mac, traffic_class};
use quench_units::{Bytes, Time};

/// The bytes of a frame that are stored. They cover all that the P4 program parses, and all that a
/// notification quotes.
const STORED_BYTES: usize = 96;
const HOP_LIMIT: u8 = 64;

#[derive(Debug, Clone, Default)]
pub struct Frame {
    pub bytes: Vec<u8>,
    pub metadata: SimMetadata,
}

/// The flow and the direction of a frame. The tag travels beside the frame, which saves looking up
/// its addresses. A notification has no tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    Data(u32),
    Ack(u32),
}

/// The Ethernet, IP and telemetry headers of one direction of a flow.
#[derive(Debug, Clone, Copy)]
pub struct Headers {
    pub tag: Tag,
    /// The source's address, and that of the next hop, which is the destination or a router.
    pub macs: [Mac; 2],
    pub tuple: Flow,
    pub dscp: u8,
    pub telemetry: Option<Telemetry>,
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

impl Headers {
    /// The length of the IP and telemetry headers.
    pub fn length(&self) -> Bytes {
        Bytes((self.ip_length() + self.telemetry_length()) as u64)
    }

    /// The bytes of a frame from its transport header on. The frame is of either direction of this
    /// flow, as is that of the next two methods.
    pub fn transport<'a>(&self, frame: &'a Frame) -> &'a [u8] {
        let protocol =
            frame.bytes[HEADER.0 as usize + if self.tuple.source.is_ipv4() { 9 } else { 6 }];
        &self.above_ip(frame)
            [if protocol == self.tuple.protocol { 0 } else { self.telemetry_length() }..]
    }

    /// What the switches wrote into a frame's telemetry header.
    pub fn stamped(&self, frame: &Frame) -> Option<Feedback> {
        self.telemetry?.stamped(self.above_ip(frame))
    }

    /// What the other end echoes in a frame's telemetry header.
    pub fn echoed(&self, frame: &Frame) -> Option<Feedback> {
        self.telemetry?.echoed(self.above_ip(frame))
    }

    fn above_ip<'a>(&self, frame: &'a Frame) -> &'a [u8] {
        &frame.bytes[HEADER.0 as usize + self.ip_length()..]
    }

    fn ip_length(&self) -> usize {
        if self.tuple.source.is_ipv4() { Ipv4Header::MIN_LEN } else { Ipv6Header::LEN }
    }

    fn telemetry_length(&self) -> usize {
        self.telemetry.map_or(0, Telemetry::length)
    }

    /// Makes a frame of these headers, a `transport` header and a `payload` of zeros. `echo` goes
    /// into the telemetry header.
    pub fn frame(
        &self,
        transport: &[u8],
        payload: Bytes,
        is_ect: bool,
        echo: Option<Feedback>,
    ) -> Frame {
        let Flow { source, destination, protocol, .. } = self.tuple;
        let protocol = IpNumber(self.telemetry.map_or(protocol, Telemetry::protocol));
        let length = ((self.telemetry_length() + transport.len()) as u64 + payload.0) as u16;
        let ecn = if is_ect { IpEcn::Ect0 } else { IpEcn::NotEct };
        let ether_type = if source.is_ipv4() { EtherType::IPV4 } else { EtherType::IPV6 };
        let ethernet =
            Ethernet2Header { source: self.macs[0].0, destination: self.macs[1].0, ether_type };
        let mut bytes = Vec::with_capacity(STORED_BYTES);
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
        if let Some(telemetry) = self.telemetry {
            telemetry.write(self.tuple.protocol, echo, &mut bytes);
        }
        bytes.extend_from_slice(transport);
        let stored = STORED_BYTES.saturating_sub(bytes.len()).min(payload.0 as usize);
        bytes.resize(bytes.len() + stored, 0);
        let omitted_bytes = (payload.0 - stored as u64) as u32;
        Frame {
            bytes,
            metadata: SimMetadata { omitted_bytes, tag: Some(self.tag.to_bits()), delay: Time(0) },
        }
    }
}

impl AsRef<[u8]> for Frame {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Frame {
    pub fn length(&self) -> Bytes {
        Bytes(self.bytes.len() as u64 + u64::from(self.metadata.omitted_bytes))
    }

    pub fn is_marked(&self) -> bool {
        traffic_class(&self.bytes).is_some_and(|class| class & 3 == 3)
    }

    /// Gives the pause that the frame is, if it is one.
    #[inline]
    pub fn as_pause(&self) -> Option<PauseFrame> {
        self.metadata.tag.is_none().then(|| PauseFrame::parse(&self.bytes)).flatten()
    }
}
