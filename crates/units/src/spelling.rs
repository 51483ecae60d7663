//! Parses and prints rates, sizes and times.

use std::fmt;
use std::str::FromStr;

use super::number::{self, Number};
use super::{Bytes, Packets, ParseError, QueueSize, Rate, Time, split_range};

const KILO: u128 = 1_000;
const MEGA: u128 = KILO * KILO;
const GIGA: u128 = KILO * MEGA;
const TERA: u128 = KILO * GIGA;

/// A number and its unit, before the unit is checked against the expected quantity.
struct Quantity<'a> {
    text: &'a str,
    example: &'static str,
    number: Number,
    unit: String,
}

impl<'a> Quantity<'a> {
    fn new(text: &'a str, example: &'static str) -> Result<Self, ParseError> {
        let (number, mut unit) = number::split(text, example)?;
        // Quench prints a value followed by its equivalent on a port, as in `2 ms (24 pkt)`. That
        // suffix is ignored, so that printed values can be pasted back.
        if ["pkt)", "pkt/s)", "cell)", "cells)"].iter().any(|end| unit.ends_with(end)) {
            unit.truncate(unit.find('(').unwrap_or(unit.len()));
        }
        Ok(Self { text, example, number, unit })
    }

    fn refuse(&self, cause: &str) -> ParseError {
        ParseError::new(format!("`{}` {cause}", self.text), format!("write {}", self.example))
    }

    fn unknown_unit(&self) -> ParseError {
        self.refuse(if self.unit.is_empty() {
            "has no unit"
        } else if split_range(self.text).is_some() {
            "is a range, where one value is needed"
        } else {
            "has a unit that does not fit here"
        })
    }

    /// Converts the value to the base unit. One of the written unit is `scale` base units.
    fn scaled(&self, scale: u128) -> Result<u64, ParseError> {
        let value = (self.number * scale).round().to_integer();
        if value == 0 && *self.number.numer() != 0 {
            return Err(self.refuse("is too small"));
        }
        value.try_into().map_err(|_| self.refuse("is too large"))
    }

    fn rate(&self) -> Option<Result<Rate, ParseError>> {
        let lower = self.unit.to_lowercase();
        // Ethernet is named for its rate in bits, as in `25GbE` and `10GE`.
        let (scale, rest) = match &*lower {
            "ge" | "gige" => (GIGA, "bit"),
            "mbe" | "gbe" | "tbe" => (split_prefix(&lower).0, "bit"),
            _ => split_prefix(&lower),
        };
        let per_second = ["/second", "/sec", "/s", "persecond", "persec", "ps"];
        let counted = per_second.iter().find_map(|end| rest.strip_suffix(end)).unwrap_or(rest);
        match counted {
            "bit" | "bits" => Some(self.scaled(scale).map(Rate)),
            "b" if !self.unit.contains('B') => Some(self.scaled(scale).map(Rate)),
            "b" | "byte" | "bytes" => {
                Some(self.ambiguous_rate(scale, "counts bytes, where bits may be meant"))
            }
            "" if scale > 1 => {
                Some(self.ambiguous_rate(scale, "has no unit, and may be bits or bytes"))
            }
            _ => None,
        }
    }

    /// Refuses a rate that may be in bits or in bytes, and suggests how to write each.
    fn ambiguous_rate(&self, scale: u128, cause: &str) -> Result<Rate, ParseError> {
        let (bits, bytes) = (Rate(self.scaled(scale)?), Rate(self.scaled(8 * scale)?));
        let fix = format!("write `{bits}` if it is bits, or `{bytes}` if it is bytes");
        Err(ParseError { fix, ..self.refuse(cause) })
    }

    fn bytes(&self) -> Option<Result<Bytes, ParseError>> {
        let lower = self.unit.to_lowercase();
        // `Kib` is the symbol for 1024 bits, but `kib` is only `KiB` without the shift key.
        let lower_binary = self.unit == lower && lower.ends_with("ib");
        match split_prefix(&lower) {
            (_, "b") if self.unit.ends_with('b') && !lower_binary => Some(Err(ParseError::new(
                format!("`{}` counts bits, where bytes may be meant", self.text),
                "write the size in bytes with a capital B, such as `30 KB`",
            ))),
            (scale, "b" | "byte" | "bytes") => Some(self.scaled(scale).map(Bytes)),
            _ => None,
        }
    }

    fn packets(&self) -> Option<Result<Packets, ParseError>> {
        let names = ["p", "pkt", "pkts", "packet", "packets", "frame", "frames"];
        names.contains(&self.unit.to_lowercase().as_str()).then(|| match self.number.is_integer() {
            true => self.scaled(1).map(Packets),
            false => Err(self.refuse("is not a whole number of packets")),
        })
    }

    fn time(&self) -> Option<Result<Time, ParseError>> {
        let lower = self.unit.to_lowercase().replace(['µ', 'μ'], "u");
        let singular = lower.strip_suffix('s').filter(|name| name.len() > 2).unwrap_or(&lower);
        let scale = match singular {
            "ns" | "nsec" | "nanosecond" => 1,
            "us" | "usec" | "microsecond" => KILO,
            "ms" | "msec" | "millisecond" => MEGA,
            "s" | "sec" | "second" => GIGA,
            "min" | "minute" => 60 * GIGA,
            "h" | "hr" | "hour" => 3600 * GIGA,
            _ => return None,
        };
        Some(self.scaled(scale).map(Time))
    }
}

fn split_prefix(unit: &str) -> (u128, &str) {
    let prefixes = [
        ("kilo", KILO),
        ("mega", MEGA),
        ("giga", GIGA),
        ("tera", TERA),
        ("kibi", 1 << 10),
        ("mebi", 1 << 20),
        ("gibi", 1 << 30),
        ("tebi", 1 << 40),
        ("ki", 1 << 10),
        ("mi", 1 << 20),
        ("gi", 1 << 30),
        ("ti", 1 << 40),
        ("k", KILO),
        ("m", MEGA),
        ("g", GIGA),
        ("t", TERA),
    ];
    let split = |(prefix, scale): &(&str, u128)| Some((*scale, unit.strip_prefix(prefix)?));
    prefixes.iter().find_map(split).unwrap_or((1, unit))
}

impl FromStr for Rate {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let written = Quantity::new(text, "a rate such as `100 Mb/s` or `10 Gb/s`")?;
        written.rate().ok_or_else(|| written.unknown_unit())?
    }
}

impl FromStr for Bytes {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let written = Quantity::new(text, "a size such as `1500 B` or `150 KB`")?;
        written.bytes().ok_or_else(|| written.unknown_unit())?
    }
}

impl FromStr for Time {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let written = Quantity::new(text, "a time such as `200 us`, `2 ms` or `20 s`")?;
        // A time of 0 needs no unit.
        let zero = (written.unit.is_empty() && *written.number.numer() == 0).then_some(Ok(Time(0)));
        written.time().or(zero).ok_or_else(|| written.unknown_unit())?
    }
}

impl FromStr for QueueSize {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let written = Quantity::new(text, "a queue size such as `20 pkt`, `30 KB` or `80 us`")?;
        (written.packets().map(|packets| packets.map(Self::Packets)))
            .or_else(|| written.bytes().map(|bytes| bytes.map(Self::Bytes)))
            .or_else(|| written.time().map(|time| time.map(Self::Time)))
            .ok_or_else(|| written.unknown_unit())?
    }
}

/// Writes `value` in the largest of `units` that it reaches. Each unit is 1000 times the one
/// before.
fn write_scaled(f: &mut fmt::Formatter<'_>, value: u64, units: &[&str]) -> fmt::Result {
    let step = (value.checked_ilog(1000).unwrap_or(0) as usize).min(units.len() - 1);
    write!(f, "{} {}", number::decimal(value.into(), KILO.pow(step as u32)), units[step])
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, &["b/s", "kb/s", "Mb/s", "Gb/s", "Tb/s"])
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            ..10_000 => write!(f, "{} B", self.0),
            bytes => write_scaled(f, bytes, &["B", "KB", "MB", "GB"]),
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => write!(f, "0 s"),
            time => write_scaled(f, time, &["ns", "us", "ms", "s"]),
        }
    }
}

impl fmt::Display for Packets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} pkt", self.0)
    }
}

impl fmt::Display for QueueSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packets(packets) => packets.fmt(f),
            Self::Bytes(bytes) => bytes.fmt(f),
            Self::Time(time) => time.fmt(f),
        }
    }
}
