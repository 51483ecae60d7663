//! Quantities that carry their unit.
//!
//! Each quantity parses from its usual spellings, and prints in one exact form that parses back to
//! the same value.

pub mod buffer;
pub mod ethernet;
mod fraction;
mod number;
mod queue;
mod range;
mod spelling;

use std::time::Duration;

pub use fraction::Fraction;
pub use queue::{PortScheduling, Priorities, QueueId, QueueSet, Scheduling};
pub use range::split_range;

/// Why a text is not the quantity that was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {fix}")]
pub struct ParseError {
    pub cause: String,
    pub fix: String,
}

impl ParseError {
    pub fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { cause: cause.into(), fix: fix.into() }
    }
}

/// Bits per second.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(pub u64);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bytes(pub u64);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Packets(pub u64);

/// A number of nanoseconds, which is either a duration or an instant counted from an origin that
/// the caller picks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

/// A queue depth in any of the three units that people use for one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum QueueSize {
    Packets(Packets),
    Bytes(Bytes),
    /// How long the link takes to drain the queue.
    Time(Time),
}

const BIT_NANOSECONDS_PER_BYTE: u128 = 8_000_000_000;

fn saturate(value: u128) -> u64 {
    value.try_into().unwrap_or(u64::MAX)
}

impl Rate {
    pub const fn from_mbps(megabits_per_second: u64) -> Self {
        Self(megabits_per_second * 1_000_000)
    }

    /// Gives the time to send `bytes`, rounded up. At a rate of 0, that is the maximum `Time`.
    pub fn time_for(self, bytes: Bytes) -> Time {
        match self.0 {
            0 => Time(u64::MAX),
            rate => Time(saturate(
                (u128::from(bytes.0) * BIT_NANOSECONDS_PER_BYTE).div_ceil(rate.into()),
            )),
        }
    }

    /// Gives the number of whole bytes that are sent in `time`.
    pub fn bytes_in(self, time: Time) -> Bytes {
        Bytes(saturate(u128::from(self.0) * u128::from(time.0) / BIT_NANOSECONDS_PER_BYTE))
    }

    /// The rate that sends `bytes` in `time`. It is 0 if no time has passed.
    pub fn of(bytes: Bytes, time: Time) -> Self {
        let bit_nanoseconds = u128::from(bytes.0) * BIT_NANOSECONDS_PER_BYTE;
        Self(saturate(bit_nanoseconds.checked_div(time.0.into()).unwrap_or(0)))
    }

    /// The nearest number of frames a second, when each carries an IP packet of `packet_size`.
    pub fn packets_per_second(self, packet_size: Bytes) -> u64 {
        let frame_bits = 8 * ethernet::frame_size(packet_size).0;
        self.0.saturating_add(frame_bits / 2) / frame_bits
    }
}

impl Time {
    pub const fn from_micros(microseconds: u64) -> Self {
        Self(microseconds * 1_000)
    }

    pub const fn from_millis(milliseconds: u64) -> Self {
        Self(milliseconds * 1_000_000)
    }

    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds * 1_000_000_000)
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

impl From<Time> for Duration {
    fn from(time: Time) -> Self {
        Duration::from_nanos(time.0)
    }
}

impl From<Duration> for Time {
    fn from(duration: Duration) -> Self {
        Time(saturate(duration.as_nanos()))
    }
}

impl QueueSize {
    /// Converts the size to whole packets of `packet_size`. The result is `None` for a drain time
    /// without the link's `rate`.
    pub fn in_packets(self, packet_size: Bytes, rate: Option<Rate>) -> Option<Packets> {
        Some(match self {
            Self::Packets(packets) => packets,
            Self::Bytes(bytes) => Packets(bytes.0.checked_div(packet_size.0)?),
            Self::Time(time) => {
                Packets(rate?.bytes_in(time).0 / ethernet::frame_size(packet_size).0)
            }
        })
    }
}

/// Implements addition, subtraction and scaling by a fraction, all of which saturate.
macro_rules! arithmetic {
    ($($unit:ident),*) => {$(
        impl std::ops::Add for $unit {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl std::ops::Sub for $unit {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl std::ops::Mul<Fraction> for $unit {
            type Output = Self;
            fn mul(self, factor: Fraction) -> Self {
                Self(factor.of(self.0))
            }
        }
    )*};
}

arithmetic!(Rate, Bytes, Packets, Time);

/// A quantity is serialized as it prints.
macro_rules! serialize_as_text {
    ($($unit:ty),*) => {$(
        impl serde::Serialize for $unit {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    )*};
}

serialize_as_text!(Rate, Bytes, Packets, Time, QueueSize, Fraction, ethernet::Mac);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_takes_120_ns_at_100_gbps() {
        assert_eq!(Rate::from_mbps(100_000).time_for(Bytes(1500)), Time(120));
        assert_eq!(Rate::of(Bytes(1500), Time(120)), Rate::from_mbps(100_000));
    }

    #[test]
    fn links_count_the_ethernet_header() {
        // 1e8 / (8 * 1514) = 8256.3
        assert_eq!(Rate::from_mbps(100).packets_per_second(Bytes(1500)), 8256);
        // 80 us at 10 Gb/s is 100,000 B, or 66.05 frames.
        let drain = QueueSize::Time(Time::from_micros(80));
        assert_eq!(drain.in_packets(Bytes(1500), Some(Rate::from_mbps(10_000))), Some(Packets(66)));
        assert_eq!(drain.in_packets(Bytes(1500), None), None);
        assert_eq!(
            QueueSize::Bytes(Bytes(97_500)).in_packets(Bytes(1500), None),
            Some(Packets(65))
        );
    }
}
