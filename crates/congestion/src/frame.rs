//! Parses what the notifications of QCN and DCQCN share: the headers around them, and the quoted
//! packet at their end.

use crate::flow::{Flow, Quoted, UDP};

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const MAX_QUOTED_BYTES: usize = 64;
const VLAN_TAG: u16 = 0x8100;
const CN_TAG: u16 = 0x22e9;

/// Why a frame is not a notification.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the frame ends before the notification does")]
    Truncated,
    #[error("the EtherType is {0:#06x}")]
    EtherType(u16),
    #[error("an IP header is damaged or cut short")]
    Ip,
    #[error("it is not a whole UDP datagram between the notification's ports, without options")]
    Datagram,
    #[error("the version is {0}")]
    Version(u8),
    #[error("it quotes {0} bytes, and the limit is 64")]
    QuotedLength(u16),
}

/// The part of a frame that is still to be parsed.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    /// Starts at a frame's EtherType, after any VLAN tag and CN-TAG.
    pub fn after_tags(frame: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = Self(frame);
        rest.take::<12>()?;
        for tag in [VLAN_TAG, CN_TAG] {
            if { rest }.u16()? == tag {
                rest.take::<4>()?;
            }
        }
        Ok(rest)
    }

    pub fn take<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.0 = rest;
        Ok(*bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.take().map(u16::from_be_bytes)
    }

    /// Moves from the EtherType to the payload of a UDP datagram that has `port` at both ends.
    pub fn skip_udp_headers(&mut self, port: u16) -> Result<Flow, Malformed> {
        let flow = match Quoted::parse(self.0)? {
            Quoted::Ip { flow, .. } => flow,
            Quoted::Other { ethertype } => return Err(Malformed::EtherType(ethertype)),
        };
        let is_plain = match flow.source.is_ipv4() {
            true => self.take::<{ 2 + 20 + 8 }>()?[2] == 0x45,
            false => self.take::<{ 2 + 40 + 8 }>().map(|_| true)?,
        };
        let fits = is_plain && flow.protocol == UDP && flow.ports == [port; 2];
        if fits { Ok(flow) } else { Err(Malformed::Datagram) }
    }

    /// Checks the version in the top of a notification's first word, and gives that word.
    pub fn version_word(&mut self) -> Result<u16, Malformed> {
        match self.u16()? {
            word @ ..0x1000 => Ok(word),
            word => Err(Malformed::Version((word >> 12) as u8)),
        }
    }

    /// Reads a length, and then that many bytes.
    pub fn quote(mut self) -> Result<&'a [u8], Malformed> {
        match self.u16()? {
            length if usize::from(length) > MAX_QUOTED_BYTES => {
                Err(Malformed::QuotedLength(length))
            }
            length => self.0.get(..length.into()).ok_or(Malformed::Truncated),
        }
    }
}
