//! The inputs that the models share, a bottleneck port and its flows, with their range checks.

use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use crate::error::{ParameterError, check_range};

pub(crate) const MAX_FLOWS: u64 = 1_000_000;
const MAX_RTTS: usize = 16;
const MAX_RATE: Rate = Rate::from_mbps(100_000_000);
const MAX_PACKETS: Packets = Packets(100_000_000);

/// The bottleneck. Each packet uses `packet_size` bytes of its rate, with nothing added for
/// framing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Port {
    pub rate: Rate,
    pub packet_size: Bytes,
}

/// A group of flows with the same round-trip time, excluding queueing delay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flows {
    pub count: u64,
    pub rtt: Time,
}

/// The utility function that a rate-controlled source maximizes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Utility {
    /// U = ln x. The source slows down in proportion to its marks.
    ProportionallyFair,
    /// U = -1/x. The source slows down in proportion to its marks and to its rate.
    TcpLike,
}

impl Utility {
    /// Returns 1 / (x U'(x)), the weight that a source at the rate `x` gives to each mark.
    pub(crate) fn per_mark(self, x: f64) -> f64 {
        match self {
            Self::ProportionallyFair => 1.0,
            Self::TcpLike => x,
        }
    }

    /// Returns the derivative of [`Self::per_mark`].
    pub(crate) fn per_mark_slope(self) -> f64 {
        f64::from(self == Self::TcpLike)
    }
}

impl Port {
    /// Validates the port, and returns its rate in packets per second.
    pub(crate) fn capacity(self) -> Result<f64, ParameterError> {
        check_range("packet-size", self.packet_size, Bytes(1), Bytes(100_000))?;
        Ok(self.packets_per_second(check_range("rate", self.rate, Rate(1000), MAX_RATE)?))
    }

    /// Returns the capacity that `cross_traffic` leaves, in packets per second.
    pub(crate) fn available_capacity(self, cross_traffic: Rate) -> Result<f64, ParameterError> {
        self.capacity()?;
        check_range("cross-traffic", cross_traffic, Rate(0), self.rate * Fraction::new(999, 1000))?;
        Ok(self.packets_per_second(self.rate - cross_traffic))
    }

    pub(crate) fn increase(self, flag: &'static str, rate: Rate) -> Result<f64, ParameterError> {
        Ok(self.packets_per_second(check_range(flag, rate, Rate(1), MAX_RATE)?))
    }

    pub fn packets_per_second(self, rate: Rate) -> f64 {
        rate.0 as f64 / self.packet_bits()
    }

    pub fn rate_of(self, packets_per_second: f64) -> Rate {
        debug_assert!(packets_per_second >= 0.0, "{packets_per_second} is not a rate");
        Rate((packets_per_second * self.packet_bits()).round() as u64)
    }

    pub(crate) fn packet_bits(self) -> f64 {
        8.0 * self.packet_size.0 as f64
    }
}

impl Flows {
    /// Validates the group, and returns its count and its round-trip time in seconds.
    pub(crate) fn checked(self) -> Result<(f64, f64), ParameterError> {
        Ok((flow_count(self.count)?, positive_seconds("rtt", self.rtt)?))
    }

    pub(crate) fn all_checked(
        groups: impl ExactSizeIterator<Item = Self>,
    ) -> Result<Vec<(f64, f64)>, ParameterError> {
        if !(1..=MAX_RTTS).contains(&groups.len()) {
            let cause = format!("it has {} round trips", groups.len());
            return Err(ParameterError::new("rtt", cause, format!("give 1 to {MAX_RTTS}")));
        }
        groups.map(Self::checked).collect()
    }
}

pub(crate) fn flow_count(count: u64) -> Result<f64, ParameterError> {
    Ok(check_range("flows", count, 1, MAX_FLOWS)? as f64)
}

pub(crate) fn packets(flag: &'static str, value: Packets, min: u64) -> Result<f64, ParameterError> {
    Ok(check_range(flag, value, Packets(min), MAX_PACKETS)?.0 as f64)
}

/// Validates a time that must not be 0, and returns it in seconds.
pub(crate) fn positive_seconds(flag: &'static str, time: Time) -> Result<f64, ParameterError> {
    Ok(check_range(flag, time, Time(100), Time::from_secs(1000))?.as_secs_f64())
}

/// Validates a gain that must lie between 1 / `min_inverse` and `max`.
pub(crate) fn gain(
    flag: &'static str,
    value: Fraction,
    min_inverse: u64,
    max: u64,
) -> Result<f64, ParameterError> {
    Ok(check_range(flag, value, Fraction::new(1, min_inverse), Fraction::new(max, 1))?.as_f64())
}

pub(crate) fn time(seconds: f64) -> Time {
    debug_assert!(seconds >= 0.0, "{seconds} is not a time");
    Time((seconds * 1e9).round() as u64)
}
