//! The constants that a policy leaves out, as they were once derived.
//!
//! A controller stores them with each revision. A release with other defaults then resolves that
//! revision to the same settings, and so an upgrade does not retune a running fabric.

use std::collections::BTreeMap;

use quench_congestion::reaction::Constants;
use quench_congestion::spec::Value;
use quench_units::{Fraction, Rate, Time};
use serde::{Deserialize, Serialize};

use super::{Policy, Profile};

/// The key of QCN's base sampling probability. The other keys are the reaction's.
const BASE: &str = "base";

/// The derived constants of a policy, by the names of its profiles.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DerivedConstants(BTreeMap<String, Vec<Derived>>);

/// One profile's derived constants, for the ports of one rate in a fabric of one loop delay.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Derived {
    rate_bps: u64,
    loop_delay_ns: u64,
    values: BTreeMap<String, String>,
}

impl DerivedConstants {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the two have different constants for the same profile, rate and delay.
    pub fn contradicts(&self, other: &Self) -> bool {
        let differs = |ours: &Derived, theirs: &Derived| {
            ours.is_for(Rate(theirs.rate_bps), Time(theirs.loop_delay_ns)) && ours != theirs
        };
        self.0.iter().any(|(name, ours)| {
            let mut theirs = other.0.get(name).into_iter().flatten();
            theirs.any(|theirs| ours.iter().any(|ours| differs(ours, theirs)))
        })
    }

    /// Adds those of the `constants` and the `base` probability that the profile `name` leaves out.
    pub fn add(
        &mut self,
        (name, profile): (&str, &Profile),
        (rate, loop_delay): (Rate, Time),
        constants: &Constants,
        base: Option<Fraction>,
    ) {
        let is_left_out = |key| profile.reaction.is_none_or(|it| it.value(key).is_none());
        let has_base =
            profile.mechanisms.qcn.as_ref().is_some_and(|it| it.given_sampling().is_none());
        let base = base.filter(|_| has_base).map(|base| (BASE, base.into()));
        let values = constants.used().filter(|(key, _)| is_left_out(key)).chain(base);
        let values = values.map(|(key, value)| (key.into(), value.to_string())).collect();
        let derived = Derived { rate_bps: rate.0, loop_delay_ns: loop_delay.0, values };
        let all = self.0.entry(name.into()).or_default();
        if let Err(at) = all.binary_search_by_key(&rate.0, |it| it.rate_bps) {
            all.insert(at, derived);
        }
    }
}

impl Derived {
    pub fn is_for(&self, rate: Rate, loop_delay: Time) -> bool {
        (self.rate_bps, self.loop_delay_ns) == (rate.0, loop_delay.0)
    }

    /// Gives the value of `key`, which is of the same kind as `like`.
    pub fn value(&self, key: &str, like: Value) -> Option<Value> {
        like.parse_like(self.values.get(key)?)
    }

    pub fn base(&self) -> Option<Fraction> {
        self.value(BASE, Fraction::ONE.into())?.get()
    }
}

impl Policy {
    /// Makes the profiles use these constants, on the ports and at the delay that they are for.
    pub fn keep_derived(&mut self, constants: &DerivedConstants) {
        for (name, profile) in &mut self.profiles {
            profile.kept = constants.0.get(name).cloned().unwrap_or_default();
        }
    }
}
