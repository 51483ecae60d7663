//! Decides which models apply to a profile on a port, caches their results, and limits their total
//! work.

use std::collections::{HashMap, HashSet};

use quench_mechanisms::ecn::Marking;
use quench_mechanisms::qcn::CongestionPoint;
use quench_policy::plan::Class;
use quench_policy::{Policy, Profile, Rule, Sender};
use quench_units::{Fraction, Packets};
use quench_yaml::SourceLocation;

use super::conditions::{Conditions, PortQueue};
use super::dctcp_model::DctcpEvaluator;
use super::verdict::{Diagnostic, KeyedVerdict, Verdict};
use super::{fast, qcn};

/// The budget of one review, in the models' estimates of milliseconds.
const MAX_COST: f64 = 5000.0;

/// The parameters of one model evaluation, as a key for the cache.
#[derive(PartialEq, Eq, Hash)]
enum Query {
    Dctcp {
        k: Packets,
        g: Fraction,
    },
    /// The serialized profile, which is identical for equivalent profiles.
    Qcn(String),
    Fast {
        gamma: Fraction,
        alpha: Packets,
    },
}

/// A sender, with the first rule that assigns it to hosts and that rule's profile.
type SenderBinding<'a> = (Sender, &'a Rule, &'a Profile);

/// Checks the settings of one policy, one call of [`check`](Self::check) for each.
pub struct Reviewer<'a> {
    policy: &'a Policy,
    conditions: Conditions,
    senders: Vec<SenderBinding<'a>>,
    /// The profiles that a rule applies to only some hosts.
    partial_profiles: HashSet<&'a str>,
    dctcp: DctcpEvaluator,
    cache: HashMap<(PortQueue, Query), KeyedVerdict>,
    cost: f64,
}

impl<'a> Reviewer<'a> {
    pub fn new(policy: &'a Policy, conditions: Conditions) -> Self {
        let mut seen = HashSet::new();
        let given = policy.bindings().filter_map(|(rule, all)| Some((all.sender?, rule, all)));
        let partial_profiles = policy.rules.iter().filter(|rule| rule.hosts.is_some());
        Self {
            policy,
            conditions,
            senders: given.filter(|(sender, ..)| seen.insert(*sender)).collect(),
            partial_profiles: partial_profiles.map(|rule| &*rule.profile).collect(),
            dctcp: DctcpEvaluator::new(conditions),
            cache: HashMap::new(),
            cost: 0.0,
        }
    }

    pub fn analyses(&self) -> usize {
        self.cache.len()
    }

    pub fn has_delay_based_senders(&self) -> bool {
        self.senders.iter().any(|(sender, ..)| matches!(sender, Sender::Fast { .. }))
    }

    /// Checks a traffic class on a port, or the delay-based senders if `class` is `None`. Returns
    /// the profile's name and the verdict.
    pub fn check(&mut self, queue: PortQueue, class: Option<&Class>) -> (String, Verdict) {
        let Some(class) = class else { return self.check_delay_based(queue) };
        let (profile, mut verdict) = (&self.policy.profiles[&class.profile], Verdict::default());
        let mechanisms = &class.mechanisms;
        for key in mechanisms.controls().filter(|it| it.uses_bit.is_some()).map(|it| it.key) {
            let location = profile.location(key).unwrap_or(&class.rule).clone();
            let diagnostic = match key {
                "ecn.weight" => Diagnostic::not_modeled("an averaged queue"),
                "rcp" => Diagnostic::NotModeled("only `quench analyze rcp` describes RCP".into()),
                _ => Diagnostic::NotModeled(format!("only `quench analyze aqm` describes `{key}`")),
            };
            verdict.diagnostics.push((location, diagnostic));
        }
        let is_plain = mechanisms.virtual_queue.is_none()
            && mechanisms.ecn.is_none_or(|ecn| ecn.weight.is_none());
        if let Some(marking) = class.mechanisms.ecn.filter(|_| is_plain) {
            self.check_ecn(queue, marking, (class, profile), &mut verdict);
        }
        if let Some(point) = class.mechanisms.qcn {
            self.check_qcn(queue, point, (class, profile), &mut verdict);
        }
        let mut outside =
            |what| verdict.diagnostics.push((class.rule.clone(), Diagnostic::not_modeled(what)));
        if class.mechanisms.marks() && class.mechanisms.qcn.is_some() {
            outside("a flow that heeds both marks and notifications, so each is analyzed alone");
        }
        if self.partial_profiles.contains(&*class.profile) {
            outside("a port shared with hosts that react otherwise, so all count as in `hosts`");
        }
        (class.profile.clone(), verdict)
    }

    fn check_ecn(
        &mut self,
        queue: PortQueue,
        Marking { min: k, max, .. }: Marking,
        (class, profile): (&Class, &Profile),
        verdict: &mut Verdict,
    ) {
        let location = locate("ecn.k", profile, &class.rule);
        let has_dctcp_sender =
            self.senders.iter().any(|(sender, ..)| sender.dctcp_gain().is_some());
        let reaction = profile.reaction.map(|reaction| reaction.algorithm);
        let outside = if let Some(algorithm) = reaction.filter(|it| it.reacts_to_marks()) {
            Some(algorithm.spec().title)
        } else if !has_dctcp_sender {
            Some("marks without a DCTCP sender")
        } else {
            (k != max).then_some("DCTCP under a ramp")
        };
        if let Some(what) = outside {
            return verdict.diagnostics.push((location, Diagnostic::not_modeled(what)));
        }
        for at in 0..self.senders.len() {
            let (sender, rule, sender_profile) = self.senders[at];
            let Some(g) = sender.dctcp_gain() else { continue };
            let cost = self.dctcp.cost(queue.rate, k, g);
            let result = self.evaluate_cached(queue, Query::Dctcp { k, g }, cost, |reviewer| {
                reviewer.dctcp.check(queue, k, g)
            });
            let Some(result) = result else {
                return verdict.diagnostics.push(over_budget(&location));
            };
            verdict.merge(result, |key| match key {
                "sender.g" => locate(key, sender_profile, &rule.location),
                _ => location.clone(),
            });
        }
    }

    fn check_qcn(
        &mut self,
        queue: PortQueue,
        point: CongestionPoint,
        (class, profile): (&Class, &Profile),
        verdict: &mut Verdict,
    ) {
        let serialized = serde_json::to_string(profile).expect("a profile serializes");
        let result = self.evaluate_cached(queue, Query::Qcn(serialized), qcn::COST, |reviewer| {
            qcn::check(&reviewer.conditions, queue, point, profile)
        });
        match result {
            Some(result) => verdict.merge(result, |key| locate(key, profile, &class.rule)),
            None => verdict.diagnostics.push(over_budget(&class.rule)),
        }
    }

    fn check_delay_based(&mut self, queue: PortQueue) -> (String, Verdict) {
        let (mut name, mut verdict) = (None, Verdict::default());
        for at in 0..self.senders.len() {
            let (Sender::Fast { gamma, alpha }, rule, profile) = self.senders[at] else { continue };
            let result =
                self.evaluate_cached(queue, Query::Fast { gamma, alpha }, fast::COST, |reviewer| {
                    fast::check(&reviewer.conditions, queue, gamma, alpha)
                });
            let Some(result) = result else {
                verdict.diagnostics.push(over_budget(&rule.location));
                name.get_or_insert(&rule.profile);
                break;
            };
            let before = verdict.outlooks.first().copied();
            verdict.merge(result, |key| locate(key, profile, &rule.location));
            if name.is_none() || verdict.outlooks.first() != before.as_ref() {
                name = Some(&rule.profile);
            }
        }
        (name.cloned().unwrap_or_default(), verdict)
    }

    /// Returns the cached verdict, or computes it. Returns `None` if it is not cached and the
    /// budget is used up.
    fn evaluate_cached(
        &mut self,
        queue: PortQueue,
        query: Query,
        cost: f64,
        work: impl FnOnce(&mut Self) -> KeyedVerdict,
    ) -> Option<KeyedVerdict> {
        let key = (queue, query);
        if !self.cache.contains_key(&key) {
            if self.cost > MAX_COST {
                return None;
            }
            self.cost += cost;
            let result = work(self);
            return Some(self.cache.entry(key).or_insert(result).clone());
        }
        self.cache.get(&key).cloned()
    }
}

fn over_budget(location: &SourceLocation) -> (SourceLocation, Diagnostic) {
    let effect = "nothing was analyzed, since the policy has too many distinct settings".into();
    let fix = "let ports share profiles and buffer sizes, or check the fabric in parts".into();
    (SourceLocation { line: 0, column: 0, ..location.clone() }, Diagnostic::Warning { effect, fix })
}

/// Returns where `key` is written in the policy. An omitted key is located at its parent.
fn locate(key: &str, profile: &Profile, rule: &SourceLocation) -> SourceLocation {
    let qeq = profile.mechanisms.qcn.as_ref().map(|qcn| &qcn.qeq.location);
    let found = match key.split_once('.').map_or(key, |(part, _)| part) {
        "ecn" => profile.mechanisms.ecn.as_ref().map(|ecn| &ecn.min.location),
        "qcn" => qeq,
        part => profile.location(key).or(profile.location(part)).or(qeq),
    };
    found.unwrap_or(rule).clone()
}
