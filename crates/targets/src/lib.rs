//! The kinds of switch: what each can do, and its translation of a plan into table entries.
//!
//! Each kind implements [`Capabilities`], and is one line in [`TARGETS`]. The functions here read a
//! fabric and resolve a policy with the checks of all those kinds.
//!
//! ```
//! use quench_yaml::Source;
//!
//! let fabric = quench_targets::read_fabric(&Source::new("fabric.yaml", "
//!     version: 1
//!     switches:
//!       - {name: s1, address: '127.0.0.1:9559', target: embedded,
//!          ports: [{id: 1, rate: 100 Mb/s, buffer: 200 pkt}]}"))?;
//! let (_policy, plan) = quench_targets::read_policy(&Source::new("policy.yaml", "
//!     version: 1
//!     profiles: {low-latency: {ecn: {k: 30 KB}, sender: {algorithm: dctcp}}}
//!     apply: [{profile: low-latency}]"), &fabric)?;
//!
//! let marking = plan.switches[0].ports[0].classes[0].mechanisms.ecn.unwrap();
//! assert_eq!(marking.min.to_string(), "20 pkt");
//! # Ok::<(), quench_yaml::Problems>(())
//! ```

pub mod entries;
mod routes;
pub mod sonic;
pub mod tofino;
pub mod v1model;

use std::collections::{BTreeMap, HashMap};

use entries::PipelineEntries;
use quench_congestion::hpcc;
use quench_fabric::{Fabric, Forwarding, Pipeline, Switch, Target, TargetKind};
use quench_mechanisms::{ClassContext, Settings};
use quench_policy::plan::{Finding, PortPlan, Rounding, SwitchPlan, TargetChecks};
use quench_policy::{DerivedConstants, Plan, Policy};
use quench_units::{Bytes, Packets, QueueId};
use quench_yaml::schema::Definitions;
use quench_yaml::{Problem, Problems, Source, names};

/// Every kind of switch that a fabric file can name.
pub const TARGETS: &[&dyn Capabilities] = &[
    &v1model::SoftwareSwitch::Embedded,
    &v1model::SoftwareSwitch::Bmv2,
    &tofino::Chip::Tofino1,
    &tofino::Chip::Tofino2,
    &sonic::Sonic,
];

/// What one kind of switch can do with a plan. [`TargetKind`] has its part of the fabric file.
pub trait Capabilities: TargetKind + Sync {
    /// Whether a port has a queue even when the fabric gives it no `rate`, as in hardware.
    fn queues_without_rate(&self) -> bool;

    /// Changes `settings` to the nearest that the target can hold.
    fn round(&self, _settings: &mut Settings) -> Option<Rounding> {
        None
    }

    /// Refuses the mechanisms that the target lacks, and the values that it cannot hold.
    fn validate_class(&self, class: &ClassContext<'_>) -> Vec<Problem>;

    /// Refuses classes that the target cannot have together on one port.
    fn validate_classes(&self, switch: &Switch, port: &PortPlan) -> Option<Problem>;

    /// Says why the target cannot have lossless queues, and what to do. It is `None` if it can.
    fn lacks_lossless(&self) -> Option<(&'static str, &'static str)>;

    /// Says why the target cannot stamp HPCC's packets. It is `None` if it can.
    fn lacks_hpcc(&self) -> Option<&'static str>;

    /// Says how the lab and the simulator, which run the v1model program, differ from this target.
    fn difference_in_runs(&self) -> Option<RunDifference>;

    /// Finds what is allowed but risky on `switches`, which are all those of this kind.
    fn warnings(&self, switches: &[(&Switch, &SwitchPlan)]) -> Vec<String>;

    /// Finds the faults that only this kind of switch lets a plan have.
    fn findings(&self, _plan: &Plan, _fabric: &Fabric) -> PlanFindings {
        PlanFindings::default()
    }

    /// Says what an operator must do by hand when a switch of this kind changes its plan, beyond
    /// what [`Self::warnings`] says of the new one.
    fn change_warning(&self, _before: &SwitchPlan, _after: &SwitchPlan) -> Option<&'static str> {
        None
    }

    /// Estimates the depth at which a queue stands under mixed traffic. It is `None` if the
    /// queue has no protection for such traffic.
    fn mixed_depth(&self, port: &PortPlan, queue: QueueId) -> Option<Packets>;

    /// Gives a depth in buffer cells, such as `380 cells`. It is `None` if the target's queues
    /// count packets.
    fn cells(&self, depth: Packets, packet_size: Bytes) -> Option<String>;

    /// Says how much of a queue one packet takes, if that is not obvious.
    fn describe_packet(&self, packet_size: Bytes) -> Option<String>;

    /// Describes a port's queue as the target gets it, such as `64 pkt at 100 Mb/s`.
    fn describe_queue(&self, port: &PortPlan, packet_size: Bytes) -> String;

    /// Translates one switch's plan and forwarding state into the entries of its P4 program. A
    /// fixed-function switch gives the entries with which the v1model program imitates it.
    fn entries(
        &self,
        switch: &Switch,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> PipelineEntries;
}

/// What is found in a plan without a model.
#[derive(Debug, Clone, Default)]
pub struct PlanFindings {
    pub faults: Vec<Finding>,
    /// What is worth knowing, and is no fault.
    pub notes: Vec<Finding>,
}

/// The words of the warning that a scenario gets if a run cannot imitate its fabric's target.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunDifference {
    /// The name of the chip family. Targets of one family share a warning.
    pub family: &'static str,
    pub explanation: &'static str,
}

/// Finds the kind of a switch that [`read_fabric`] has read.
pub fn capabilities(target: &Target) -> &'static dyn Capabilities {
    *TARGETS.iter().find(|kind| kind.name() == target.name).expect("fabrics are read with TARGETS")
}

/// Whether the switch runs Quench's v1model program, which has every mechanism.
pub fn runs_whole_program(switch: &Switch) -> bool {
    switch.pipeline != Pipeline::External
        && !switch.target.is_fixed_function
        && capabilities(&switch.target).difference_in_runs().is_none()
}

pub fn read_fabric(source: &Source) -> Result<Fabric, Problems> {
    Fabric::parse(source, &kinds())
}

/// The JSON Schemas of a fabric and of its parts, with the keys of every target.
pub fn fabric_schema_definitions() -> Definitions {
    quench_fabric::schema_definitions(&kinds())
}

fn kinds() -> Vec<&'static dyn TargetKind> {
    TARGETS.iter().map(|&kind| kind as &dyn TargetKind).collect()
}

/// Parses a policy, and resolves it for real switches and hosts.
pub fn read_policy(source: &Source, fabric: &Fabric) -> Result<(Policy, Plan), Problems> {
    Plan::read(source, &DerivedConstants::default(), fabric, &AllTargets)
}

/// Resolves a policy that has already been parsed.
pub fn plan(policy: &Policy, fabric: &Fabric) -> Result<Plan, Problems> {
    Plan::new(policy, fabric, &AllTargets)
}

/// Gives all of a plan's warnings: first those of each target, and then the common ones.
pub fn warnings(plan: &Plan, fabric: &Fabric) -> Vec<String> {
    let mut warnings = Vec::new();
    for kind in TARGETS {
        let switches = fabric.switches.iter().zip(&plan.switches);
        let own = Vec::from_iter(switches.filter(|(switch, _)| switch.target.name == kind.name()));
        let mut found = kind.warnings(&own);
        found.retain(|warning| !warnings.contains(warning));
        warnings.extend(found);
    }
    warnings.extend(plan.common_warnings(fabric));
    warnings
}

/// Gives the findings of a plan's buffers, and then those of each target.
pub fn findings(plan: &Plan, fabric: &Fabric) -> PlanFindings {
    let mut all = PlanFindings { faults: plan.buffer_findings(fabric), notes: Vec::new() };
    for PlanFindings { faults, notes } in TARGETS.iter().map(|kind| kind.findings(plan, fabric)) {
        all.faults.extend(faults);
        all.notes.extend(notes);
    }
    all
}

/// Passes each of the planner's checks to the target of the switch in question.
pub struct AllTargets;

impl TargetChecks for AllTargets {
    fn queues_without_rate(&self, switch: &Switch) -> bool {
        capabilities(&switch.target).queues_without_rate()
    }

    fn round(&self, switch: &Switch, settings: &mut Settings) -> Option<Rounding> {
        capabilities(&switch.target).round(settings)
    }

    fn validate_class(&self, class: &ClassContext<'_>) -> Vec<Problem> {
        capabilities(&class.port.switch.target).validate_class(class)
    }

    fn validate_classes(&self, switch: &Switch, port: &PortPlan) -> Option<Problem> {
        capabilities(&switch.target).validate_classes(switch, port)
    }

    fn validate_switch(&self, switch: &Switch, plan: &SwitchPlan) -> Vec<Problem> {
        let (target, name) = (capabilities(&switch.target), &switch.name);
        let lossless = target.lacks_lossless().zip(plan.lossless_classes().next());
        let lossless = lossless.map(|((reason, fix), class)| {
            class
                .rule
                .problem(format!("{name} cannot have this rule's `lossless` queue: {reason}"), fix)
        });
        let hpcc = plan.hpcc.as_ref().and_then(|location| {
            let reason =
                target.lacks_hpcc().map(Into::into).or_else(|| too_slow_for_hpcc(switch))?;
            let fix = "choose another sender, or use embedded switches of 1 Gb/s or more";
            Some(
                location
                    .problem(format!("{name} cannot stamp the packets of `hpcc`: {reason}"), fix),
            )
        });
        lossless.into_iter().chain(hpcc).collect()
    }
}

/// Names a port whose queue would soon take longer than HPCC's record can tell.
pub fn too_slow_for_hpcc(switch: &Switch) -> Option<String> {
    let is_slow = |rate| rate < hpcc::MIN_LINK_RATE;
    let port = switch.ports.iter().find(|port| port.rate.is_some_and(is_slow))?;
    Some(format!("its port {} is slower than {}", port.id, hpcc::MIN_LINK_RATE))
}

/// Gives the warnings about the change from the plan `before` to the one `after`, for `fabric`.
pub fn change_warnings(before: &Plan, after: &Plan, fabric: &Fabric) -> Vec<String> {
    let earlier: HashMap<_, _> = before.switches.iter().map(|plan| (&plan.name, plan)).collect();
    let mut switches = BTreeMap::<_, Vec<_>>::new();
    for (switch, plan) in fabric.switches.iter().zip(&after.switches) {
        let Some(earlier) = earlier.get(&plan.name) else { continue };
        if let Some(warning) = capabilities(&switch.target).change_warning(earlier, plan) {
            switches.entry(warning).or_default().push(&switch.name);
        }
    }
    switches
        .into_iter()
        .map(|(warning, all)| format!("on {}, {warning}", names::list(all)))
        .collect()
}
