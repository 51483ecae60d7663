//! The profile that is being tuned, and the policy that each point of the search stands for.

use std::collections::BTreeMap;
use std::fmt;

use quench_analysis::rate_loop::RateLoop;
use quench_congestion::reaction::Constants;
use quench_fabric::Fabric;
use quench_mechanisms::KeyValues;
use quench_mechanisms::ecn::Marking;
use quench_policy::Policy;
use quench_scenario::Scenario;
use quench_units::{Fraction, Packets, Rate};
use quench_yaml::{Source, names};
use serde_json::{Value, json};

/// No value moves by more than this many doublings.
const MAX_EXPONENT: f64 = 8.0;
/// A faster recovery doubles its step this many times for each halving of its period.
const STEP_PER_PERIOD: f64 = 0.8;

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
    /// Each profile that is tuned, with its values on its slowest ports.
    profiles: Vec<(String, Values)>,
    policy: Policy,
    fabric: Fabric,
}

impl Values {
    /// The constants of a reaction that runs in the NICs.
    fn of_nics(&self) -> Option<Constants> {
        match self {
            Self::Rate(rate_loop) if rate_loop.is_for_nics() => Some(rate_loop.constants),
            _ => None,
        }
    }

    fn keys(self, factors: &[f64]) -> KeyValues {
        let scaled = |depth: Packets| Packets((depth.0 as f64 * factors[0]).round() as u64);
        match self {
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
        }
    }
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
        // A NIC has one set of parameters, so the profiles that share it are tuned as one.
        let of_nics = Vec::from_iter(slowest.iter().filter(|(_, (_, it))| it.of_nics().is_some()));
        let is_one_set = !of_nics.is_empty()
            && of_nics.windows(2).all(|pair| pair[0].1.1.of_nics() == pair[1].1.1.of_nics());
        let own = |(name, (_, values)): (&&str, &(Rate, Values))| (name.to_string(), *values);
        if wanted.is_none() && is_one_set {
            let profiles = of_nics.into_iter().map(own).collect();
            return Ok(Self { profiles, policy, fabric });
        }
        let only = slowest.keys().next().filter(|_| slowest.len() == 1).copied();
        match wanted.or(only).map(|name| (name, slowest.get_key_value(name))) {
            Some((_, Some(found))) => Ok(Self { profiles: vec![own(found)], policy, fabric }),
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

    /// Names the profiles that are tuned.
    pub fn name(&self) -> String {
        names::list(self.profiles.iter().map(|(name, _)| name))
    }

    pub fn dimensions(&self) -> usize {
        match self.profiles[0].1 {
            Values::Dctcp(..) => 2,
            Values::Rate(rate_loop) => 1 + rate_loop.knobs().len(),
        }
    }

    /// Gives the exponents that signal congestion `earlier`, and that recover `faster`, by so many
    /// doublings.
    pub fn exponents(&self, earlier: f64, faster: f64) -> Vec<f64> {
        let Values::Rate(rate_loop) = self.profiles[0].1 else { return vec![-earlier, -faster] };
        let of_knob = |knob: &&str| match *knob {
            "probability" | "base" => earlier,
            "increase" | "rpg_ai_rate" => STEP_PER_PERIOD * faster,
            "timer" | "rpg_time_reset" => -faster,
            _ => 0.0,
        };
        [-earlier].into_iter().chain(rate_loop.knobs().iter().map(of_knob)).collect()
    }

    /// Multiplies each value by 2 to the power of its exponent. The threshold has the first. The result
    /// is `None` if the fabric cannot have that policy.
    pub fn policy(&self, exponents: &[f64]) -> Option<Policy> {
        let factors =
            Vec::from_iter(exponents.iter().map(|it| it.clamp(-MAX_EXPONENT, MAX_EXPONENT).exp2()));
        let (before, (first, values)) = (json!(self.policy), &self.profiles[0]);
        let mut policy = before.clone();
        for (name, values) in &self.profiles {
            crate::set_keys(&mut policy["profiles"][name], values.keys(&factors));
        }
        let reaction = |of: &Value, name: &str| of["profiles"][name]["reaction"].clone();
        for name in self.policy.profiles.keys().filter(|_| values.of_nics().is_some()) {
            if reaction(&before, name) == reaction(&before, first) {
                policy["profiles"][name]["reaction"] = reaction(&policy, first);
            }
        }
        let mut policy =
            Policy::parse(&Source::new("the tuned policy", &policy.to_string())).ok()?;
        let plan = quench_targets::plan(&policy, &self.fabric).ok()?;
        // A switch that rounds a probability decides it, so that all get what was simulated.
        for class in
            plan.switches.iter().filter(|it| !it.roundings.is_empty()).flat_map(|it| it.classes())
        {
            let given = policy.profiles.get_mut(&class.profile)?.mechanisms.ecn.as_mut();
            given
                .zip(class.mechanisms.ecn)
                .into_iter()
                .for_each(|(given, held)| given.probability = held.probability);
        }
        plan.nic_problems(&policy).is_empty().then_some(policy)
    }
}
