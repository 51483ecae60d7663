//! The profile that is being tuned, and the policy that each point of the search stands for.

use std::collections::BTreeMap;
use std::fmt;

use quench_analysis::rate_loop::RateLoop;
use quench_fabric::Fabric;
use quench_mechanisms::ecn::Marking;
use quench_policy::Policy;
use quench_scenario::Scenario;
use quench_units::{Fraction, Packets, Rate};
use quench_yaml::{Source, names};
use serde_json::json;

/// No value moves by more than this many doublings.
const MAX_EXPONENT: f64 = 8.0;

/// The error for a scenario that cannot be tuned, with its cause and its fix.
#[derive(Debug)]
pub struct Untunable(pub(super) String);

impl fmt::Display for Untunable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Untunable {}

#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "a search holds one of these")]
enum Values {
    /// The marking, and the gain g of the profile's own DCTCP sender.
    Dctcp(Marking, Option<Fraction>),
    Rate(RateLoop),
}

pub struct Tunable {
    pub name: String,
    /// The profile's values on its slowest ports.
    values: Values,
    policy: Policy,
    fabric: Fabric,
}

impl Tunable {
    pub fn new(scenario: &Scenario, wanted: Option<&str>) -> anyhow::Result<Self> {
        let (policy, fabric) = (scenario.policy.clone(), scenario.fabric());
        let refuse = |text: String| Err(Untunable(text).into());
        if scenario.policies().count() > 1 {
            return refuse(
                "the scenario changes its policy during the run; remove that from `changes`".into(),
            );
        }
        let plan = quench_targets::plan(&policy, &fabric)?;
        let mut slowest: BTreeMap<&str, (Rate, Values)> = BTreeMap::new();
        for port in plan.switches.iter().flat_map(|switch| &switch.ports) {
            for (class, rate) in port.classes.iter().zip(port.rate.into_iter().cycle()) {
                if slowest.get(&*class.profile).is_some_and(|(known, _)| *known <= rate) {
                    continue;
                }
                let profile = &policy.profiles[&class.profile];
                let g = profile.sender.and_then(|sender| sender.dctcp_gain());
                let values =
                    RateLoop::of(profile, &class.mechanisms, rate, plan.rtt).map(Values::Rate);
                let values = values.or(class.mechanisms.ecn.map(|ecn| Values::Dctcp(ecn, g)));
                slowest.extend(values.map(|values| (&*class.profile, (rate, values))));
            }
        }
        let choices = names::list(&Vec::from_iter(slowest.keys().map(ToString::to_string)));
        let only = slowest.keys().next().filter(|_| slowest.len() == 1).copied();
        match wanted.or(only).map(|name| (name, slowest.get(name))) {
            Some((name, Some((_, values)))) => {
                Ok(Self { name: name.into(), values: *values, policy, fabric })
            }
            _ if slowest.is_empty() => refuse(
                "no rule of the scenario's policy marks or notifies; give a profile `ecn` or `qcn`"
                    .into(),
            ),
            Some((name, None)) => refuse(format!(
                "--profile: no rule applies a profile `{name}` that marks or notifies; choose from {choices}"
            )),
            None => refuse(format!(
                "the policy has several profiles to tune; choose from {choices} with --profile"
            )),
        }
    }

    pub fn dimensions(&self) -> usize {
        match self.values {
            Values::Dctcp(..) => 2,
            Values::Rate(rate_loop) => 1 + rate_loop.knobs().len(),
        }
    }

    /// Multiplies each value by 2 to the power of its exponent. The threshold has the first. The result
    /// is `None` if the fabric cannot have that policy.
    pub fn policy(&self, exponents: &[f64]) -> Option<Policy> {
        let factors =
            Vec::from_iter(exponents.iter().map(|it| it.clamp(-MAX_EXPONENT, MAX_EXPONENT).exp2()));
        let scaled = |depth: Packets| Packets((depth.0 as f64 * factors[0]).round() as u64);
        let keys = match self.values {
            Values::Dctcp(ecn, g) => {
                let g = g.map(|g| {
                    Fraction::new(
                        1,
                        1 << (-(g.as_f64() * factors[1]).log2()).round().clamp(1.0, 10.0) as u32,
                    )
                });
                let depths = [("ecn.min", ecn.min), ("ecn.max", ecn.max)]
                    .map(|(key, it)| (key.into(), scaled(it).to_string()));
                depths.into_iter().chain(g.map(|g| ("sender.g".into(), g.to_string()))).collect()
            }
            Values::Rate(rate_loop) => {
                let moved = rate_loop.with_threshold(scaled(rate_loop.threshold()).max(Packets(1)));
                let knobs = rate_loop.knobs().iter().zip(&factors[1..]);
                knobs.fold(moved, |it, (knob, factor)| it.scaled(knob, *factor)).keys()
            }
        };
        let mut policy = json!(self.policy);
        crate::set_keys(&mut policy["profiles"][&self.name], keys);
        let policy = Policy::parse(&Source::new("the tuned policy", &policy.to_string())).ok()?;
        quench_targets::plan(&policy, &self.fabric).is_ok().then_some(policy)
    }
}
