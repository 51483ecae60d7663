//! Checks a policy on a fabric against the models. `docs/guides/parameters.md` lists the checks.

pub(crate) mod conditions;
mod dctcp;
pub(crate) mod dctcp_model;
mod fast;
mod qcn;
pub(crate) mod qcn_loop;
mod reviewer;
mod verdict;

use std::collections::{BTreeMap, HashMap};

use quench_fabric::Fabric;
use quench_policy::plan::{Class, PortPlan};
use quench_policy::{DscpSet, Plan, Policy};
use quench_units::{Packets, Rate};
use quench_yaml::{Problem, Problems, SourceLocation, names};
use serde::Serialize;

pub use conditions::Conditions;
use conditions::PortQueue;
use reviewer::Reviewer;
use verdict::{Diagnostic, Verdict};
pub use verdict::{Prediction, Span};

/// The maximum number of findings in a review, and also of notes.
const MAX_DIAGNOSTICS: usize = 100;

/// What the models predict for a policy. Create it with [`new`](Self::new), and then show its
/// [`warnings`](Self::warnings) or reject the policy with [`deny_findings`](Self::strictly).
#[derive(Debug, Clone, Serialize)]
pub struct Review {
    pub conditions: Conditions,
    /// The distinct settings, in the order of their first ports.
    pub settings: Vec<Setting>,
    /// The problems that a model predicts, each with a value that works, and the unused profiles.
    pub findings: Vec<Problem>,
    /// The parts of the policy that no model describes.
    pub notes: Vec<String>,
    /// The number of model evaluations that the review took.
    #[serde(skip)]
    pub analyses: usize,
    /// For each switch, the setting of each port and traffic class.
    #[serde(skip)]
    port_settings: Vec<Vec<PortSetting>>,
}

/// One profile on all the ports that have the same rate and buffer.
#[derive(Debug, Clone, Serialize)]
pub struct Setting {
    /// A description of the ports, such as `s1 ports 1-2`.
    pub ports: String,
    pub profile: String,
    pub rate: Rate,
    pub buffer: Packets,
    /// One prediction from each model that describes the setting.
    pub outlooks: Vec<Prediction>,
}

#[derive(Debug, Clone, Copy)]
struct PortSetting {
    port: u16,
    dscp: DscpSet,
    setting: usize,
}

/// The ports of one setting, as pairs of switch index and port. `class` is `None` for the
/// delay-based senders, which need no class on the switch.
struct Group<'a> {
    queue: PortQueue,
    class: Option<&'a Class>,
    ports: Vec<(usize, u16)>,
}

impl Review {
    pub fn new(policy: &Policy, fabric: &Fabric, plan: &Plan) -> Self {
        let mut review = Self::with_conditions(Conditions::of(fabric), policy, plan);
        review
            .findings
            .splice(0..0, plan.buffer_findings(fabric).into_iter().take(MAX_DIAGNOSTICS));
        review
    }

    /// Like [`new`](Self::new), for other flow counts or RTTs than the fabric states.
    pub fn with_conditions(conditions: Conditions, policy: &Policy, plan: &Plan) -> Self {
        let mut reviewer = Reviewer::new(policy, conditions);
        let (groups, port_settings) = group(plan, reviewer.has_delay_based_senders());
        let mut diagnostics: BTreeMap<(SourceLocation, Diagnostic), Vec<(usize, u16)>> =
            BTreeMap::new();
        let mut settings = Vec::new();
        for Group { queue, class, ports } in groups {
            let (profile, Verdict { outlooks, diagnostics: made }) = reviewer.check(queue, class);
            for diagnostic in made {
                diagnostics.entry(diagnostic).or_default().extend(&ports);
            }
            let PortQueue { rate, buffer } = queue;
            settings.push(Setting {
                ports: describe_ports(plan, ports),
                profile,
                rate,
                buffer,
                outlooks,
            });
        }

        let (mut findings, mut notes) = (Vec::new(), Vec::new());
        for ((location, diagnostic), ports) in diagnostics {
            let on = |text| format!("on {}, {text}", describe_ports(plan, ports));
            match diagnostic {
                Diagnostic::Warning { effect, fix } if findings.len() < MAX_DIAGNOSTICS => {
                    findings.push(location.problem(on(effect), fix));
                }
                Diagnostic::NotModeled(why) if notes.len() < MAX_DIAGNOSTICS => {
                    notes.push(location.problem(on(why), "try it with `quench sim`").in_one_line());
                }
                _ => {}
            }
        }
        findings.extend(policy.unused_profiles().take(MAX_DIAGNOSTICS - findings.len()));
        Self { conditions, settings, findings, notes, analyses: reviewer.analyses(), port_settings }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.findings.iter().map(Problem::in_one_line)
    }

    /// Fails if the review has any finding.
    pub fn deny_findings(&self) -> Result<(), Problems> {
        Problems::of(self.findings.iter().cloned())
    }

    /// Lists each port and traffic class of the switch at this index, with its setting.
    pub fn on_switch(&self, switch: usize) -> impl Iterator<Item = (u16, DscpSet, &Setting)> {
        self.port_settings[switch]
            .iter()
            .map(|one| (one.port, one.dscp, &self.settings[one.setting]))
    }
}

fn group(plan: &Plan, is_delay_based: bool) -> (Vec<Group<'_>>, Vec<Vec<PortSetting>>) {
    let (mut groups, mut known) = (Vec::new(), HashMap::new());
    let mut port_settings = vec![Vec::new(); plan.switches.len()];
    for (switch, port_settings) in port_settings.iter_mut().enumerate() {
        for port @ PortPlan { id, rate, classes, .. } in &plan.switches[switch].ports {
            let Some(rate) = *rate else { continue };
            let active = classes.iter().filter(|class| class.is_active());
            for class in active.map(Some).chain(is_delay_based.then_some(None)) {
                let buffer = class.map_or(port.lossy_buffer, |class| port.capacity(class));
                let queue = PortQueue { rate, buffer };
                let key = (queue, class.map(|class| &class.profile));
                let setting = *known.entry(key).or_insert_with(|| {
                    groups.push(Group { queue, class, ports: Vec::new() });
                    groups.len() - 1
                });
                groups[setting].ports.push((switch, *id));
                let dscp = class.map_or(DscpSet::ALL, |class| class.dscp);
                port_settings.push(PortSetting { port: *id, dscp, setting });
            }
        }
    }
    (groups, port_settings)
}

fn describe_ports(plan: &Plan, mut ports: Vec<(usize, u16)>) -> String {
    ports.sort_unstable();
    ports.dedup();
    names::ports_of_switches(ports.chunk_by(|a, b| a.0 == b.0).map(|run| {
        (&plan.switches[run[0].0].name, run.iter().map(|(_, port)| u32::from(*port)).collect())
    }))
}
