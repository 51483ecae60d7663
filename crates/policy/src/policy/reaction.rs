//! A profile's `reaction`.

use quench_congestion::qcn::Constants;
use quench_congestion::units::{Bytes, Fraction, Rate, Time};
use serde::Serialize;

use super::profile::up_to;
use crate::document::Item;
use crate::fabric::RATES;

/// The [`Constants`] of the reaction point that the policy sets. The others are derived.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct Reaction {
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
}

impl Reaction {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        let choices = [("qcn", Self::default())];
        if item.as_text().is_some() {
            return item.choice(&choices);
        }
        let fields = item.fields(&[
            "algorithm",
            "gd",
            "min_factor",
            "byte_cycle",
            "timer",
            "threshold",
            "increase",
            "hyper_increase",
            "min_rate",
        ])?;
        fields.read("algorithm", |item| item.choice(&choices));
        let rate = |key| fields.read(key, |item| item.within(Rate(1)..=*RATES.end()));
        Some(Self {
            gd: fields.read("gd", |item| item.within(up_to(Fraction::new(1, 2)))),
            min_factor: fields
                .read("min_factor", |item| item.within(Fraction::new(1, 100)..=Fraction::ONE)),
            byte_cycle: fields
                .read("byte_cycle", |item| item.within(Bytes(1000)..=Bytes(1_000_000_000_000))),
            timer: fields
                .read("timer", |item| item.within(Time::from_micros(1)..=Time::from_secs(3600))),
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
        constants
    }
}
