//! Sets of DSCP values.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::document::Item;

/// Bit n stands for DSCP n.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DscpSet(pub u64);

impl DscpSet {
    pub const ALL: Self = Self(u64::MAX);

    pub fn is_all(&self) -> bool {
        *self == Self::ALL
    }

    pub fn contains(self, dscp: u8) -> bool {
        dscp < 64 && self.0 >> dscp & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        (0..64).filter(move |&dscp| self.contains(dscp))
    }

    pub(crate) fn read(list: Item<'_>) -> Option<Self> {
        let (values, all_read) = list.watch(|| list.some(Self::read_one));
        all_read.then(|| Self(values.into_iter().fold(0, |bits, dscp| bits | 1 << dscp)))
    }

    /// A number, or a name from RFC 2474, 2597 or 3246.
    pub(crate) fn read_one(item: Item<'_>) -> Option<u8> {
        match item.text()?.to_ascii_lowercase().as_bytes() {
            b"ef" => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some((class - b'0') * 8 + (drop - b'0') * 2)
            }
            _ => item.integer(0..=63),
        }
    }
}

impl Serialize for DscpSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl fmt::Display for DscpSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |set: Self| set.iter().map(|dscp| dscp.to_string()).collect::<Vec<_>>().join(",");
        match self.0.count_ones() {
            64 => f.write_str("all"),
            33.. => write!(f, "all but {}", list(Self(!self.0))),
            _ => f.write_str(&list(*self)),
        }
    }
}
