//! The unit of the flow sizes in a file.

use std::fmt;
use std::str::FromStr;

use quench_units::{Bytes, Packets, ParseError, QueueSize};
use serde::{Serialize, Serializer};

/// The headers of IPv4, and of TCP with timestamps.
const HEADERS: Bytes = Bytes(20 + 32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Unit {
    /// The payload of a full packet.
    Packet,
    Bytes(Bytes),
}

impl Unit {
    pub const BYTE: Self = Self::Bytes(Bytes(1));

    pub fn in_bytes(self, packet_size: Bytes) -> Bytes {
        match self {
            Self::Packet => packet_size - HEADERS,
            Self::Bytes(bytes) => bytes,
        }
    }

    /// Combines the unit in a column's heading with the workload's `unit`. That key may give the
    /// size of a heading's packets, but cannot contradict the heading.
    pub fn resolve(heading: Option<Self>, key: Option<Self>) -> Result<Option<Self>, ParseError> {
        match heading.zip(key) {
            Some((own @ Self::Bytes(_), key)) if own != key => Err(ParseError::new(
                format!("the sizes are in units of {own} here, but the workload has `unit: {key}`"),
                "remove `unit`, or correct the column's name",
            )),
            _ => Ok(key.or(heading)),
        }
    }
}

impl FromStr for Unit {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let one = if text.starts_with(char::is_alphabetic) { "1 " } else { "" };
        match format!("{one}{text}").parse() {
            Ok(QueueSize::Packets(Packets(1))) => Ok(Self::Packet),
            Ok(QueueSize::Bytes(bytes @ Bytes(1..=1_000_000_000_000))) => Ok(Self::Bytes(bytes)),
            _ => Err(ParseError::new(
                format!("`{text}` is not a unit of size"),
                "write `B`, `KB`, `pkt`, or the bytes in one, such as `1460 B`",
            )),
        }
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packet => f.write_str("pkt"),
            Self::Bytes(bytes) => bytes.fmt(f),
        }
    }
}

impl Serialize for Unit {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
