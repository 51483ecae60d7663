//! A policy on a fabric, judged by the models. `docs/guides/parameters.md` says what is checked.

mod analyst;
pub(crate) mod conditions;
pub(crate) mod dctcp;
mod fast;
pub(crate) mod qcn;
pub(crate) mod verdict;

use std::collections::{BTreeMap, HashMap};

use analyst::Analyst;
pub use conditions::Conditions;
use conditions::Queue;
use quench_fabric::Fabric;
use quench_policy::plan::{Class, PortPlan};
use quench_policy::{DscpSet, Plan, Policy};
use quench_units::{Packets, Rate};
use quench_yaml::{Problem, Problems, SourceLocation, names};
use serde::Serialize;
pub use verdict::{Outlook, Span};
use verdict::{Remark, Verdict};

/// A review shows no more findings than this, and no more notes.
const MAX_REMARKS: usize = 100;

#[derive(Debug, Clone, Serialize)]
pub struct Review {
    pub conditions: Conditions,
    /// In the order of their first ports.
    pub settings: Vec<Setting>,
    /// What a model says will go wrong, with a value that works, and each profile that is unused.
    pub findings: Vec<Problem>,
    /// What no model describes.
    pub notes: Vec<String>,
    /// How many times a model was asked.
    #[serde(skip)]
    pub analyses: usize,
    /// For each switch.
    #[serde(skip)]
    members: Vec<Vec<Member>>,
}

/// A profile on the ports of one rate and buffer.
#[derive(Debug, Clone, Serialize)]
pub struct Setting {
    /// In words.
    pub ports: String,
    pub profile: String,
    pub rate: Rate,
    pub buffer: Packets,
    /// One for each model that describes it.
    pub outlooks: Vec<Outlook>,
}

#[derive(Debug, Clone, Copy)]
struct Member {
    port: u16,
    dscp: DscpSet,
    setting: usize,
}

/// The ports of one setting, by the index of their switch. Delay-based senders need no class.
struct Group<'a> {
    queue: Queue,
    class: Option<&'a Class>,
    ports: Vec<(usize, u16)>,
}

impl Review {
    pub fn new(policy: &Policy, fabric: &Fabric, plan: &Plan) -> Self {
        Self::under(Conditions::of(fabric), policy, plan)
    }

    /// For other flows or round trips than those that the plan's fabric states.
    pub fn under(conditions: Conditions, policy: &Policy, plan: &Plan) -> Self {
        let mut analyst = Analyst::new(policy, conditions);
        let (groups, members) = group(plan, analyst.has_delay_based_senders());
        let mut remarks: BTreeMap<(SourceLocation, Remark), Vec<(usize, u16)>> = BTreeMap::new();
        let mut settings = Vec::new();
        for Group { queue, class, ports } in groups {
            let (profile, Verdict { outlooks, remarks: made }) = analyst.judge(queue, class);
            for remark in made {
                remarks.entry(remark).or_default().extend(&ports);
            }
            let Queue { rate, buffer } = queue;
            settings.push(Setting {
                ports: in_words(plan, ports),
                profile,
                rate,
                buffer,
                outlooks,
            });
        }

        let (mut findings, mut notes) = (Vec::new(), Vec::new());
        for ((location, remark), ports) in remarks {
            let on = |text| format!("on {}, {text}", in_words(plan, ports));
            match remark {
                Remark::Fault { effect, fix } if findings.len() < MAX_REMARKS => {
                    findings.push(location.problem(on(effect), fix));
                }
                Remark::Outside(why) if notes.len() < MAX_REMARKS => {
                    notes.push(location.problem(on(why), "try it in the lab").in_one_line());
                }
                _ => {}
            }
        }
        findings.extend(policy.unused_profiles().take(MAX_REMARKS - findings.len()));
        Self { conditions, settings, findings, notes, analyses: analyst.analyses(), members }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.findings.iter().map(Problem::in_one_line)
    }

    /// Refuses the policy if there is a finding.
    pub fn strictly(&self) -> Result<(), Problems> {
        Problems::of(self.findings.iter().cloned())
    }

    /// Each port of the switch with this index, with a class of its traffic and that one's setting.
    pub fn on_switch(&self, switch: usize) -> impl Iterator<Item = (u16, DscpSet, &Setting)> {
        self.members[switch].iter().map(|one| (one.port, one.dscp, &self.settings[one.setting]))
    }
}

fn group(plan: &Plan, is_delay_based: bool) -> (Vec<Group<'_>>, Vec<Vec<Member>>) {
    let (mut groups, mut known) = (Vec::new(), HashMap::new());
    let mut members = vec![Vec::new(); plan.switches.len()];
    for (switch, members) in members.iter_mut().enumerate() {
        for PortPlan { id, rate, buffer, classes, .. } in &plan.switches[switch].ports {
            let Some(queue) = rate.map(|rate| Queue { rate, buffer: *buffer }) else { continue };
            let active = classes.iter().filter(|class| class.is_active());
            for class in active.map(Some).chain(is_delay_based.then_some(None)) {
                let key = (queue, class.map(|class| &class.profile));
                let setting = *known.entry(key).or_insert_with(|| {
                    groups.push(Group { queue, class, ports: Vec::new() });
                    groups.len() - 1
                });
                groups[setting].ports.push((switch, *id));
                let dscp = class.map_or(DscpSet::ALL, |class| class.dscp);
                members.push(Member { port: *id, dscp, setting });
            }
        }
    }
    (groups, members)
}

fn in_words(plan: &Plan, mut ports: Vec<(usize, u16)>) -> String {
    ports.sort_unstable();
    ports.dedup();
    names::ports_of_switches(ports.chunk_by(|a, b| a.0 == b.0).map(|run| {
        (&plan.switches[run[0].0].name, run.iter().map(|(_, port)| u32::from(*port)).collect())
    }))
}
