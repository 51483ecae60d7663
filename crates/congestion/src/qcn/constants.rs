//! The reaction point's constants, and their defaults for a link.
//!
//! The standard's values suit 10 Gb/s and a round trip of up to 200 µs, which holds 250 KB. What
//! matters to the loop is the number of samples in a round trip. A link that holds more is slowed
//! in proportion. One that holds much less can bear more samples, and needs them to become fair
//! within seconds. `docs/concepts/reactions.md` has the table.

use quench_units::{Bytes, Fraction, Rate, Time};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

const STANDARD_RATE: Rate = Rate::from_mbps(10_000);
const STANDARD_RTT: Time = Time::from_micros(200);
const DCQCN_INTERVAL: Time = Time::from_micros(50);

/// The defaults for the links whose round trip holds at most `in_flight`.
struct Gear {
    in_flight: Bytes,
    sampling_percent: u64,
    byte_cycle: Bytes,
    /// A timer cycle lasts as long as the link takes to send this.
    timer: Bytes,
    /// The link's rate is divided by these.
    increase: u64,
    hyper_increase: u64,
    min_rate: u64,
}

const STANDARD: Gear = Gear {
    in_flight: Bytes(250_000),
    sampling_percent: 1,
    byte_cycle: Bytes(150_000),
    timer: Bytes(18_750_000),
    increase: 2000,
    hyper_increase: 200,
    min_rate: 2000,
};

/// These are empirical. The byte counter favors fast flows and the timer does not, so they lean on
/// the timer. Their floor keeps a burst of notifications from stopping a sender for seconds.
const QUICKER: [Gear; 2] = [
    Gear {
        in_flight: Bytes(60_000),
        sampling_percent: 3,
        byte_cycle: Bytes(25_000),
        timer: Bytes(350_000),
        increase: 1250,
        hyper_increase: 625,
        min_rate: 80,
    },
    Gear {
        in_flight: Bytes(125_000),
        sampling_percent: 2,
        byte_cycle: Bytes(50_000),
        timer: Bytes(625_000),
        increase: 1250,
        hyper_increase: 625,
        min_rate: 200,
    },
];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    #[default]
    Qcn,
    /// QCN's decrease, and a fixed increase for each cycle.
    QcnAimd,
    /// The receiver notifies of marked packets, and a cut is by how often it has done so.
    Dcqcn,
}

impl Algorithm {
    pub const ALL: [Self; 3] = [Self::Qcn, Self::QcnAimd, Self::Dcqcn];

    /// The word for it in a policy.
    pub fn word(self) -> &'static str {
        match self {
            Self::Qcn => "qcn",
            Self::QcnAimd => "qcn-aimd",
            Self::Dcqcn => "dcqcn",
        }
    }

    /// Whether the field of [`Constants`] with this name has any effect.
    pub fn uses(self, constant: &str) -> bool {
        match constant {
            "gd" => self != Self::Dcqcn,
            "threshold" | "hyper_increase" => self != Self::QcnAimd,
            "g" | "alpha_timer" | "interval" => self == Self::Dcqcn,
            _ => true,
        }
    }
}

/// The names in brackets are those of IEEE8021-CN-MIB. Only those in use are serialized.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Constants {
    pub algorithm: Algorithm,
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
    /// The gain of DCQCN's alpha.
    pub g: Fraction,
    /// Alpha falls once for each such time without a notification.
    pub alpha_timer: Time,
    /// The least time between a receiver's notifications about one flow.
    pub interval: Time,
}

impl Serialize for Constants {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        macro_rules! entries {
            ($($key:ident),*) => {$(if self.algorithm.uses(stringify!($key)) {
                map.serialize_entry(stringify!($key), &self.$key)?;
            })*};
        }
        entries!(algorithm, gd, min_factor, byte_cycle, timer, threshold, increase);
        entries!(hyper_increase, min_rate, g, alpha_timer, interval);
        map.end()
    }
}

impl Constants {
    /// The defaults of the standard.
    pub fn standard() -> Self {
        Self::derive(STANDARD_RATE, STANDARD_RTT, None)
    }

    /// The defaults for a congested link of `rate` in a network of round-trip time `rtt`.
    ///
    /// Recovery must not outrun the notifications, so a base probability of adaptive `sampling`
    /// that is below the default slows it to match, down to the standard's pace.
    pub fn derive(rate: Rate, rtt: Time, sampling: Option<Fraction>) -> Self {
        let (gear, slowdown) = gear(rate, rtt, sampling);
        let slower = Fraction::new(slowdown, 1);
        let share = |divisor: u64| Rate((rate.0 / divisor).max(1));
        Self {
            algorithm: Algorithm::Qcn,
            gd: Fraction::new(1, slower.of(128)),
            min_factor: Fraction::new(1, 2),
            byte_cycle: gear.byte_cycle * slower,
            timer: rate.time_for(gear.timer * slower),
            threshold: 5,
            increase: share(gear.increase),
            hyper_increase: share(gear.hyper_increase),
            min_rate: share(gear.min_rate),
            g: Fraction::new(1, 256),
            alpha_timer: Time::from_micros(55),
            interval: DCQCN_INTERVAL,
        }
    }

    /// DCQCN's defaults. At 40 Gb/s and a round trip of up to 12.5 µs they are those of its paper.
    ///
    /// A slower link keeps the 250 KB that the paper's sends in an interval. An interval also spans
    /// four round trips, so that a cut has taken effect before the next.
    pub fn derive_dcqcn(rate: Rate, rtt: Time) -> Self {
        let interval =
            DCQCN_INTERVAL.max(rtt * Fraction::new(4, 1)).max(rate.time_for(Bytes(250_000)));
        let timer = interval * Fraction::new(11, 10);
        let share = |divisor: u64| Rate((rate.0 / divisor).max(1));
        Self {
            algorithm: Algorithm::Dcqcn,
            byte_cycle: rate.bytes_in(interval) * Fraction::new(40, 1),
            timer,
            increase: share(1000),
            hyper_increase: share(200),
            alpha_timer: timer,
            interval,
            ..Self::derive(rate, rtt, None)
        }
    }
}

/// The base probability of adaptive sampling, for a link of `rate` and a round trip of `rtt`.
pub fn default_sampling(rate: Rate, rtt: Time) -> Fraction {
    let (gear, slowdown) = gear(rate, rtt, None);
    Fraction::new(gear.sampling_percent, slowdown.saturating_mul(100))
}

/// The link's gear, and how many times slower than that it must run.
fn gear(rate: Rate, rtt: Time, sampling: Option<Fraction>) -> (&'static Gear, u64) {
    let in_flight = rate.bytes_in(rtt).max(rate.min(STANDARD_RATE).bytes_in(STANDARD_RTT));
    let suits = |gear: &&Gear| {
        in_flight <= gear.in_flight && sampling.is_none_or(|p| p.of(100) >= gear.sampling_percent)
    };
    (
        QUICKER.iter().find(suits).unwrap_or(&STANDARD),
        in_flight.0.div_ceil(STANDARD.in_flight.0).max(1),
    )
}
