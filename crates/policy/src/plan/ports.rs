//! Divides each port's traffic into classes, one for each rule that applies there.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use quench_congestion::reaction::Constants;
use quench_fabric::{Fabric, Port, Switch};
use quench_mechanisms::Settings;
use quench_units::{Bytes, Packets, Rate, Time};
use quench_yaml::{Problem, ProblemSet, SourceLocation};
use serde::Serialize;

use super::class::ProfileOnPort;
use super::selection::{Binding, VisitBudget};
use super::{SwitchPlan, TargetChecks, buffers, hosts, queues};
use crate::{DscpSet, Queue, Rule};

#[derive(Debug, Clone, Serialize)]
pub struct PortPlan {
    pub id: u16,
    pub rate: Option<Rate>,
    pub buffer: Packets,
    /// The most that a lossy queue can hold, which a shared buffer's dynamic threshold may put below
    /// `buffer`.
    #[serde(skip)]
    pub lossy_buffer: Packets,
    /// What a lossless queue holds when all the other ports have paused their peers for it.
    #[serde(skip)]
    pub lossless_buffer: Packets,
    /// How much a full packet adds to the depth that P4 sees.
    #[serde(skip)]
    pub depth_per_packet: u64,
    /// The headroom of each lossless priority, if the switch has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headroom: Option<Bytes>,
    /// The delay around the control loop of the port's flows.
    #[serde(skip)]
    pub loop_delay: Time,
    /// The classes, in the order of their rules. Traffic that is in no class gets plain tail drop.
    pub classes: Vec<Class>,
}

/// The traffic of one port to which one rule applies.
#[derive(Debug, Clone, Serialize)]
pub struct Class {
    /// The id is 0 for a rule without `dscp`, whose class also gets frames that are not IP.
    /// Otherwise it is one more than the lowest DSCP, so that it stays the same when other rules
    /// change.
    pub id: u8,
    #[serde(skip_serializing_if = "DscpSet::is_all")]
    pub dscp: DscpSet,
    pub profile: String,
    #[serde(skip)]
    pub rule: SourceLocation,
    /// This is `None` if the profile names no queue. The class is then in queue 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<Queue>,
    /// Ports with equal settings share one copy, because a large fabric has millions of classes.
    #[serde(flatten, serialize_with = "Settings::serialize")]
    pub mechanisms: Arc<Settings>,
    /// How a responsive host reacts to this class's QCN notifications.
    #[serde(skip)]
    pub reaction: Option<Box<Constants>>,
}

impl Class {
    /// Whether the class gets more than tail drop.
    pub fn is_active(&self) -> bool {
        !self.mechanisms.is_empty()
    }
}

/// The DSCPs of one port that later rules have taken.
#[derive(Clone, Copy, Default)]
struct TakenDscps {
    definite: u64,
    /// The DSCPs of rules whose selectors could not be read. An earlier rule may never apply to
    /// these, so its problems there are not reported.
    possible: u64,
}

pub fn resolve(
    bindings: &[Binding<'_>],
    fabric: &Fabric,
    targets: &dyn TargetChecks,
    budget: &mut VisitBudget,
    problems: &mut ProblemSet,
) -> Result<Vec<SwitchPlan>, Problem> {
    let unplanned = |switch| without_classes(switch, fabric);
    let mut switches: Vec<_> = fabric.switches.iter().map(unplanned).collect();
    let mut taken: Vec<_> =
        switches.iter().map(|s| vec![TakenDscps::default(); s.ports.len()]).collect();
    let mut last_settings = Arc::default();
    let mut by_selection = vec![TakenDscps::default(); bindings.len()];
    // A wrong value is reported once, however many ports it fails on.
    let mut by_location = BTreeMap::new();
    let mut note =
        |problem: Problem| _ = by_location.entry(problem.location.clone()).or_insert(problem);

    for Binding { rule, profile, selection, .. } in bindings.iter().rev() {
        if by_selection[selection.id].take(rule) == 0 {
            continue;
        }
        budget.spend(selection.ports().len(), rule)?;
        for (switch, port) in selection.ports() {
            let taken = &mut taken[switch][port];
            let dscp = taken.take(rule);
            let Some(profile) = profile.filter(|_| dscp != 0 && !rule.has_invalid_selector) else {
                continue;
            };
            let mut applied = ProfileOnPort::new(rule, profile, fabric, (switch, port));
            switches[switch].roundings.extend(applied.round(targets));
            if dscp & !taken.possible != 0 {
                applied.validate(targets).into_iter().for_each(&mut note);
            }
            let classes = &mut switches[switch].ports[port].classes;
            classes.reserve_exact(1);
            classes.insert(0, applied.into_class(DscpSet(dscp), &mut last_settings));
        }
    }

    let (hpcc, delay) = (hosts::hpcc_location(bindings), fabric.assumed_delay());
    for (plan, switch) in switches.iter_mut().zip(&fabric.switches) {
        plan.hpcc = hpcc.cloned();
        let refused = targets.validate_switch(switch, plan);
        if refused.is_empty() {
            buffers::resolve(plan, switch, fabric.packet_size, delay).unwrap_or_else(&mut note);
        }
        refused.into_iter().for_each(&mut note);
        let validate = |port| {
            queues::conflict(switch, port).or_else(|| targets.validate_classes(switch, port))
        };
        plan.ports.iter().filter_map(validate).for_each(&mut note);
    }

    // A value that fits none of its rule's ports is wrong, however the invalid selectors are
    // corrected.
    if bindings.iter().any(|binding| binding.rule.has_invalid_selector) {
        let mut seen = HashSet::new();
        for binding in bindings.iter().filter(|b| seen.insert((b.selection.id, &b.rule.profile))) {
            problems_on_every_port(binding, fabric, targets, budget)?
                .into_iter()
                .for_each(&mut note);
        }
    }
    by_location.into_values().for_each(|problem| problems.push(problem));
    Ok(switches)
}

impl TakenDscps {
    /// Takes the rule's DSCPs, and returns those that were still free.
    fn take(&mut self, rule: &Rule) -> u64 {
        let taken = if rule.has_invalid_selector { &mut self.possible } else { &mut self.definite };
        let free = rule.dscp.0 & !*taken;
        *taken |= free;
        free
    }
}

fn without_classes(switch: &Switch, fabric: &Fabric) -> SwitchPlan {
    let port = |port: &Port| PortPlan {
        id: port.id,
        rate: port.rate,
        buffer: port.buffer,
        lossy_buffer: port.buffer,
        lossless_buffer: port.buffer,
        depth_per_packet: switch.depth_per_packet(fabric.packet_size),
        headroom: None,
        loop_delay: fabric.loop_delay(),
        classes: Vec::new(),
    };
    let ports = switch.ports.iter().map(port).collect();
    SwitchPlan {
        name: switch.name.clone(),
        ports,
        notifiers: Vec::new(),
        buffers: None,
        hpcc: None,
        roundings: BTreeSet::new(),
    }
}

/// Finds the problems that a rule's profile has on every one of its ports that has a queue.
fn problems_on_every_port(
    Binding { rule, profile, selection, .. }: &Binding<'_>,
    fabric: &Fabric,
    targets: &dyn TargetChecks,
    budget: &mut VisitBudget,
) -> Result<Vec<Problem>, Problem> {
    let Some(profile) = profile else { return Ok(Vec::new()) };
    budget.spend(selection.ports().len(), rule)?;
    let ports = selection.ports().map(|port| ProfileOnPort::new(rule, profile, fabric, port));
    let mut each = ports.filter(ProfileOnPort::has_rate).map(|port| port.validate(targets));
    let mut common = each.next().unwrap_or_default();
    while !common.is_empty()
        && let Some(here) = each.next()
    {
        common.retain(|problem| here.iter().any(|other| other.location == problem.location));
    }
    Ok(common)
}
