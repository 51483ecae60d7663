//! Sets the rate of a host's link with a token bucket (TBF) on its interface, and can pause the
//! link.

use std::io;

use quench_linux::qdisc::{Handle, Qdisc};
use quench_linux::{FrameFilter, Link, Netlink, PacketSocket};
use quench_units::ethernet::{Mac, frame_size};
use quench_units::{Bytes, Rate, Time};

const TBF_HANDLE: Handle = Handle { major: 1, minor: 0 };
/// A GSO packet may occupy the link for at most this long, as the largest one does at 10 Gb/s.
///
/// Left alone, TCP sends a millisecond's worth at a time. Marks then fall where two flows' bursts
/// meet, which is a larger fraction of the smaller flow, and DCTCP can stay at a ratio of 2 to 1
/// for many seconds.
const MAX_GSO_TIME: Time = Time::from_micros(50);
const PAUSED_RATE: Rate = Rate(20_000);
const BACKLOG: Bytes = Bytes(4 << 20);
/// IEEE 802's EtherType for local experiments.
const WAKEUP_ETHERTYPE: u16 = 0x88b5;

pub struct Uplink {
    netlink: Netlink,
    socket: PacketSocket,
    link: Link,
    rate: Rate,
    /// Whether the link drops the frames that arrive while it is paused.
    drops_while_paused: bool,
    /// The two reasons for a pause: a processor has stalled, or the ring of the host's NIC is full.
    is_stalled: bool,
    is_full: bool,
}

impl Uplink {
    /// The calling thread must be inside the host's namespace.
    pub fn new(link: &Link, rate: Rate) -> io::Result<Self> {
        let socket = PacketSocket::open(link, FrameFilter::OfType(WAKEUP_ETHERTYPE))?;
        let netlink = Netlink::open()?;
        let (link_copy, (drops_while_paused, is_stalled, is_full)) =
            (link.clone(), Default::default());
        let mut uplink = Self {
            netlink,
            socket,
            link: link_copy,
            rate,
            drops_while_paused,
            is_stalled,
            is_full,
        };
        let token_bucket = uplink.token_bucket(rate, BACKLOG);
        uplink.netlink.set_qdisc(link, Handle::ROOT, TBF_HANDLE, token_bucket)?;
        let segments = rate.bytes_in(MAX_GSO_TIME).0 / frame_size(link.mtu).0;
        uplink.netlink.set_gso_segments(link, segments.clamp(1, u16::MAX.into()) as u16)?;
        Ok(uplink)
    }

    fn token_bucket(&self, rate: Rate, limit: Bytes) -> Qdisc {
        let slack = rate.bytes_in(Time::from_micros(250)).min(Bytes(1 << 20));
        Qdisc::TokenBucket { rate, burst: frame_size(self.link.mtu) + Bytes(8) + slack, limit }
    }

    /// Makes this link drop frames while it is paused, if its MAC address is among `hosts`.
    ///
    /// An agent's limiters keep releasing packets during a pause, and nothing makes UDP wait. Those
    /// packets would otherwise leave as one burst afterwards.
    pub fn drop_while_paused(&mut self, hosts: &[Mac]) {
        self.drops_while_paused = hosts.contains(&self.link.mac);
    }

    pub fn set_stalled(&mut self, is_stalled: bool) -> io::Result<()> {
        self.is_stalled = is_stalled;
        self.update()
    }

    pub fn set_full(&mut self, is_full: bool) -> io::Result<()> {
        self.is_full = is_full;
        self.update()
    }

    /// Slows the link almost to a stop, or restores its rate. Frames that are already queued are
    /// kept.
    fn update(&mut self) -> io::Result<()> {
        let paused = self.is_stalled || self.is_full;
        let limit = if self.is_stalled && !self.is_full && self.drops_while_paused {
            frame_size(self.link.mtu)
        } else {
            BACKLOG
        };
        let token_bucket =
            self.token_bucket(if paused { PAUSED_RATE.min(self.rate) } else { self.rate }, limit);
        self.netlink.change_qdisc(&self.link, Handle::ROOT, TBF_HANDLE, token_bucket)?;
        if paused {
            return Ok(());
        }
        // The token bucket notices its new rate only when a frame arrives. The switch drops this
        // one, because it is addressed to its own sender.
        self.socket.send(
            &[&self.link.mac.0[..], &self.link.mac.0, &WAKEUP_ETHERTYPE.to_be_bytes()].concat(),
        )
    }
}
