//! Ethernet addresses and sizes.

use std::fmt;
use std::str::FromStr;

use crate::{Bytes, ParseError};

/// The Ethernet header, which a link carries beyond the IP packet: two addresses and the EtherType.
pub const HEADER: Bytes = Bytes(14);

/// The shortest frame, without its check sequence.
pub const MIN_FRAME: Bytes = Bytes(60);

/// Gives the size of the frame that carries an IP packet.
pub fn frame_size(packet_size: Bytes) -> Bytes {
    packet_size + HEADER
}

/// Gives the DSCP and the ECN bits of an IP frame that has no VLAN tag.
#[inline]
pub fn traffic_class(frame: &[u8]) -> Option<u8> {
    match *frame.get(HEADER.0 as usize - 2..)? {
        [0x08, 0x00, _, class, ..] => Some(class),
        [0x86, 0xdd, high, low, ..] => Some(high << 4 | low >> 4),
        _ => None,
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Whether this is a multicast or broadcast address.
    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }

    pub fn to_bits(self) -> u64 {
        self.0.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }

    /// Takes the address from the low 48 bits.
    pub fn from_bits(bits: u64) -> Self {
        let [_, _, bytes @ ..] = bits.to_be_bytes();
        Self(bytes)
    }
}

impl FromStr for Mac {
    type Err = ParseError;

    /// Reads `02:00:00:00:00:01`, `2-0-0-0-0-1`, `0200.0000.0001`, `0x020000000001` and the like.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        const SEPARATORS: [char; 7] = [':', '-', '.', ' ', '\u{2010}', '\u{2011}', '\u{2013}'];
        let bare = text.trim().strip_prefix("0x").unwrap_or(text.trim());
        let groups: Vec<&str> = bare.split(SEPARATORS).collect();
        let width = 12 / groups.len();
        let valid = |group: &&str| {
            let complete = group.len() == width || (width == 2 && group.len() == 1);
            complete && group.bytes().all(|digit| digit.is_ascii_hexdigit())
        };
        let digits: String = groups.iter().map(|group| format!("{group:0>width$}")).collect();
        match u64::from_str_radix(&digits, 16) {
            Ok(bits) if [1, 2, 3, 6].contains(&groups.len()) && groups.iter().all(valid) => {
                Ok(Self::from_bits(bits))
            }
            _ => Err(ParseError::new(
                format!("`{text}` is not a MAC address"),
                "write six bytes, such as `02:00:00:00:00:01`",
            )),
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}
