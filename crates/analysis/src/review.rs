//! Checks a policy on a fabric against the models. `docs/guides/parameters.md` lists the checks.

pub(crate) mod conditions;
mod dctcp;
pub(crate) mod dctcp_model;
mod fast;
mod rate_loop;
mod reviewer;
mod verdict;

use std::collections::{BTreeMap, HashMap};

use quench_fabric::Fabric;
use quench_policy::plan::{Class, Finding, PortPlan, Scope, Subject};
use quench_policy::{DscpSet, Plan, Policy, Sender};
use quench_targets::PlanFindings;
use quench_units::{Packets, QueueId, Rate};
use quench_yaml::{Problem, Problems, SourceLocation, names};
use serde::Serialize;

pub use conditions::{Conditions, PortQueue};
use reviewer::Reviewer;
pub use verdict::{Corner, Prediction, Span};
use verdict::{Diagnostic, Verdict};

use crate::rate_loop::RateLoop;

/// The maximum number of findings in a review, and also of notes.
const MAX_DIAGNOSTICS: usize = 100;

/// What the models predict for a policy. Create it with [`new`](Self::new), and then show its
/// [`warnings`](Self::warnings) or reject the policy with [`deny_findings`](Self::deny_findings).
#[derive(Debug, Clone, Serialize)]
pub struct Review {
    pub conditions: Conditions,
    /// The distinct settings, in the order of their first ports.
    pub settings: Vec<Setting>,
    /// The problems that a model predicts, each with a value that works, and the unused profiles.
    pub findings: Vec<Problem>,
    /// The parts of the policy that no model describes, and what else is worth knowing.
    pub notes: Vec<String>,
    /// The parts that no model describes, and that no simulation has judged.
    #[serde(skip)]
    unjudged: Vec<Problem>,
    /// What is found without a model.
    #[serde(skip)]
    of_plan: PlanFindings,
    #[serde(skip)]
    unused_profiles: Vec<Problem>,
    /// Where each finding and each note holds, by its text in one line.
    #[serde(skip)]
    scopes: HashMap<String, Scope>,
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
    /// What the models expect at the flow counts that are worst for the setting.
    pub corners: Vec<Corner>,
    #[serde(skip)]
    pub is_lossless: bool,
    #[serde(skip)]
    pub counts_frames: bool,
    #[serde(skip)]
    pub rate_loop: Option<RateLoop>,
    /// The senders that the policy lets meet this setting.
    #[serde(skip)]
    pub senders: Vec<Sender>,
    /// Where the setting's rule is written.
    #[serde(skip)]
    location: SourceLocation,
    #[serde(skip)]
    queue: QueueId,
    #[serde(skip)]
    port_ids: Vec<(usize, u16)>,
    #[serde(skip)]
    diagnostics: Vec<(SourceLocation, Diagnostic)>,
}

impl Setting {
    pub fn findings(&self) -> usize {
        self.diagnostics.iter().filter(|(_, it)| it.is_warning()).count()
    }

    /// Lets a simulation have the last word. `fault` describes what went wrong in it, if anything did.
    fn overrule(&mut self, fault: Option<String>) {
        self.diagnostics.retain(|(_, it)| !matches!(it, Diagnostic::NotModeled(_)));
        let Some(effect) = fault else {
            for (_, diagnostic) in &mut self.diagnostics {
                if let Diagnostic::Warning { effect, .. } = diagnostic {
                    *diagnostic =
                        Diagnostic::Note(format!("the simulator does not confirm this: {effect}"));
                }
            }
            return;
        };
        let fixes = self.diagnostics.iter().filter_map(|(_, diagnostic)| match diagnostic {
            Diagnostic::Warning { fix, .. } => Some(fix.clone()),
            _ => None,
        });
        let fix = { fixes }.next().unwrap_or("run `quench tune`".into());
        self.diagnostics.push((self.location.clone(), Diagnostic::Warning { effect, fix }));
    }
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
        let mut review = Self::of_settings(Conditions::of(fabric), policy, plan, true);
        review.of_plan = quench_targets::findings(plan, fabric);
        review.unused_profiles = policy.unused_profiles().take(MAX_DIAGNOSTICS).collect();
        review.collect_diagnostics(plan);
        review
    }

    /// Solves only the fluid models, and for other flow counts or RTTs than the fabric states. The review
    /// has predictions, and no findings.
    pub fn predictions(conditions: Conditions, policy: &Policy, plan: &Plan) -> Self {
        Self::of_settings(conditions, policy, plan, false)
    }

    fn of_settings(
        conditions: Conditions,
        policy: &Policy,
        plan: &Plan,
        judges_starts: bool,
    ) -> Self {
        let mut reviewer = Reviewer::new(policy, conditions, judges_starts);
        let (groups, port_settings) = group(plan, reviewer.has_delay_based_senders());
        let mut settings = Vec::new();
        for Group { queue, class, ports } in groups {
            let (profile, Verdict { outlooks, corners, diagnostics }) =
                reviewer.check(queue, class);
            let PortQueue { rate, buffer, is_lossless, counts_frames } = queue;
            let rule =
                || policy.rules.iter().find(|rule| rule.profile == profile).map(|it| &it.location);
            let meets = |sender: &Sender| reviewer::needs_no_class(*sender) == class.is_none();
            settings.push(Setting {
                ports: describe_ports(plan, ports.clone()),
                rate,
                buffer,
                outlooks,
                corners,
                is_lossless,
                counts_frames,
                rate_loop: class.and_then(|class| reviewer.rate_loop(rate, class)),
                senders: reviewer.senders().filter(meets).take(MAX_DIAGNOSTICS).collect(),
                location: class.map(|class| &class.rule).or_else(rule).cloned().unwrap_or_default(),
                profile,
                queue: class.map(Class::queue_id).unwrap_or_default(),
                port_ids: ports,
                diagnostics,
            });
        }
        let (findings, notes, unjudged, of_plan, unused_profiles, scopes) = Default::default();
        let analyses = reviewer.analyses();
        Self {
            conditions,
            settings,
            findings,
            notes,
            unjudged,
            of_plan,
            unused_profiles,
            scopes,
            analyses,
            port_settings,
        }
    }

    /// Takes the verdicts of the simulator, each after its setting's index. A verdict is `None` if all
    /// of the setting's runs were good, and otherwise says what went wrong.
    pub fn overrule(
        &mut self,
        plan: &Plan,
        verdicts: impl IntoIterator<Item = (usize, Option<String>)>,
    ) {
        verdicts.into_iter().for_each(|(setting, fault)| self.settings[setting].overrule(fault));
        self.collect_diagnostics(plan);
    }

    /// Gives each diagnostic once, for all the ports that it holds on.
    fn collect_diagnostics(&mut self, plan: &Plan) {
        let mut all: BTreeMap<&(SourceLocation, Diagnostic), Scope> = BTreeMap::new();
        for setting in &self.settings {
            for diagnostic in &setting.diagnostics {
                let empty = Scope { subject: Subject::Marking(setting.queue), ports: Vec::new() };
                all.entry(diagnostic).or_insert(empty).ports.extend(&setting.port_ids);
            }
        }
        let (mut scopes, mut of_notes) = (HashMap::new(), Vec::new());
        let mut keep_scope = |Finding { problem, scope }: Finding| {
            scopes.insert(problem.in_one_line(), scope);
            problem
        };
        let [mut findings, notes] = [&self.of_plan.faults, &self.of_plan.notes].map(|all| {
            Vec::from_iter(all.iter().take(MAX_DIAGNOSTICS).cloned().map(&mut keep_scope))
        });
        let (mut notes, mut unjudged) =
            (Vec::from_iter(notes.iter().map(Problem::in_one_line)), Vec::new());
        for ((location, diagnostic), scope) in all {
            let on = |text| format!("on {}, {text}", describe_ports(plan, scope.ports.clone()));
            match diagnostic {
                Diagnostic::Warning { effect, fix } if findings.len() < MAX_DIAGNOSTICS => {
                    findings.push(keep_scope(Finding {
                        problem: location.problem(on(effect), fix),
                        scope,
                    }));
                }
                Diagnostic::NotModeled(why) if unjudged.len() < MAX_DIAGNOSTICS => {
                    unjudged.push(location.problem(on(why), "judge it with --simulate"));
                }
                Diagnostic::Note(text) if notes.len() < MAX_DIAGNOSTICS => {
                    notes.push(format!("{location}: {}", on(text)));
                    of_notes.extend(notes.last().cloned().zip(Some(scope)));
                }
                _ => {}
            }
        }
        findings.extend(self.unused_profiles.iter().cloned());
        findings.truncate(MAX_DIAGNOSTICS);
        notes.splice(0..0, unjudged.iter().map(Problem::in_one_line));
        notes.truncate(MAX_DIAGNOSTICS);
        (self.findings, self.notes, self.unjudged) = (findings, notes, unjudged);
        self.scopes = scopes.into_iter().chain(of_notes).collect();
    }

    /// Ends each finding and each note with what `citation` says of the place where it holds.
    pub fn cite(&mut self, mut citation: impl FnMut(&Scope) -> Option<String>) {
        let mut of = |line: &String| self.scopes.get(line).and_then(&mut citation);
        for finding in &mut self.findings {
            finding.fix.extend(of(&finding.in_one_line()).map(|text| format!("; {text}")));
        }
        for note in &mut self.notes {
            note.extend(of(note).map(|text| format!("; {text}")));
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.findings.iter().map(Problem::in_one_line)
    }

    /// Fails if the review has any finding, or any setting that nothing has judged.
    pub fn deny_findings(&self) -> Result<(), Problems> {
        Problems::of(self.findings.iter().chain(&self.unjudged).cloned())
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
                let is_lossless = class.is_some_and(Class::is_lossless);
                let queue = PortQueue {
                    rate,
                    buffer,
                    is_lossless,
                    counts_frames: port.depth_per_packet == 1,
                };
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
