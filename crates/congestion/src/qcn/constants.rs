//! The reaction point's constants, and their defaults for a link.
//!
//! The standard's values suit 10 Gb/s and a round trip of up to 200 µs, which holds 250 KB. What
//! matters to the loop is the number of samples in a round trip, so other links get a *pace*:
//! 250 KB over what their own round trip holds. `docs/policy.md` has the formulas.

use serde::Serialize;

use crate::units::{Bytes, Fraction, Rate, Time};

const STANDARD_RATE: Rate = Rate::from_mbps(10_000);
const STANDARD_RTT: Time = Time::from_micros(200);
const STANDARD_TIMER: Time = Time::from_millis(15);
const STANDARD_BYTE_CYCLE: Bytes = Bytes(150_000);

/// Beyond this pace, notifications cost more than they bring.
const MAX_PACE: u64 = 5;

/// The names in brackets are those of IEEE8021-CN-MIB.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Constants {
    /// The part of the rate that one step of quantized feedback takes away (rpgGd).
    pub gd: Fraction,
    /// The least part of the rate that one notification leaves (rpgMinDecFac).
    pub min_factor: Fraction,
    /// The bytes of one byte-counter cycle (rpgByteReset).
    pub byte_cycle: Bytes,
    /// The length of one timer cycle (rpgTimeReset).
    pub timer: Time,
    /// The cycles of fast recovery (rpgThreshold).
    pub threshold: u32,
    /// The step of active increase (rpgAiRate).
    pub increase: Rate,
    /// The step of hyper-active increase (rpgHaiRate).
    pub hyper_increase: Rate,
    /// No notification takes the rate below this (rpgMinRate).
    pub min_rate: Rate,
}

impl Constants {
    /// The defaults of the standard.
    pub fn standard() -> Self {
        Self::derive(STANDARD_RATE, STANDARD_RTT, None)
    }

    /// The defaults for a congested link of `rate` in a network of round-trip time `rtt`.
    ///
    /// Recovery must not outrun the notifications, so a `sampling` below the default, and not
    /// below the standard's 1%, slows it to match.
    pub fn derive(rate: Rate, rtt: Time, sampling: Option<Fraction>) -> Self {
        let sampled = sampling.map(|p| Fraction::new(p.of(100).max(1), 1));
        let pace = sampled.map_or(pace(rate, rtt), |sampled| sampled.min(pace(rate, rtt)));
        let slower = Fraction::new(pace.denominator(), pace.numerator());
        let timer = STANDARD_TIMER * Fraction::new(STANDARD_RATE.0, rate.0.max(1)) * slower;
        let step = Rate((rate.0 / 2000).max(1));
        Self {
            gd: Fraction::new(1, slower.of(128).max(128)),
            min_factor: Fraction::new(1, 2),
            byte_cycle: STANDARD_BYTE_CYCLE * slower,
            // The byte counter favors fast flows and the timer does not. Slow links have few
            // cycles in which to become fair, so they lean more on the timer.
            timer: (timer * slower.min(Fraction::ONE)).max(Time(1)),
            threshold: 5,
            increase: step,
            hyper_increase: Rate(10 * step.0),
            min_rate: step,
        }
    }
}

/// The base probability of sampling for a link of `rate` in a network of round-trip time `rtt`.
pub fn default_sampling(rate: Rate, rtt: Time) -> Fraction {
    let pace = pace(rate, rtt);
    Fraction::new(pace.numerator(), pace.denominator().saturating_mul(100))
}

/// A whole number or its reciprocal, so that the constants are round.
fn pace(rate: Rate, rtt: Time) -> Fraction {
    let standard = STANDARD_RATE.bytes_in(STANDARD_RTT).0;
    let least = rate.min(STANDARD_RATE).bytes_in(STANDARD_RTT);
    let in_flight = rate.bytes_in(rtt).max(least).0.max(1);
    if in_flight > standard {
        Fraction::new(1, in_flight.div_ceil(standard))
    } else {
        Fraction::new((standard / in_flight).min(MAX_PACE), 1)
    }
}
