//! A profile's `reaction`.

use quench_congestion::flow::Scope;
use quench_congestion::qcn::{Algorithm, Constants};
use quench_fabric::RATES;
use quench_mechanisms::fractions_up_to;
use quench_units::{Bytes, Fraction, Rate, Time};
use quench_yaml::document::Item;
use quench_yaml::is_default;
use serde::Serialize;

/// The [`Constants`] of the reaction point that the policy sets. The others are derived.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Reaction {
    #[serde(skip_serializing_if = "is_default")]
    pub algorithm: Algorithm,
    #[serde(skip_serializing_if = "is_default")]
    pub per: Scope,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gd: Option<Fraction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_factor: Option<Fraction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub byte_cycle: Option<Bytes>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timer: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub increase: Option<Rate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hyper_increase: Option<Rate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_rate: Option<Rate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub g: Option<Fraction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alpha_timer: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<Time>,
}

const KEYS: [&str; 13] = [
    "algorithm",
    "per",
    "gd",
    "min_factor",
    "byte_cycle",
    "timer",
    "threshold",
    "increase",
    "hyper_increase",
    "min_rate",
    "g",
    "alpha_timer",
    "interval",
];

impl Reaction {
    /// `is_sampled` says whether the profile has `qcn`.
    pub(super) fn read(item: Item<'_>, is_sampled: bool) -> Option<Self> {
        let algorithm = |item: Item<'_>| {
            let chosen = item.choice(&Algorithm::ALL.map(|one| (one.word(), one)))?;
            if is_sampled && chosen == Algorithm::Dcqcn {
                item.report(
                    "`dcqcn` reacts to marks, so nothing would heed this profile's `qcn`",
                    "write `ecn` in place of `qcn`",
                );
            }
            Some(chosen)
        };
        if item.as_text().is_some() {
            return Some(Self { algorithm: algorithm(item)?, ..Self::default() });
        }
        let fields = item.fields(&KEYS)?;
        let algorithm = fields.read_or("algorithm", Algorithm::Qcn, algorithm);
        if let Some(algorithm) = algorithm {
            let unused: Vec<_> = KEYS.into_iter().filter(|key| !algorithm.uses(key)).collect();
            fields
                .forbid(&unused, &format!("has no effect with `algorithm: {}`", algorithm.word()));
        }
        let time = |key, most| fields.read(key, |item| item.within(Time::from_micros(1)..=most));
        let rate = |key| fields.read(key, |item| item.within(Rate(1)..=*RATES.end()));
        Some(Self {
            algorithm: algorithm.unwrap_or_default(),
            per: fields
                .read("per", |item| item.choice(&Scope::ALL.map(|one| (one.word(), one))))
                .unwrap_or_default(),
            g: fields.read("g", |item| item.within(fractions_up_to(Fraction::ONE))),
            alpha_timer: time("alpha_timer", Time::from_secs(3600)),
            interval: time("interval", Time::from_secs(1)),
            gd: fields.read("gd", |item| item.within(fractions_up_to(Fraction::new(1, 2)))),
            min_factor: fields
                .read("min_factor", |item| item.within(Fraction::new(1, 100)..=Fraction::ONE)),
            byte_cycle: fields
                .read("byte_cycle", |item| item.within(Bytes(1000)..=Bytes(1_000_000_000_000))),
            timer: time("timer", Time::from_secs(3600)),
            threshold: fields.read("threshold", |item| item.integer(0..=1000)),
            increase: rate("increase"),
            hyper_increase: rate("hyper_increase"),
            min_rate: rate("min_rate"),
        })
    }

    /// `constants`, changed wherever the policy has a value.
    pub fn over(&self, mut constants: Constants) -> Constants {
        macro_rules! overlay {
            ($($key:ident),*) => {$(constants.$key = self.$key.unwrap_or(constants.$key);)*};
        }
        overlay!(gd, min_factor, byte_cycle, timer, threshold, increase, hyper_increase, min_rate);
        overlay!(g, alpha_timer, interval);
        constants.algorithm = self.algorithm;
        constants
    }
}
