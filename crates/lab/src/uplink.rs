//! The rate of a host's link, which a token bucket on its interface sets.

use std::io;

use quench_linux::qdisc::{Handle, Qdisc};
use quench_linux::{Frames, Link, Netlink, PacketSocket};
use quench_units::ethernet::{Mac, frame_size};
use quench_units::{Bytes, Rate, Time};

const BUCKET: Handle = Handle { major: 1, minor: 0 };
/// How long the largest GSO packet takes at 10 Gb/s. TCP would send a millisecond's worth at a time.
/// Marks then fall where two flows' bursts meet, which is a larger part of the smaller flow, and
/// DCTCP can stay at a ratio of 2 to 1 for many seconds.
const GSO_TIME: Time = Time::from_micros(50);
const CRAWL: Rate = Rate(20_000);
const BACKLOG: Bytes = Bytes(4 << 20);
/// IEEE 802's EtherType for local experiments.
const NUDGE: u16 = 0x88b5;

pub struct Uplink {
    netlink: Netlink,
    socket: PacketSocket,
    link: Link,
    rate: Rate,
    /// Whether it loses what comes while it is held.
    lossy: bool,
}

impl Uplink {
    /// Call it inside the host's namespace.
    pub fn new(link: &Link, rate: Rate) -> io::Result<Self> {
        let socket = PacketSocket::open(link, Frames::OfType(NUDGE))?;
        let netlink = Netlink::open()?;
        let mut uplink = Self { netlink, socket, link: link.clone(), rate, lossy: false };
        let bucket = uplink.bucket(rate, BACKLOG);
        uplink.netlink.set_qdisc(link, Handle::ROOT, BUCKET, bucket)?;
        let segments = rate.bytes_in(GSO_TIME).0 / frame_size(link.mtu).0;
        uplink.netlink.set_gso_segments(link, segments.clamp(1, u16::MAX.into()) as u16)?;
        Ok(uplink)
    }

    fn bucket(&self, rate: Rate, limit: Bytes) -> Qdisc {
        let slack = rate.bytes_in(Time::from_micros(250)).min(Bytes(1 << 20));
        Qdisc::TokenBucket { rate, burst: frame_size(self.link.mtu) + Bytes(8) + slack, limit }
    }

    /// The agent's limiters go on while the link is held, and nothing makes UDP wait for them. What
    /// they let out would leave as one burst, so the links of these `hosts` are to lose it.
    pub fn lose_while_held(&mut self, hosts: &[Mac]) {
        self.lossy = hosts.contains(&self.link.mac);
    }

    /// All but stops the link, or lets it go on. What waits behind it is kept.
    pub fn hold(&mut self, held: bool) -> io::Result<()> {
        let limit = if held && self.lossy { frame_size(self.link.mtu) } else { BACKLOG };
        let bucket = self.bucket(if held { CRAWL.min(self.rate) } else { self.rate }, limit);
        self.netlink.change_qdisc(&self.link, Handle::ROOT, BUCKET, bucket)?;
        if held {
            return Ok(());
        }
        // The bucket sees its new rate only when a frame comes. The switch drops this one, since it
        // is addressed to its own sender.
        self.socket.send(&[&self.link.mac.0[..], &self.link.mac.0, &NUDGE.to_be_bytes()].concat())
    }
}
