//! Sets of DSCP values.

use std::fmt;

use quench_yaml::document::Item;
use serde::{Serialize, Serializer};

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

    /// Reads values and ranges, from a list or from the printed form of a set, such as `24-31,46`,
    /// `all` or `all but 46`.
    pub fn read(list: Item<'_>) -> Option<Self> {
        let Some(others) = list.after("all but") else { return Self::read_union(list) };
        match Self::read_union(others)? {
            Self::ALL => list.refuse("this leaves no DSCP", "leave out fewer"),
            others => Some(Self(!others.0)),
        }
    }

    fn read_union(list: Item<'_>) -> Option<Self> {
        let bits = |item: Item<'_>| match item.text()? {
            text if text.eq_ignore_ascii_case("all") => Some(Self::ALL.0),
            _ => item.range(Self::read_one).map(|range| range.map(|dscp| 1 << dscp).sum()),
        };
        let each = |item: Item<'_>| {
            item.split_at_commas().into_iter().try_fold(0, |all, part| Some(all | bits(part)?))
        };
        let (sets, all_read) = list.checked(|| list.each_non_empty(each));
        all_read.then(|| Self(sets.into_iter().fold(0, |all, bits| all | bits)))
    }

    /// Reads one DSCP, as a number or as a name from RFC 2474, 2597 or 3246.
    pub fn read_one(item: Item<'_>) -> Option<u8> {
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
