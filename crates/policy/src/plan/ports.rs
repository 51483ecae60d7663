//! Each port's classes, with thresholds in packets.

use std::collections::{BTreeMap, HashSet};

use quench_congestion::qcn::{Constants, PointId};
use quench_congestion::units::{Fraction, Packets, Rate, Time};
use serde::Serialize;

use super::selection::{Binding, Effort};
use super::site::Site;
use super::{Mechanisms, SwitchPlan, mechanisms};
use crate::fabric::{Port, Switch};
use crate::policy::{DscpSet, Measured, Rule};
use crate::problem::Findings;
use crate::tofino::{Cells, limits};
use crate::{Fabric, Place, Problem};

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PortPlan {
    pub id: u16,
    pub rate: Option<Rate>,
    pub buffer: Packets,
    /// The delay around the control loop of its flows.
    #[serde(skip)]
    pub loop_delay: Time,
    /// In the order of their rules. Traffic in no class meets plain tail drop.
    pub classes: Vec<Class>,
}

/// The traffic of one port that one rule wins.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Class {
    /// 0 for a rule without `dscp`, which also gets frames that are not IP.
    /// Otherwise one more than the lowest DSCP, so that it outlasts changes to other rules.
    pub id: u8,
    #[serde(skip_serializing_if = "DscpSet::is_all")]
    pub dscp: DscpSet,
    pub profile: String,
    #[serde(skip)]
    pub rule: Place,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ecn: Option<Marking>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qcn: Option<CongestionPoint>,
    /// How a host that obeys reacts to the notifications of `qcn`.
    #[serde(skip)]
    pub reaction: Option<Box<Constants>>,
    /// It is `None` if it would be empty.
    #[serde(flatten)]
    pub mechanisms: Option<Box<Mechanisms>>,
    /// On a Tofino, the thresholds as the chip gets them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cells: Option<Box<Thresholds>>,
}

impl Class {
    pub fn mechanisms(&self) -> Mechanisms {
        self.mechanisms.as_deref().copied().unwrap_or_default()
    }

    pub fn marks(&self) -> bool {
        self.ecn.is_some() || self.mechanisms().rem.is_some()
    }

    /// Whether its traffic meets more than tail drop.
    pub fn is_active(&self) -> bool {
        self.ecn.is_some() || self.qcn.is_some() || self.mechanisms.is_some()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Thresholds {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<Cells>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<Cells>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qeq: Option<Cells>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Marking {
    pub min: Packets,
    pub max: Packets,
    pub probability: Fraction,
    pub at: Measured,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CongestionPoint {
    pub id: PointId,
    pub qeq: Packets,
    pub w: Fraction,
    /// The probability of sampling. If `adaptive`, it is that at a feedback of 0.
    pub sampling: Fraction,
    pub adaptive: bool,
    pub at: Measured,
}

/// The DSCPs of one port that later rules have taken.
#[derive(Clone, Copy, Default)]
struct Taken {
    surely: u64,
    /// By a vague rule. What does not fit there may never apply.
    perhaps: u64,
}

pub fn resolve(
    bindings: &[Binding<'_>],
    fabric: &Fabric,
    effort: &mut Effort,
    problems: &mut Findings,
) -> Result<Vec<SwitchPlan>, Problem> {
    let unplanned = |switch| without_classes(switch, fabric.loop_delay());
    let mut switches: Vec<_> = fabric.switches.iter().map(unplanned).collect();
    let mut taken: Vec<_> =
        switches.iter().map(|s| vec![Taken::default(); s.ports.len()]).collect();
    let mut by_selection = vec![Taken::default(); bindings.len()];
    // One wrong value is one problem, however many ports it fails on.
    let mut misfits = BTreeMap::new();
    let mut note = |problem: Problem| _ = misfits.entry(problem.place.clone()).or_insert(problem);

    for Binding { rule, profile, selection, .. } in bindings.iter().rev() {
        if by_selection[selection.id].take(rule) == 0 {
            continue;
        }
        effort.spend(selection.ports().len(), rule)?;
        for (switch, port) in selection.ports() {
            let taken = &mut taken[switch][port];
            let dscp = taken.take(rule);
            let Some(profile) = profile.filter(|_| dscp != 0 && !rule.vague) else { continue };
            let site = Site::new(fabric, switch, port);
            if dscp & !taken.perhaps != 0 {
                site.misfits(rule, profile).into_iter().for_each(&mut note);
            }
            let classes = &mut switches[switch].ports[port].classes;
            classes.reserve_exact(1);
            classes.insert(0, site.class(rule, profile, DscpSet(dscp)));
        }
    }

    for (plan, switch) in switches.iter().zip(&fabric.switches) {
        let check = match switch.target.chip() {
            Some(_) => limits::classes,
            None => mechanisms::conflict,
        };
        plan.ports.iter().filter_map(|port| check(port, &plan.name)).for_each(&mut note);
    }

    // However the vague rules are mended, a value that fits none of a rule's ports is wrong.
    if bindings.iter().any(|binding| binding.rule.vague) {
        let mut seen = HashSet::new();
        for binding in bindings.iter().filter(|b| seen.insert((b.selection.id, &b.rule.profile))) {
            misfits_everywhere(binding, fabric, effort)?.into_iter().for_each(&mut note);
        }
    }
    misfits.into_values().for_each(|problem| problems.push(problem));
    Ok(switches)
}

impl Taken {
    /// Takes the rule's DSCPs, and returns those that were still free.
    fn take(&mut self, rule: &Rule) -> u64 {
        let taken = if rule.vague { &mut self.perhaps } else { &mut self.surely };
        let free = rule.dscp.0 & !*taken;
        *taken |= free;
        free
    }
}

fn without_classes(switch: &Switch, loop_delay: Time) -> SwitchPlan {
    let port = |port: &Port| PortPlan {
        id: port.id,
        rate: port.rate,
        buffer: port.buffer,
        loop_delay,
        classes: Vec::new(),
    };
    SwitchPlan { name: switch.name.clone(), ports: switch.ports.iter().map(port).collect() }
}

/// The problems that a rule's profile has on every one of its ports that has a queue.
fn misfits_everywhere(
    Binding { rule, profile, selection, .. }: &Binding<'_>,
    fabric: &Fabric,
    effort: &mut Effort,
) -> Result<Vec<Problem>, Problem> {
    let Some(profile) = profile else { return Ok(Vec::new()) };
    effort.spend(selection.ports().len(), rule)?;
    let sites = selection.ports().map(|(switch, port)| Site::new(fabric, switch, port));
    let mut each = sites.filter(Site::has_queue).map(|site| site.misfits(rule, profile));
    let mut common = each.next().unwrap_or_default();
    while !common.is_empty()
        && let Some(here) = each.next()
    {
        common.retain(|problem| here.iter().any(|other| other.place == problem.place));
    }
    Ok(common)
}
