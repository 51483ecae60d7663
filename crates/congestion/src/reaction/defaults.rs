//! QCN's default constants for a link.
//!
//! The standard's values suit 10 Gb/s and a round trip of up to 200 µs, which holds 250 KB. What
//! matters to the control loop is the number of samples in a round trip. On a link that holds more,
//! the loop is slowed in proportion. A link that holds much less can bear more samples, and needs
//! them to become fair within seconds. `docs/concepts/reactions.md` has the table.

use quench_units::{Bytes, Fraction, Rate, Time};

use super::{Algorithm, Constants, DECLARED};

const STANDARD_RATE: Rate = Rate::from_mbps(10_000);
const STANDARD_RTT: Time = Time::from_micros(200);

/// The congested link for which a reaction's defaults are derived.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub rate: Rate,
    /// The delay around the control loop.
    pub rtt: Time,
    /// The base probability of adaptive sampling, if the policy sets one.
    pub sampling: Option<Fraction>,
}

/// The defaults for the links whose round trip holds at most `in_flight`.
struct DefaultsTier {
    in_flight: Bytes,
    sampling_percent: u64,
    byte_cycle: Bytes,
    /// A timer cycle lasts as long as the link takes to send this.
    timer: Bytes,
    /// The link's rate is divided by each of these three.
    increase: u64,
    hyper_increase: u64,
    min_rate: u64,
}

const STANDARD: DefaultsTier = DefaultsTier {
    in_flight: Bytes(250_000),
    sampling_percent: 1,
    byte_cycle: Bytes(150_000),
    timer: Bytes(18_750_000),
    increase: 2000,
    hyper_increase: 200,
    min_rate: 2000,
};

/// These tiers are empirical. The byte counter favors fast flows and the timer does not, so they
/// rely on the timer. Their `min_rate` keeps a burst of notifications from stopping a sender for
/// seconds.
const FASTER_TIERS: [DefaultsTier; 2] = [
    DefaultsTier {
        in_flight: Bytes(60_000),
        sampling_percent: 3,
        byte_cycle: Bytes(25_000),
        timer: Bytes(350_000),
        increase: 1250,
        hyper_increase: 625,
        min_rate: 80,
    },
    DefaultsTier {
        in_flight: Bytes(125_000),
        sampling_percent: 2,
        byte_cycle: Bytes(50_000),
        timer: Bytes(625_000),
        increase: 1250,
        hyper_increase: 625,
        min_rate: 200,
    },
];

impl Constants {
    /// The defaults of the standard.
    pub fn standard() -> Self {
        Self::derive(STANDARD_RATE, STANDARD_RTT, None)
    }

    /// QCN's defaults for a congested link of `rate` in a network of round-trip time `rtt`.
    ///
    /// If `sampling` is a lower base probability than the link's tier has, a slower tier is used,
    /// down to the standard's, so that recovery does not outrun the notifications.
    pub fn derive(rate: Rate, rtt: Time, sampling: Option<Fraction>) -> Self {
        let (tier, slowdown) = tier(rate, rtt, sampling);
        let slower = Fraction::new(slowdown, 1);
        Self {
            algorithm: Algorithm::Qcn,
            gd: Fraction::new(1, slower.of(128)),
            byte_cycle: tier.byte_cycle * slower,
            timer: rate.time_for(tier.timer * slower),
            increase: share(rate, tier.increase),
            hyper_increase: share(rate, tier.hyper_increase),
            min_rate: share(rate, tier.min_rate),
            ..*DECLARED
        }
    }
}

/// Divides `rate`, but never down to 0.
pub(super) fn share(rate: Rate, divisor: u64) -> Rate {
    Rate((rate.0 / divisor).max(1))
}

/// The base probability of adaptive sampling, for a link of `rate` and a round trip of `rtt`.
pub fn default_sampling(rate: Rate, rtt: Time) -> Fraction {
    let (tier, slowdown) = tier(rate, rtt, None);
    Fraction::new(tier.sampling_percent, slowdown.saturating_mul(100))
}

/// Gives the link's tier, and how many times slower than that tier the loop must run.
fn tier(rate: Rate, rtt: Time, sampling: Option<Fraction>) -> (&'static DefaultsTier, u64) {
    let in_flight = rate.bytes_in(rtt).max(rate.min(STANDARD_RATE).bytes_in(STANDARD_RTT));
    let suits = |tier: &&DefaultsTier| {
        in_flight <= tier.in_flight && sampling.is_none_or(|p| p.of(100) >= tier.sampling_percent)
    };
    (
        FASTER_TIERS.iter().find(suits).unwrap_or(&STANDARD),
        in_flight.0.div_ceil(STANDARD.in_flight.0).max(1),
    )
}
