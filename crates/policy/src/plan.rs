//! A policy resolved against a fabric: the settings of every port and every host.

mod buffers;
mod class;
mod finding;
mod hosts;
mod incast;
mod lossless;
mod nics;
mod ports;
mod queues;
mod selection;
mod warnings;

use std::collections::BTreeSet;

pub use finding::{Finding, Findings, Scope, Subject};
pub use hosts::{HostPlan, Points, ReactionPlan};
pub use ports::{Class, PortPlan};
use quench_congestion::reaction::Notifier;
use quench_fabric::{Fabric, Switch};
use quench_mechanisms::{ClassContext, Settings};
use quench_units::buffer::BufferSettings;
use quench_units::{Bytes, Time};
use quench_yaml::document::{self, Item};
use quench_yaml::{Problem, ProblemSet, Problems, Source, SourceLocation};
pub use queues::NOTIFICATION_QUEUE;
use selection::VisitBudget;
use serde::Serialize;

use crate::{DerivedConstants, Policy};

#[derive(Debug, Clone, Serialize)]
pub struct Plan {
    /// The delay around the control loop, from which defaults were derived.
    pub rtt: Time,
    pub packet_size: Bytes,
    /// The switches, their ports and the hosts are all in the fabric's order.
    pub switches: Vec<SwitchPlan>,
    pub hosts: Vec<HostPlan>,
    /// For each notification, a host uses the last of these that matches.
    pub reactions: Vec<ReactionPlan>,
}

#[derive(Debug, Clone, Serialize)]
pub struct SwitchPlan {
    pub name: String,
    pub ports: Vec<PortPlan>,
    /// The kinds of notification that some host reacts to, and that may so cross this switch.
    #[serde(skip)]
    pub notifiers: Vec<Notifier>,
    /// This is `None` for a switch that has neither a shared buffer nor a lossless queue.
    #[serde(skip)]
    pub buffers: Option<Box<BufferSettings>>,
    /// Where a host is given the sender `hpcc`, whose packets every port must then stamp.
    #[serde(skip)]
    pub hpcc: Option<SourceLocation>,
    /// The values of the policy that the switch cannot hold, each with what it gets instead.
    #[serde(skip)]
    pub roundings: BTreeSet<String>,
}

impl SwitchPlan {
    /// Gives the classes of all of the switch's ports.
    pub fn classes(&self) -> impl Iterator<Item = &Class> {
        self.ports.iter().flat_map(|port| &port.classes)
    }

    /// Whether any class is outside queue 0.
    pub fn has_several_queues(&self) -> bool {
        self.ports.iter().any(PortPlan::has_several_queues)
    }
}

/// A key of a profile whose value a target cannot hold, and a sentence on what it holds instead.
pub struct Rounding {
    pub key: &'static str,
    pub description: String,
}

/// The checks that depend on a switch's target. A plan names no target, but the planner runs these
/// as it goes, so that one pass reports every problem. The `targets` crate implements them.
pub trait TargetChecks {
    /// Whether the switch's ports have queues even when the fabric gives them no `rate`.
    fn queues_without_rate(&self, switch: &Switch) -> bool;
    /// Changes `settings` to the nearest that the target can hold.
    fn round(&self, switch: &Switch, settings: &mut Settings) -> Option<Rounding>;
    /// Finds what the target cannot do of one profile on one port.
    fn validate_class(&self, class: &ClassContext<'_>) -> Vec<Problem>;
    /// Finds what the target cannot do of one port's classes together.
    fn validate_classes(&self, switch: &Switch, port: &PortPlan) -> Option<Problem>;
    /// Finds what the target cannot do of the plan of a whole switch.
    fn validate_switch(&self, switch: &Switch, plan: &SwitchPlan) -> Vec<Problem>;
}

impl Plan {
    /// Parses a policy and resolves it for real hosts. The policy's own problems are reported
    /// together with those that it has on `fabric`. The `kept` constants stand in place of defaults.
    pub fn read(
        policy: &Source,
        kept: &DerivedConstants,
        fabric: &Fabric,
        targets: &dyn TargetChecks,
    ) -> Result<(Policy, Self), Problems> {
        document::read(policy, |root| {
            let mut policy = Policy::read(root, true, Some(fabric))?;
            policy.keep_derived(kept);
            for (key, name, location) in policy.simulator_only() {
                let cause = format!("Linux has no {key} `{name}`");
                root.record(location.problem(cause, "choose another, or use `quench sim`"));
            }
            let plan = Self::or_report(root, &policy, fabric, targets)?;
            plan.nic_problems(&policy).into_iter().for_each(|problem| root.record(problem));
            Some((policy, plan))
        })
    }

    /// Gives the constants that `policy` leaves out, as this plan of it has them.
    pub fn derived_constants(&self, policy: &Policy) -> DerivedConstants {
        let mut derived = DerivedConstants::default();
        for ReactionPlan { profile: name, rate, constants, .. } in &self.reactions {
            let profile = &policy.profiles[name];
            derived.add(
                (name, profile),
                (*rate, self.rtt),
                constants,
                profile.sampling(*rate, self.rtt),
            );
        }
        derived
    }

    /// Like [`new`](Self::new), but records the problems in `item`, from which `policy` was read.
    pub fn or_report(
        item: Item<'_>,
        policy: &Policy,
        fabric: &Fabric,
        targets: &dyn TargetChecks,
    ) -> Option<Self> {
        Self::new(policy, fabric, targets).map_err(|problems| item.record_all(problems)).ok()
    }

    pub fn new(
        policy: &Policy,
        fabric: &Fabric,
        targets: &dyn TargetChecks,
    ) -> Result<Self, Problems> {
        let mut problems = ProblemSet::default();
        let plan = Self::resolve(policy, fabric, targets, &mut problems);
        let plan = plan.map_err(|limit| problems.push(limit));
        problems.finish()?;
        Ok(plan.expect("a limit that was passed is a problem"))
    }

    /// Fails only if the policy passes the limit on port visits. All other problems are added to
    /// `problems`.
    fn resolve(
        policy: &Policy,
        fabric: &Fabric,
        targets: &dyn TargetChecks,
        problems: &mut ProblemSet,
    ) -> Result<Self, Problem> {
        let budget = &mut VisitBudget::default();
        let bindings = selection::bind(policy, fabric, budget, problems)?;
        let hosts = hosts::resolve(&bindings, fabric, problems);
        let mut switches = ports::resolve(&bindings, fabric, targets, budget, problems)?;
        let reactions = hosts::reactions(&bindings, fabric, &switches, budget)?;
        let mut notifiers = Vec::new();
        for notifier in reactions.iter().map(|it| it.constants.algorithm.spec().traits.notifier) {
            notifiers.extend((!notifiers.contains(&notifier)).then_some(notifier));
        }
        switches.iter_mut().for_each(|switch| switch.notifiers.clone_from(&notifiers));
        Ok(Self {
            rtt: fabric.loop_delay(),
            packet_size: fabric.packet_size,
            reactions,
            hosts,
            switches,
        })
    }
}
