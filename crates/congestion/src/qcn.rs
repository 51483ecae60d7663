//! QCN's congestion notification message (IEEE 802.1Qau).
//!
//! `docs/concepts/notifications.md` has the layout. The congestion point that sends it is in
//! `p4/include/quench/qcn.p4`, and the reactions to it are in [`reaction`](crate::reaction).

use std::fmt;

use quench_units::ethernet::Mac;

use crate::frame::Cursor;
pub use crate::frame::Malformed;

pub const ETHERTYPE: u16 = 0x22e7;
/// The source and the destination port of a notification that crosses routers.
pub const UDP_PORT: u16 = 8935;
pub const MAX_FEEDBACK: u8 = 63;

/// A congestion point's identifier (CPID), which is its switch's MAC address followed by its port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PointId(pub u64);

impl serde::Serialize for PointId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl PointId {
    pub fn new(switch: Mac, port: u16) -> Self {
        Self(switch.to_bits() << 16 | u64::from(port))
    }

    pub fn switch(self) -> Mac {
        Mac::from_bits(self.0 >> 16)
    }

    pub fn port(self) -> u16 {
        self.0 as u16
    }
}

impl fmt::Display for PointId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.switch(), self.port())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Notification<'a> {
    /// The quantized Fb, 0 to 63. More means more congested.
    pub feedback: u8,
    pub point: PointId,
    /// Qeq - Q, in units of 64 bytes.
    pub queue_offset: i16,
    /// Q - Qold, in units of 64 bytes.
    pub queue_delta: i16,
    pub sampled_priority: u8,
    pub sampled_destination: Mac,
    /// The start of the sampled frame, from the EtherType after its tags.
    pub quoted: &'a [u8],
}

impl<'a> Notification<'a> {
    /// Parses a whole Ethernet frame: native or UDP, with or without a VLAN tag, a CN-TAG and padding.
    pub fn parse(frame: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = Cursor::after_tags(frame)?;
        if { rest }.u16()? == ETHERTYPE {
            rest.u16()?;
        } else {
            rest.skip_udp_headers(UDP_PORT)?;
        }
        Ok(Self {
            feedback: rest.version_word()? as u8 & MAX_FEEDBACK,
            point: PointId(u64::from_be_bytes(rest.take()?)),
            queue_offset: rest.u16()?.cast_signed(),
            queue_delta: rest.u16()?.cast_signed(),
            sampled_priority: (rest.u16()? >> 13) as u8,
            sampled_destination: Mac(rest.take()?),
            quoted: rest.quote()?,
        })
    }

    /// Whether the notification starts a limiter for a flow that has none. It does not if the queue
    /// is growing but still under its set point.
    pub fn starts_limiter(&self) -> bool {
        self.feedback != 0 && self.queue_offset < 0
    }
}
