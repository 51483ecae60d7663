//! The congestion notification message. `docs/notifications.md` has the layout.

use std::fmt;

use crate::ethernet::Mac;

pub const ETHERTYPE: u16 = 0x22e7;
pub const MAX_FEEDBACK: u8 = 63;

const VLAN_TAG: u16 = 0x8100;
const CN_TAG: u16 = 0x22e9;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const MAX_QUOTED_BYTES: usize = 64;

/// A congestion point's name, the CPID: its switch's address, then its port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PointId(pub u64);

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

/// Why a frame is not a notification.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    #[error("the frame ends before the notification does")]
    Truncated,
    #[error("the EtherType is {0:#06x}")]
    EtherType(u16),
    #[error("the version is {0}")]
    Version(u8),
    #[error("it quotes {0} bytes, and the limit is 64")]
    QuotedLength(u16),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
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
    /// Parses a whole Ethernet frame, with or without a VLAN tag, a CN-TAG and padding.
    pub fn parse(frame: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = Cursor(frame);
        rest.take::<12>()?;
        let mut ethertype = rest.word()?;
        for tag in [VLAN_TAG, CN_TAG] {
            if ethertype == tag {
                rest.word()?;
                ethertype = rest.word()?;
            }
        }
        if ethertype != ETHERTYPE {
            return Err(Malformed::EtherType(ethertype));
        }
        let [first, second] = rest.take()?;
        if first >> 4 != 0 {
            return Err(Malformed::Version(first >> 4));
        }
        Ok(Self {
            feedback: second & MAX_FEEDBACK,
            point: PointId(u64::from_be_bytes(rest.take()?)),
            queue_offset: rest.word()?.cast_signed(),
            queue_delta: rest.word()?.cast_signed(),
            sampled_priority: (rest.word()? >> 13) as u8,
            sampled_destination: Mac(rest.take()?),
            quoted: match rest.word()? {
                length if usize::from(length) > MAX_QUOTED_BYTES => {
                    return Err(Malformed::QuotedLength(length));
                }
                length => rest.0.get(..length.into()).ok_or(Malformed::Truncated)?,
            },
        })
    }

    /// The sampled packet's DSCP. It is `None` if the quote is not of an IP packet.
    pub fn dscp(&self) -> Option<u8> {
        let mut rest = Cursor(self.quoted);
        match (rest.word().ok()?, rest.word().ok()?) {
            (IPV4, start) => Some((start >> 2) as u8 & 0x3f),
            (IPV6, start) => Some((start >> 6) as u8 & 0x3f),
            _ => None,
        }
    }
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.0 = rest;
        Ok(*bytes)
    }

    fn word(&mut self) -> Result<u16, Malformed> {
        self.take().map(u16::from_be_bytes)
    }
}
