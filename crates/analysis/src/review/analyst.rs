//! Which models describe a profile on a port, and the limit on their work.

use std::collections::{HashMap, HashSet};

use quench_congestion::qcn::Algorithm;
use quench_mechanisms::ecn::Marking;
use quench_mechanisms::qcn::CongestionPoint;
use quench_policy::plan::Class;
use quench_policy::{Policy, Profile, Rule, Sender};
use quench_units::{Fraction, Packets};
use quench_yaml::SourceLocation;

use super::conditions::{Conditions, Queue};
use super::verdict::{Keyed, Remark, Verdict};
use super::{dctcp, fast, qcn};

/// In the units of each model's `effort`, of which one takes about a millisecond.
const MAX_EFFORT: f64 = 5000.0;

/// A question to a model.
#[derive(PartialEq, Eq, Hash)]
enum Question {
    Dctcp {
        k: Packets,
        g: Fraction,
    },
    /// The profile as it serializes, which is the same for profiles that mean the same.
    Qcn(String),
    Fast {
        gamma: Fraction,
        alpha: Packets,
    },
}

/// A sender, with the first rule that gives it to hosts.
type Given<'a> = (Sender, &'a Rule, &'a Profile);

pub struct Analyst<'a> {
    policy: &'a Policy,
    conditions: Conditions,
    senders: Vec<Given<'a>>,
    /// The profiles whose rule selects hosts.
    partial: HashSet<&'a str>,
    dctcp: dctcp::Model,
    answers: HashMap<(Queue, Question), Keyed>,
    effort: f64,
}

impl<'a> Analyst<'a> {
    pub fn new(policy: &'a Policy, conditions: Conditions) -> Self {
        let mut seen = HashSet::new();
        let given = policy.bindings().filter_map(|(rule, all)| Some((all.sender?, rule, all)));
        let partial = policy.rules.iter().filter(|rule| rule.hosts.is_some());
        Self {
            policy,
            conditions,
            senders: given.filter(|(sender, ..)| seen.insert(*sender)).collect(),
            partial: partial.map(|rule| &*rule.profile).collect(),
            dctcp: dctcp::Model::new(conditions),
            answers: HashMap::new(),
            effort: 0.0,
        }
    }

    pub fn analyses(&self) -> usize {
        self.answers.len()
    }

    pub fn has_delay_based_senders(&self) -> bool {
        self.senders.iter().any(|(sender, ..)| matches!(sender, Sender::Fast { .. }))
    }

    /// The verdict on a class, or without one on the delay-based senders, and the profile it is of.
    pub fn judge(&mut self, queue: Queue, class: Option<&Class>) -> (String, Verdict) {
        let Some(class) = class else { return self.delay_based(queue) };
        let (profile, mut verdict) = (&self.policy.profiles[&class.profile], Verdict::default());
        let mechanisms = class.mechanisms;
        for key in mechanisms.controls().filter(|it| it.uses_bit.is_some()).map(|it| it.key) {
            let location = profile.location(key).unwrap_or(&class.rule).clone();
            let remark = match key {
                "ecn.weight" => Remark::outside("an averaged queue"),
                "rcp" => Remark::Outside("only `quench analyze rcp` describes RCP".into()),
                _ => Remark::Outside(format!("only `quench analyze aqm` describes `{key}`")),
            };
            verdict.remarks.push((location, remark));
        }
        let is_plain = mechanisms.virtual_queue.is_none()
            && mechanisms.ecn.is_none_or(|ecn| ecn.weight.is_none());
        if let Some(marking) = class.mechanisms.ecn.filter(|_| is_plain) {
            self.marked(queue, marking, (class, profile), &mut verdict);
        }
        if let Some(point) = class.mechanisms.qcn {
            self.notified(queue, point, (class, profile), &mut verdict);
        }
        let mut outside = |what| verdict.remarks.push((class.rule.clone(), Remark::outside(what)));
        if class.mechanisms.marks() && class.mechanisms.qcn.is_some() {
            outside("a flow that heeds both marks and notifications, so each is analyzed alone");
        }
        if self.partial.contains(&*class.profile) {
            outside("a port shared with hosts that react otherwise, so all count as in `hosts`");
        }
        (class.profile.clone(), verdict)
    }

    fn marked(
        &mut self,
        queue: Queue,
        Marking { min: k, max, .. }: Marking,
        (class, profile): (&Class, &Profile),
        verdict: &mut Verdict,
    ) {
        let location = locate("ecn.k", profile, &class.rule);
        let is_heeded = self.senders.iter().any(|(sender, ..)| sender.gain().is_some());
        let outside = if profile.reaction.is_some_and(|r| r.algorithm == Algorithm::Dcqcn) {
            Some("DCQCN")
        } else if !is_heeded {
            Some("marks without a DCTCP sender")
        } else {
            (k != max).then_some("DCTCP under a ramp")
        };
        if let Some(what) = outside {
            return verdict.remarks.push((location, Remark::outside(what)));
        }
        for at in 0..self.senders.len() {
            let (sender, rule, giver) = self.senders[at];
            let Some(g) = sender.gain() else { continue };
            let effort = self.dctcp.effort(queue.rate, k, g);
            let answer = self.ask(queue, Question::Dctcp { k, g }, effort, |analyst| {
                analyst.dctcp.judge(queue, k, g)
            });
            let Some(answer) = answer else { return verdict.remarks.push(unanalyzed(&location)) };
            verdict.absorb(answer, |key| match key {
                "sender.g" => locate(key, giver, &rule.location),
                _ => location.clone(),
            });
        }
    }

    fn notified(
        &mut self,
        queue: Queue,
        point: CongestionPoint,
        (class, profile): (&Class, &Profile),
        verdict: &mut Verdict,
    ) {
        let meaning = serde_json::to_string(profile).expect("a profile serializes");
        let answer = self.ask(queue, Question::Qcn(meaning), qcn::EFFORT, |analyst| {
            qcn::judge(&analyst.conditions, queue, point, profile)
        });
        match answer {
            Some(answer) => verdict.absorb(answer, |key| locate(key, profile, &class.rule)),
            None => verdict.remarks.push(unanalyzed(&class.rule)),
        }
    }

    fn delay_based(&mut self, queue: Queue) -> (String, Verdict) {
        let (mut name, mut verdict) = (None, Verdict::default());
        for at in 0..self.senders.len() {
            let (Sender::Fast { gamma, alpha }, rule, profile) = self.senders[at] else { continue };
            let answer =
                self.ask(queue, Question::Fast { gamma, alpha }, fast::EFFORT, |analyst| {
                    fast::judge(&analyst.conditions, queue, gamma, alpha)
                });
            let Some(answer) = answer else {
                verdict.remarks.push(unanalyzed(&rule.location));
                name.get_or_insert(&rule.profile);
                break;
            };
            let before = verdict.outlooks.first().copied();
            verdict.absorb(answer, |key| locate(key, profile, &rule.location));
            if name.is_none() || verdict.outlooks.first() != before.as_ref() {
                name = Some(&rule.profile);
            }
        }
        (name.cloned().unwrap_or_default(), verdict)
    }

    /// None once the limit is reached, unless the answer is known.
    fn ask(
        &mut self,
        queue: Queue,
        question: Question,
        effort: f64,
        work: impl FnOnce(&mut Self) -> Keyed,
    ) -> Option<Keyed> {
        let key = (queue, question);
        if !self.answers.contains_key(&key) {
            if self.effort > MAX_EFFORT {
                return None;
            }
            self.effort += effort;
            let answer = work(self);
            return Some(self.answers.entry(key).or_insert(answer).clone());
        }
        self.answers.get(&key).cloned()
    }
}

fn unanalyzed(location: &SourceLocation) -> (SourceLocation, Remark) {
    let effect = "nothing was analyzed, since the policy has too many distinct settings".into();
    let fix = "let ports share profiles and buffer sizes, or check the fabric in parts".into();
    (SourceLocation { line: 0, column: 0, ..location.clone() }, Remark::Fault { effect, fix })
}

/// Where `key` is written. One that is left to its default stands at what holds it.
fn locate(key: &str, profile: &Profile, rule: &SourceLocation) -> SourceLocation {
    let qeq = profile.mechanisms.qcn.as_ref().map(|qcn| &qcn.qeq.location);
    let found = match key.split_once('.').map_or(key, |(part, _)| part) {
        "ecn" => profile.mechanisms.ecn.as_ref().map(|ecn| &ecn.min.location),
        "qcn" => qeq,
        part => profile.location(key).or(profile.location(part)).or(qeq),
    };
    found.unwrap_or(rule).clone()
}
