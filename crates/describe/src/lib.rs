//! A plan for people to read: in the keys of a policy file, and in the units that it was written in.

mod changes;
mod json;

pub use changes::{host_changes, port_changes, switch_changes};
pub use json::PlanJson;
use quench_fabric::Fabric;
use quench_mechanisms::{KeyValues, key_values};
use quench_messages::v1::{PortSettings, Setting};
use quench_policy::plan::{Class, PortPlan, ReactionPlan};
use quench_policy::{DscpSet, Plan, Policy};
use quench_targets::{Capabilities, TARGETS, capabilities};
use quench_units::ethernet::frame_size;
use quench_units::{Packets, QueueSize};

/// A plan, and what it was made from.
#[derive(Clone, Copy)]
pub struct Resolved<'a> {
    pub policy: &'a Policy,
    pub fabric: &'a Fabric,
    pub plan: &'a Plan,
}

/// Formats a threshold as the policy writes it, followed by what that comes to on the switch.
fn threshold(written: QueueSize, packets: Packets, cells: Option<String>) -> String {
    match (written, cells) {
        (QueueSize::Packets(_), None) => packets.to_string(),
        (QueueSize::Packets(_), Some(cells)) => format!("{packets} ({cells})"),
        (other, None) => format!("{other} ({packets})"),
        (other, Some(cells)) => format!("{other} ({packets}, {cells})"),
    }
}

impl Resolved<'_> {
    /// The target of the switch at this position in the fabric.
    fn target(self, switch: usize) -> &'static dyn Capabilities {
        capabilities(&self.fabric.switches[switch].target)
    }

    /// The keys and values of a class of the switch at this position.
    fn values(self, switch: usize, class: &Class) -> KeyValues {
        let (target, packet_size) = (self.target(switch), self.plan.packet_size);
        let depth = |size, packets| threshold(size, packets, target.cells(packets, packet_size));
        let configs = &self.policy.profiles[&class.profile].mechanisms;
        [key_values("queue", &class.queue), configs.describe(&class.mechanisms, &depth)].concat()
    }
}

/// Says how large a packet is, on a link and in the queues of each target that the fabric has.
pub fn packet(fabric: &Fabric) -> String {
    let size = fabric.packet_size;
    let is_used = |name| fabric.switches.iter().any(|switch| switch.target.name == name);
    let targets = TARGETS.iter().filter(|target| is_used(target.name()));
    let on_link = format!("A packet is {size}, and {} on a link.", frame_size(size));
    let in_queues = targets.filter_map(|target| target.describe_packet(size));
    Vec::from_iter([on_link].into_iter().chain(in_queues)).join(" ")
}

/// The keys and values of a reaction, with the derived ones.
pub fn reaction(reaction: &ReactionPlan) -> KeyValues {
    let mut all = key_values("reaction", &reaction.constants);
    all.insert(1, ("reaction.per".into(), reaction.per.name().into()));
    all
}

/// Gives a port's classes, and then the DSCPs that are in no class.
fn classes(port: &PortPlan) -> impl Iterator<Item = (DscpSet, Option<&Class>)> {
    let rest = DscpSet(port.classes.iter().fold(u64::MAX, |rest, class| rest & !class.dscp.0));
    let own = port.classes.iter().map(|class| (class.dscp, Some(class)));
    own.chain((rest.0 != 0).then_some((rest, None)))
}

/// Groups the values that have equal keys, in the order of first appearance.
fn group_by_key<K: PartialEq, V>(all: impl Iterator<Item = (K, V)>) -> Vec<(K, Vec<V>)> {
    let mut groups: Vec<(K, Vec<V>)> = Vec::new();
    for (key, value) in all {
        match groups.iter_mut().find(|(other, _)| *other == key) {
            Some((_, values)) => values.push(value),
            None => groups.push((key, vec![value])),
        }
    }
    groups
}

/// Describes the ports of one switch. Ports that have the same settings share an item.
pub fn ports(resolved: Resolved<'_>, switch: usize) -> Vec<PortSettings> {
    let plan = &resolved.plan.switches[switch];
    // One rule resolves to the same settings on all ports that have the same rate and buffer.
    let all = plan.ports.iter().flat_map(|port| {
        classes(port).map(move |(dscp, class)| {
            (
                (
                    (port.rate, port.lossy_buffer, port.headroom),
                    port.buffer,
                    dscp,
                    class.map(|class| &class.rule),
                ),
                (port, class),
            )
        })
    });
    let mut items = Vec::new();
    for ((_, _, dscp, _), ports) in group_by_key(all) {
        let (port, class) = ports[0];
        let is_left = class.is_none() && resolved.fabric.switches[switch].target.is_fixed_function;
        let settings = class.into_iter().flat_map(|class| resolved.values(switch, class));
        let settings = settings.chain(is_left.then(|| ("no rule".into(), "left as found".into())));
        items.push(PortSettings {
            switch: plan.name.clone(),
            ports: ports.iter().map(|(port, _)| u32::from(port.id)).collect(),
            queue: resolved.target(switch).describe_queue(port, resolved.plan.packet_size),
            dscp: dscp.to_string(),
            profile: class.map(|class| class.profile.clone()).unwrap_or_default(),
            rule: class.map(|class| class.rule.to_string()).unwrap_or_default(),
            settings: settings.map(|(key, value)| Setting { key, value }).collect(),
        });
    }
    items
}
