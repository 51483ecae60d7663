//! Frames, and their headers below the transport. Only the first bytes of a frame exist in memory.

use std::cell::RefCell;
use std::net::IpAddr;
use std::ops::{Deref, DerefMut};

use etherparse::{EtherType, IpNumber, Ipv4Header, Ipv6Header};
use quench_congestion::flow::Flow;
use quench_congestion::pfc::PauseFrame;
use quench_congestion::telemetry::{Feedback, Telemetry};
use quench_dataplane::{INLINE_BYTES, Packet, SimMetadata};
use quench_units::Bytes;
use quench_units::ethernet::{HEADER, Mac, traffic_class};

/// The bytes of a frame that are stored. They cover all that the P4 program parses, and all that a
/// notification quotes.
const STORED_BYTES: usize = INLINE_BYTES;
const HOP_LIMIT: u8 = 64;
const ECT0: u8 = 2;
const DONT_FRAGMENT: u32 = 0x4000;

const MAX_POOLED: usize = 4096;

thread_local! {
    /// The packets that have just arrived, and so are in the cache. New frames reuse them.
    #[expect(clippy::vec_box, reason = "they move to and from frames")]
    static POOL: RefCell<Vec<Box<Packet>>> = const { RefCell::new(Vec::new()) };
}

/// One packet carries a frame all the way, through every switch.
#[derive(Debug, Clone, Default)]
pub struct Frame(pub Box<Packet>);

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
    #[inline]
    pub fn of(frame: &Frame) -> Option<Self> {
        frame
            .metadata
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
            frame.frame[HEADER.0 as usize + if self.tuple.source.is_ipv4() { 9 } else { 6 }];
        let start = if protocol == self.tuple.protocol { 0 } else { self.telemetry_length() };
        self.above_ip(frame).get(start..).unwrap_or_default()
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
        frame.frame.get(HEADER.0 as usize + self.ip_length()..).unwrap_or_default()
    }

    fn ip_length(&self) -> usize {
        if self.tuple.source.is_ipv4() { Ipv4Header::MIN_LEN } else { Ipv6Header::LEN }
    }

    fn telemetry_length(&self) -> usize {
        self.telemetry.map_or(0, Telemetry::length)
    }

    /// Makes a frame of these headers, a `transport` header and a `payload` of zeros. `echo` goes
    /// into the telemetry header.
    #[inline(always)]
    pub fn frame(
        &self,
        transport: &[u8],
        payload: Bytes,
        is_ect: bool,
        echo: Option<Feedback>,
    ) -> Frame {
        let Flow { source, destination, protocol, .. } = self.tuple;
        let protocol = self.telemetry.map_or(protocol, Telemetry::protocol);
        let length = ((self.telemetry_length() + transport.len()) as u64 + payload.0) as u16;
        let class = self.dscp << 2 | if is_ect { ECT0 } else { 0 };
        // The headers are written by hand, as `etherparse` takes a twentieth of a run for them.
        let mut frame = Frame(POOL.with_borrow_mut(Vec::pop).unwrap_or_default());
        let bytes = frame.zero_frame();
        bytes[..6].copy_from_slice(&self.macs[1].0);
        bytes[6..12].copy_from_slice(&self.macs[0].0);
        match (source, destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut words = [
                    0x4500_0000
                        | u32::from(class) << 16
                        | u32::from(length + Ipv4Header::MIN_LEN_U16),
                    DONT_FRAGMENT,
                    u32::from_be_bytes([HOP_LIMIT, protocol, 0, 0]),
                    from.to_bits(),
                    to.to_bits(),
                ];
                let sum = words.into_iter().map(u64::from).sum::<u64>();
                words[2] |= 0xfffe - ((sum - 1) % 0xffff) as u32;
                bytes[12..14].copy_from_slice(&EtherType::IPV4.0.to_be_bytes());
                bytes[14..34].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let header = Ipv6Header {
                    traffic_class: class,
                    payload_length: length,
                    next_header: IpNumber(protocol),
                    hop_limit: HOP_LIMIT,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                bytes[12..14].copy_from_slice(&EtherType::IPV6.0.to_be_bytes());
                bytes[14..54].copy_from_slice(&header.to_bytes());
            }
            _ => unreachable!("a flow's ends are of one family"),
        }
        let start = HEADER.0 as usize + self.ip_length();
        let end = start + self.telemetry_length() + transport.len();
        let stored = STORED_BYTES.saturating_sub(end).min(payload.0 as usize);
        if self.telemetry.is_none() && end <= INLINE_BYTES {
            bytes[start..end].copy_from_slice(transport);
            frame.frame.truncate(end + stored);
        } else {
            frame.frame.truncate(start);
            self.telemetry.inspect(|it| it.write(self.tuple.protocol, echo, &mut frame.frame));
            frame.frame.extend_from_slice(transport);
            frame.frame.resize(end + stored, 0);
        }
        let (omitted_bytes, tag) = ((payload.0 - stored as u64) as u32, Some(self.tag.to_bits()));
        frame.metadata = SimMetadata { omitted_bytes, tag, ..SimMetadata::default() };
        frame
    }
}

impl Deref for Frame {
    type Target = Packet;

    #[inline]
    fn deref(&self) -> &Packet {
        &self.0
    }
}

impl DerefMut for Frame {
    #[inline]
    fn deref_mut(&mut self) -> &mut Packet {
        &mut self.0
    }
}

impl AsRef<[u8]> for Frame {
    fn as_ref(&self) -> &[u8] {
        &self.frame
    }
}

impl Frame {
    pub fn of(bytes: &[u8]) -> Self {
        let mut frame = Self::default();
        frame.set_frame(bytes);
        frame
    }

    #[inline]
    pub fn recycle(self) {
        POOL.with_borrow_mut(|pool| pool.extend((pool.len() < MAX_POOLED).then_some(self.0)));
    }

    #[inline]
    pub fn length(&self) -> Bytes {
        Bytes(self.0.length())
    }

    pub fn is_marked(&self) -> bool {
        traffic_class(&self.frame).is_some_and(|class| class & 3 == 3)
    }

    /// Gives the pause that the frame is, if it is one.
    #[inline]
    pub fn as_pause(&self) -> Option<PauseFrame> {
        self.metadata.tag.is_none().then(|| PauseFrame::parse(&self.frame)).flatten()
    }
}
