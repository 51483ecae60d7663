//! What the models share: a bottleneck, and the flows through it.

use quench_units::{Bytes, Fraction, Packets, Rate, Time};

use crate::refusal::{Refusal, within};

pub(crate) const MAX_FLOWS: u64 = 1_000_000;
const MAX_RTTS: usize = 16;
const MAX_RATE: Rate = Rate::from_mbps(100_000_000);
const MAX_PACKETS: Packets = Packets(100_000_000);

/// The bottleneck. A packet takes `packet_size` of its rate, with nothing added for framing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Port {
    pub rate: Rate,
    pub packet_size: Bytes,
}

/// Flows with the same round trip, which leaves out queueing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flows {
    pub count: u64,
    pub rtt: Time,
}

/// What a rate-controlled source seeks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Utility {
    /// U = ln x: it slows in proportion to its marks.
    ProportionallyFair,
    /// U = -1/x: it slows in proportion to its marks and to its rate.
    TcpLike,
}

impl Utility {
    /// 1 / (x U'(x)), by which a source at the rate `x` weighs each mark.
    pub(crate) fn per_mark(self, x: f64) -> f64 {
        match self {
            Self::ProportionallyFair => 1.0,
            Self::TcpLike => x,
        }
    }

    /// The derivative of [`Self::per_mark`].
    pub(crate) fn per_mark_slope(self) -> f64 {
        f64::from(self == Self::TcpLike)
    }
}

impl Port {
    /// Packets a second.
    pub(crate) fn capacity(self) -> Result<f64, Refusal> {
        within("packet-size", self.packet_size, Bytes(1), Bytes(100_000))?;
        Ok(self.packets_per_second(within("rate", self.rate, Rate(1000), MAX_RATE)?))
    }

    /// The packets a second that `cross_traffic` leaves.
    pub(crate) fn left_by(self, cross_traffic: Rate) -> Result<f64, Refusal> {
        self.capacity()?;
        within("cross-traffic", cross_traffic, Rate(0), self.rate * Fraction::new(999, 1000))?;
        Ok(self.packets_per_second(self.rate - cross_traffic))
    }

    pub(crate) fn increase(self, flag: &'static str, rate: Rate) -> Result<f64, Refusal> {
        Ok(self.packets_per_second(within(flag, rate, Rate(1), MAX_RATE)?))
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
    /// The count, and the round trip in seconds.
    pub(crate) fn checked(self) -> Result<(f64, f64), Refusal> {
        Ok((flow_count(self.count)?, span("rtt", self.rtt)?))
    }

    pub(crate) fn all_checked(
        groups: impl ExactSizeIterator<Item = Self>,
    ) -> Result<Vec<(f64, f64)>, Refusal> {
        if !(1..=MAX_RTTS).contains(&groups.len()) {
            let cause = format!("it has {} round trips", groups.len());
            return Err(Refusal::new("rtt", cause, format!("give 1 to {MAX_RTTS}")));
        }
        groups.map(Self::checked).collect()
    }
}

pub(crate) fn flow_count(count: u64) -> Result<f64, Refusal> {
    Ok(within("flows", count, 1, MAX_FLOWS)? as f64)
}

pub(crate) fn packets(flag: &'static str, value: Packets, least: u64) -> Result<f64, Refusal> {
    Ok(within(flag, value, Packets(least), MAX_PACKETS)?.0 as f64)
}

/// A time that cannot be 0, in seconds.
pub(crate) fn span(flag: &'static str, time: Time) -> Result<f64, Refusal> {
    Ok(within(flag, time, Time(100), Time::from_secs(1000))?.as_secs_f64())
}

/// A gain of 1 / `least_inverse` to `most`.
pub(crate) fn gain(
    flag: &'static str,
    value: Fraction,
    least_inverse: u64,
    most: u64,
) -> Result<f64, Refusal> {
    Ok(within(flag, value, Fraction::new(1, least_inverse), Fraction::new(most, 1))?.as_f64())
}

pub(crate) fn time(seconds: f64) -> Time {
    debug_assert!(seconds >= 0.0, "{seconds} is not a time");
    Time((seconds * 1e9).round() as u64)
}
