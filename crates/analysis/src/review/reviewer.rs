//! Decides which models apply to a profile on a port, caches their results, and limits their total
//! work.

use std::collections::{HashMap, HashSet};

use quench_congestion::qcn::PointId;
use quench_mechanisms::ecn::Marking;
use quench_mechanisms::qcn::{CongestionPoint, Feedback};
use quench_policy::plan::Class;
use quench_policy::{Policy, Profile, Rule, Sender};
use quench_units::{Fraction, Packets, Rate};
use quench_yaml::SourceLocation;

use super::conditions::{Conditions, PortQueue};
use super::dctcp_model::DctcpEvaluator;
use super::verdict::{Diagnostic, KeyedVerdict, Verdict};
use super::{fast, rate_loop};
use crate::rate_loop::RateLoop;
use crate::transient::Signal;

/// The budget of one review, in the models' estimates of milliseconds.
const MAX_COST: f64 = 5000.0;

/// The parameters of one model evaluation, as a key for the cache.
#[derive(PartialEq, Eq, Hash)]
enum Query {
    Dctcp {
        ramp: (Packets, Packets, Fraction),
        g: Fraction,
    },
    /// The loop as text, without the congestion point's id.
    RateLoop(String),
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
    /// Whether to run the transient model and to search for fixes, which take most of the time.
    judges_starts: bool,
}

impl<'a> Reviewer<'a> {
    pub fn new(policy: &'a Policy, conditions: Conditions, judges_starts: bool) -> Self {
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
            judges_starts,
        }
    }

    pub fn analyses(&self) -> usize {
        self.cache.len()
    }

    pub fn has_delay_based_senders(&self) -> bool {
        self.senders.iter().any(|(sender, ..)| needs_no_class(*sender))
    }

    /// Gives each sender that the policy assigns.
    pub fn senders(&self) -> impl Iterator<Item = Sender> {
        self.senders.iter().map(|(sender, ..)| *sender)
    }

    /// Gives the loop of QCN or DCQCN that a class has on a port of `rate`.
    pub fn rate_loop(&self, rate: Rate, class: &Class) -> Option<RateLoop> {
        RateLoop::of(
            &self.policy.profiles[&class.profile],
            &class.mechanisms,
            rate,
            self.conditions.loop_delay,
        )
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
                "qcn.feedback" => continue,
                "ecn.weight" => Diagnostic::not_modeled("an averaged queue"),
                "rcp" => Diagnostic::NotModeled("only `quench analyze rcp` describes RCP".into()),
                _ => Diagnostic::NotModeled(format!("only `quench analyze aqm` describes `{key}`")),
            };
            verdict.diagnostics.push((location, diagnostic));
        }
        let is_plain = mechanisms.virtual_queue.is_none()
            && mechanisms.ecn.is_none_or(|ecn| ecn.weight.is_none());
        let rate_loop =
            self.rate_loop(queue.rate, class).filter(|it| is_plain || it.qeq().is_some());
        let is_dcqcn = rate_loop.is_some_and(|it| it.qeq().is_none());
        if let Some(marking) = mechanisms.ecn.filter(|_| is_plain && !is_dcqcn) {
            self.check_ecn(queue, marking, (class, profile), &mut verdict);
        }
        if let Some(rate_loop) = rate_loop {
            self.check_rate_loop(queue, rate_loop, (class, profile), &mut verdict);
        }
        let mut add = |diagnostic| verdict.diagnostics.push((class.rule.clone(), diagnostic));
        if mechanisms.marks() && mechanisms.qcn.is_some() {
            add(Diagnostic::not_modeled(
                "a flow that heeds both marks and notifications, so each is analyzed alone",
            ));
        }
        if self.partial_profiles.contains(&*class.profile) {
            add(Diagnostic::Note(
                "all flows are analyzed as if they came from the rule's `hosts`".into(),
            ));
        }
        (class.profile.clone(), verdict)
    }

    fn check_ecn(
        &mut self,
        queue: PortQueue,
        marking: Marking,
        (class, profile): (&Class, &Profile),
        verdict: &mut Verdict,
    ) {
        let location = locate("ecn.k", profile, &class.rule);
        if self.senders.iter().all(|(sender, ..)| sender.dctcp_gain().is_none()) {
            let diagnostic = Diagnostic::not_modeled("marks without a DCTCP sender");
            return verdict.diagnostics.push((location, diagnostic));
        }
        let ramp = (marking.min, marking.max, marking.probability);
        for at in 0..self.senders.len() {
            let (sender, rule, sender_profile) = self.senders[at];
            let Some(g) = sender.dctcp_gain() else { continue };
            let solutions = if marking.min == marking.max { 1.0 } else { 4.0 };
            let cost = solutions * self.dctcp.cost(queue.rate, marking.max, g);
            let result = self.evaluate_cached(queue, Query::Dctcp { ramp, g }, |reviewer| {
                (reviewer.dctcp.check(queue, marking, g), cost)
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

    fn check_rate_loop(
        &mut self,
        queue: PortQueue,
        mut current: RateLoop,
        (class, profile): (&Class, &Profile),
        verdict: &mut Verdict,
    ) {
        if let Signal::Qcn(point) = &mut current.signal {
            point.id = PointId(0);
        }
        let fair = self.with_fair_feedback(profile, current);
        let query = Query::RateLoop(format!("{current:?} {fair:?}"));
        let result =
            self.evaluate_cached(queue, query, |Self { conditions, judges_starts, .. }| {
                match judges_starts {
                    true => rate_loop::check(conditions, queue, current, fair),
                    false => (rate_loop::predict(conditions, current), 1.0),
                }
            });
        match result {
            Some(result) => verdict.merge(result, |key| locate(key, profile, &class.rule)),
            None => verdict.diagnostics.push(over_budget(&class.rule)),
        }
    }

    /// Gives the loop that `profile` would make with `feedback: fair`, if the switches have that.
    fn with_fair_feedback(&self, profile: &Profile, current: RateLoop) -> Option<RateLoop> {
        let (Signal::Qcn(point), true) = (current.signal, self.conditions.has_fair_feedback) else {
            return None;
        };
        let (profile, rate, delay) =
            (profile.with_fair_feedback()?, current.rate, self.conditions.loop_delay);
        let point = CongestionPoint {
            sampling: profile.sampling(rate, delay)?,
            feedback: Feedback::Fair,
            ..point
        };
        Some(RateLoop {
            rate,
            signal: Signal::Qcn(point),
            constants: profile.constants(rate, delay)?,
        })
    }

    fn check_delay_based(&mut self, queue: PortQueue) -> (String, Verdict) {
        let (mut name, mut verdict) = (None, Verdict::default());
        for at in 0..self.senders.len() {
            let (sender, rule, profile) = self.senders[at];
            if sender.is_for_roce() {
                let location = locate("sender", profile, &rule.location);
                verdict.diagnostics.push((location, Diagnostic::not_modeled(sender.spec().title)));
                name.get_or_insert(&rule.profile);
            }
            let Sender::Fast { gamma, alpha } = sender else { continue };
            let result = self.evaluate_cached(queue, Query::Fast { gamma, alpha }, |reviewer| {
                (fast::check(&reviewer.conditions, queue, gamma, alpha), fast::COST)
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
    /// budget is used up. `work` also returns its cost.
    fn evaluate_cached(
        &mut self,
        queue: PortQueue,
        query: Query,
        work: impl FnOnce(&mut Self) -> (KeyedVerdict, f64),
    ) -> Option<KeyedVerdict> {
        let key = (queue, query);
        if !self.cache.contains_key(&key) {
            if self.cost > MAX_COST {
                return None;
            }
            let (result, cost) = work(self);
            self.cost += cost;
            return Some(self.cache.entry(key).or_insert(result).clone());
        }
        self.cache.get(&key).cloned()
    }
}

/// Whether the sender reacts to delay or to telemetry, and so works on a port that has no class.
pub fn needs_no_class(sender: Sender) -> bool {
    matches!(sender, Sender::Fast { .. }) || sender.is_for_roce()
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
