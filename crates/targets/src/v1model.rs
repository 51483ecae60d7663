//! The targets that run the v1model program of `p4/quench.p4`: bmv2 and the embedded switch.
//!
//! This program includes every mechanism's P4 control unchanged, so each table entry takes its
//! action straight from `Mechanism::actions`.

mod bmv2_queues;
mod edge;
mod external;
mod program;
mod protection;
mod sampling;

pub use edge::{EDGE_TABLES, VLAN_GROUPS};
pub use external::{is_of_control, missing_protection, missing_table};
pub use program::*;
use quench_fabric::{DEFAULT_BUFFER, Forwarding, Port, Switch, Target, TargetKey, TargetKind};
use quench_mechanisms::{ClassContext, Link, Scope};
use quench_policy::plan::{Class, PortPlan, SwitchPlan};
use quench_units::{Bytes, Packets, QueueId};
use quench_yaml::document::Fields;
use quench_yaml::{Problem, SourceLocation};

use crate::entries::{Entry, Match, PipelineEntries, QUEUES, dscp_prefixes, set_queue};
use crate::{Capabilities, RunDifference};

/// The executable of bmv2 with P4Runtime.
pub const BMV2_PROGRAM: &str = "simple_switch_grpc";

/// The key that gives the HOST:PORT of bmv2's Thrift server, which sets queue rates and depths.
pub const THRIFT: &str = "thrift";

/// The width of `quench_dscp_or_none_t`, which is the key of the queues and of the protection.
const DSCP_KEY_BITS: u32 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SoftwareSwitch {
    Embedded,
    Bmv2,
}

/// The target of a bmv2 whose Thrift server is at this HOST:PORT.
pub fn bmv2(thrift: String) -> Target {
    Target {
        name: SoftwareSwitch::Bmv2.name(),
        options: vec![(THRIFT, thrift)],
        ..Target::EMBEDDED
    }
}

impl TargetKind for SoftwareSwitch {
    fn name(&self) -> &'static str {
        match self {
            Self::Embedded => Target::EMBEDDED.name,
            Self::Bmv2 => "bmv2",
        }
    }

    fn keys(&self) -> &'static [TargetKey] {
        match self {
            Self::Embedded => &[],
            Self::Bmv2 => &[TargetKey {
                name: THRIFT,
                description: "The Thrift server through which bmv2 takes its ports' rates and buffers.",
                kind: quench_fabric::ADDRESS,
                takes_list: false,
            }],
        }
    }

    fn has_gateway_and_vlans(&self) -> bool {
        true
    }

    fn has_shared_buffer(&self) -> bool {
        *self == Self::Embedded
    }

    fn validate_switch(&self, switch: &Fields<'_>, ports: &[Port]) {
        let sets_queue = |port: &Port| port.rate.is_some() || port.buffer != DEFAULT_BUFFER;
        if *self == Self::Bmv2
            && ports.iter().any(sets_queue)
            && let (Some(target), None) = (switch.get("target"), switch.get(THRIFT))
        {
            target.report(
                "bmv2 takes port rates and buffers only over Thrift",
                "add `thrift: 127.0.0.1:9090`",
            );
        }
    }
}

impl Capabilities for SoftwareSwitch {
    fn queues_without_rate(&self) -> bool {
        false
    }

    fn validate_class(&self, class: &ClassContext<'_>) -> Vec<Problem> {
        class.validate_controls()
    }

    fn validate_classes(&self, switch: &Switch, port: &PortPlan) -> Option<Problem> {
        conflict(switch, port).or_else(|| needs_whole_link(switch, port))
    }

    fn lacks_lossless(&self) -> Option<(&'static str, &'static str)> {
        (*self == Self::Bmv2)
            .then_some(("bmv2 has no PFC", "remove `lossless`, or use the embedded switch"))
    }

    fn lacks_hpcc(&self) -> Option<&'static str> {
        (*self == Self::Bmv2)
            .then_some("bmv2's clock counts microseconds, and HPCC needs nanoseconds")
    }

    fn difference_in_runs(&self) -> Option<RunDifference> {
        None
    }

    fn warnings(&self, switches: &[(&Switch, &SwitchPlan)]) -> Vec<String> {
        match self {
            Self::Embedded => Vec::new(),
            Self::Bmv2 => bmv2_queues::warnings(switches),
        }
    }

    fn mixed_depth(&self, port: &PortPlan, queue: QueueId) -> Option<Packets> {
        protection::mixed_depth(port, queue)
    }

    fn cells(&self, _: Packets, _: Bytes) -> Option<String> {
        None
    }

    fn describe_packet(&self, _: Bytes) -> Option<String> {
        None
    }

    fn describe_queue(&self, port: &PortPlan, size: Bytes) -> String {
        let PortPlan { rate, lossy_buffer: buffer, headroom, .. } = port;
        let shared = if port.depth_per_packet > 1 { " of the shared buffer" } else { "" };
        let headroom = headroom.map(|size| format!(", {size} of headroom")).unwrap_or_default();
        match (rate, self) {
            (None, _) => format!("{buffer}, no rate"),
            (Some(rate), Self::Embedded) => format!("{buffer}{shared} at {rate}{headroom}"),
            (Some(rate), Self::Bmv2) => {
                format!("{buffer} at {rate} ({} pkt/s)", rate.packets_per_second(size))
            }
        }
    }

    fn entries(
        &self,
        _: &Switch,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> PipelineEntries {
        let mut all = self.entries_for_data(plan, forwarding, packet_size);
        match self {
            Self::Embedded => {
                all.prioritize_own_notifications(plan);
                all.prioritize_forwarded_notifications(plan);
            }
            // bmv2 puts every clone in queue 0. It has no other queue unless it was started with
            // more, which only a policy with several queues demands.
            Self::Bmv2 if plan.has_several_queues() => all.prioritize_forwarded_notifications(plan),
            Self::Bmv2 => {}
        }
        all
    }
}

impl SoftwareSwitch {
    /// Gives all entries but those that let notifications overtake data.
    pub(crate) fn entries_for_data(
        self,
        plan: &SwitchPlan,
        forwarding: &Forwarding,
        packet_size: Bytes,
    ) -> PipelineEntries {
        let mut entries = Vec::new();
        for port in &plan.ports {
            entries.extend(mechanism_entries(port, packet_size));
            entries.extend(plan.hpcc.as_ref().and_then(|rule| hpcc_entry(port, rule)));
            entries.extend(queue_entries(port));
            entries.extend(sampling::entry(port, packet_size));
            entries.extend(protection::entries(port, self, packet_size));
        }
        let sessions = plan.ports.iter().map(|port| (u32::from(port.id) + 1, port.id)).collect();
        let mut all = PipelineEntries::with_common_entries(entries, sessions, plan, forwarding);
        edge::add_entries(&mut all, forwarding);
        all
    }
}

/// Finds a class whose mechanism needs the whole link, on a port with several queues.
fn needs_whole_link(switch: &Switch, port: &PortPlan) -> Option<Problem> {
    let other = port.classes.iter().find(|class| class.queue_id() != QueueId::DEFAULT)?;
    port.classes.iter().find_map(|class| {
        let cause = format!(
            "this rule's `{}` assumes one queue that has the whole link, but the rule at {} gives \
             {} port {} a queue {}",
            class.mechanisms.needs_whole_link()?,
            other.rule,
            switch.name,
            port.id,
            other.queue_id()
        );
        Some(class.rule.problem(cause, "remove one of the two keys, or use separate ports"))
    })
}

/// Finds the first class that disagrees with an earlier one about a port-wide control.
fn conflict(switch: &Switch, port: &PortPlan) -> Option<Problem> {
    // Each class is compared with the first class that uses each of those controls.
    let mut first_users: Vec<(&str, &Class)> = Vec::new();
    port.classes.iter().find_map(|class| {
        for control in class.mechanisms.controls().filter(|it| it.scope == Scope::Port) {
            if first_users.iter().all(|(table, _)| *table != control.table) {
                first_users.push((control.table, class));
            }
        }
        first_users.iter().find_map(|(_, earlier)| {
            let keys = earlier.mechanisms.conflict(&class.mechanisms)?;
            let cause = format!(
                "this rule's {keys} differs from that of the rule at {}, and {} port {} has only one",
                earlier.rule, switch.name, port.id
            );
            Some(class.rule.problem(cause, "make them equal, or give the rules separate ports"))
        })
    })
}

fn queue_entries(port: &PortPlan) -> Vec<Entry> {
    let mut entries = Vec::new();
    let rest = port.classes.iter().find(|class| class.id == 0).map(Class::queue_id);
    for (prefixes, class) in dscp_prefixes(port, DSCP_KEY_BITS) {
        // A packet that no entry matches stays in queue 0.
        let fallback = |class: &Class| rest.filter(|_| class.id != 0).unwrap_or_default();
        let Some(class) = class.filter(|class| class.queue_id() != fallback(class)) else {
            continue;
        };
        entries.extend(prefixes.into_iter().map(|dscp| {
            let key = vec![("port", Match::exact(port.id)), ("dscp", dscp)];
            Entry::new(QUEUES, key, set_queue(class.queue_id())).needed_by(class)
        }));
    }
    entries
}

/// A port without a rate has no load to report.
fn hpcc_entry(port: &PortPlan, rule: &SourceLocation) -> Option<Entry> {
    let per_byte = port.rate?.time_for(Bytes(1 << 24)).0;
    let action = ("quench_stamp", vec![("per_byte", per_byte)]);
    let entry = Entry::new(HPCC, vec![("port", Match::exact(port.id))], action);
    Some(Entry { rule: Some(rule.clone()), ..entry })
}

fn mechanism_entries(port: &PortPlan, packet_size: Bytes) -> Vec<Entry> {
    let (rate, depth_per_packet) = (port.rate.unwrap_or_default(), port.depth_per_packet);
    let link = Link { rate, packet_size, depth_per_packet };
    let mut entries: Vec<Entry> = Vec::new();
    for class in &port.classes {
        for (control, action) in class.mechanisms.actions(link) {
            match control.scope {
                Scope::Class => entries.push(Entry::of_class(control.table, port, class, action)),
                // `validate_classes` has checked that all classes want the same entry.
                Scope::Port if entries.iter().any(|entry| entry.table == control.table) => {}
                Scope::Port => {
                    let key = vec![("port", Match::exact(port.id))];
                    entries.push(Entry::new(control.table, key, action).needed_by(class));
                }
            }
        }
    }
    entries
}
