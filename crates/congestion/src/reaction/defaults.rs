//! QCN's default constants for a link.
//!
//! The standard's values suit 10 Gb/s and a round trip of up to 200 µs, which holds 250 KB. Slower
//! links have two tiers that were measured on real traffic. Every faster or longer link gets one rule,
//! which scales the loop by the bytes in flight. `docs/concepts/reactions.md` has the values.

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
    pub has_fair_feedback: bool,
}

impl Link {
    /// A link whose policy sets no sampling, and has standard feedback.
    pub fn new(rate: Rate, rtt: Time) -> Self {
        Self { rate, rtt, sampling: None, has_fair_feedback: false }
    }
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

/// The scaled rule counts at least this many bytes in flight, which bounds its sampling and its cuts.
const MIN_IN_FLIGHT: Bytes = Bytes(300_000);
/// The scaled rule samples one packet in as many as a round trip holds of these bytes.
const BYTES_PER_SAMPLE: u64 = 7500;
/// Under the scaled rule, a step of feedback takes this many bytes from a round trip at the link's rate.
const BYTES_PER_STEP: u64 = 1050;

impl Constants {
    /// The defaults of the standard.
    pub fn standard() -> Self {
        Self::derive(Link::new(STANDARD_RATE, STANDARD_RTT))
    }

    /// QCN's defaults for a congested link.
    ///
    /// If its `sampling` is a lower base probability than the link's tier has, a slower tier is used,
    /// down to the standard's, so that recovery does not outrun the notifications.
    pub fn derive(link @ Link { rate, rtt, .. }: Link) -> Self {
        let Some(tier) = tier(link) else { return scaled(rate, rtt) };
        Self {
            algorithm: Algorithm::Qcn,
            byte_cycle: tier.byte_cycle,
            timer: rate.time_for(tier.timer),
            increase: share(rate, tier.increase),
            hyper_increase: share(rate, tier.hyper_increase),
            min_rate: share(rate, tier.min_rate),
            ..*DECLARED
        }
    }
}

/// The samples and the cuts of a round trip are the same on every link. Under an overload, a flow gets
/// fewer samples for each of its packets as the link grows, so its byte cycle must grow faster than
/// the round trip does, or recovery would undo each cut before the next.
fn scaled(rate: Rate, rtt: Time) -> Constants {
    let in_flight = rate.bytes_in(rtt).max(MIN_IN_FLIGHT);
    let (bytes, stretch) = (in_flight.0 as f64, (in_flight.0 as f64 / 600_000.0).sqrt());
    let increase = Rate(two_digits(rate.0 as f64 * 150.0 / bytes * stretch));
    Constants {
        algorithm: Algorithm::Qcn,
        gd: Fraction::new(1, two_digits(bytes / BYTES_PER_STEP as f64)),
        byte_cycle: Bytes(two_digits(1.5 * bytes * stretch)),
        timer: Time(two_digits(12.0 * rate.time_for(in_flight).0 as f64)),
        increase,
        hyper_increase: increase,
        min_rate: share(rate, STANDARD.min_rate),
        ..*DECLARED
    }
}

/// Rounds to two significant digits, but never down to 0.
pub fn two_digits(value: f64) -> u64 {
    let whole = (value.round() as u64).max(1);
    let unit = 10u64.pow(whole.ilog10().saturating_sub(1));
    whole.saturating_add(unit / 2) / unit * unit
}

/// Divides `rate`, but never down to 0.
fn share(rate: Rate, divisor: u64) -> Rate {
    Rate((rate.0 / divisor).max(1))
}

/// The base probability of adaptive sampling, if the policy sets none.
pub fn default_sampling(link: Link) -> Fraction {
    let samples =
        link.rate.bytes_in(link.rtt).max(MIN_IN_FLIGHT).0 as f64 / BYTES_PER_SAMPLE as f64;
    let of_tier = |tier: &DefaultsTier| Fraction::new(tier.sampling_percent, 100);
    tier(Link { sampling: None, ..link }).map_or(Fraction::new(1, two_digits(samples)), of_tier)
}

/// Gives the link's tier, or `None` if the link is faster or longer than the standard's. Fair feedback
/// is not the standard's either, and needs smaller cuts than its constants make.
fn tier(Link { rate, rtt, sampling, has_fair_feedback }: Link) -> Option<&'static DefaultsTier> {
    let in_flight = rate.bytes_in(rtt.max(STANDARD_RTT));
    let suits = |tier: &&DefaultsTier| {
        in_flight <= tier.in_flight && sampling.is_none_or(|p| p.of(100) >= tier.sampling_percent)
    };
    let is_standard = in_flight <= STANDARD.in_flight && !has_fair_feedback;
    FASTER_TIERS.iter().find(suits).or(is_standard.then_some(&STANDARD))
}
