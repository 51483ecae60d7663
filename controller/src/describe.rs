//! A plan for people to read: in the keys of a policy file, and in the units that it was written in.

mod changes;

pub use changes::{host_changes, port_changes, switch_changes};
use quench_api::v1::{PortSettings, Setting};
use quench_congestion::units::{Packets, QueueSize};
use quench_policy::fabric::Target;
use quench_policy::plan::{Class, Mechanisms, PortPlan, ReactionPlan};
use quench_policy::policy::{DscpSet, Measured};
use quench_policy::tofino::Cells;
use quench_policy::{Fabric, Plan, Policy};

/// A plan, and what it was made from.
#[derive(Clone, Copy)]
pub struct Resolved<'a> {
    pub policy: &'a Policy,
    pub fabric: &'a Fabric,
    pub plan: &'a Plan,
}

type Values = Vec<(String, String)>;

fn size(written: QueueSize, packets: Packets, cells: Option<Cells>) -> String {
    match (written, cells) {
        (QueueSize::Packets(_), None) => packets.to_string(),
        (QueueSize::Packets(_), Some(cells)) => format!("{packets} ({cells})"),
        (other, None) => format!("{other} ({packets})"),
        (other, Some(cells)) => format!("{other} ({packets}, {cells})"),
    }
}

fn when(at: Measured) -> String {
    if at == Measured::Dequeue { "dequeue" } else { "enqueue" }.into()
}

fn values(policy: &Policy, class: &Class) -> Values {
    let (profile, mut all) = (&policy.profiles[&class.profile], Values::new());
    let mut add = |key: &str, value| all.push((key.into(), value));
    let [min, max, qeq] = class.cells.as_ref().map(|c| [c.min, c.max, c.qeq]).unwrap_or_default();
    if let Some((written, ecn)) = profile.ecn.as_ref().zip(class.ecn) {
        if ecn.min == ecn.max {
            add("ecn.k", size(*written.min, ecn.min, min));
        } else {
            add("ecn.min", size(*written.min, ecn.min, min));
            add("ecn.max", size(*written.max, ecn.max, max));
            add("ecn.probability", ecn.probability.to_string());
        }
        written.weight.into_iter().for_each(|weight| add("ecn.weight", weight.to_string()));
        add("ecn.at", when(ecn.at));
    }
    if let Some((written, qcn)) = profile.qcn.as_ref().zip(class.qcn) {
        add("qcn.qeq", size(*written.qeq, qcn.qeq, qeq));
        add("qcn.w", qcn.w.to_string());
        let how = if qcn.adaptive { "adaptive from " } else { "" };
        add("qcn.sampling", format!("{how}{}", qcn.sampling));
        add("qcn.at", when(qcn.at));
    }
    let Mechanisms { virtual_queue, rem, rcp, .. } = class.mechanisms();
    all.extend(keys("rem", &rem));
    all.extend(keys("virtual_queue", &virtual_queue));
    all.extend(keys("rcp", &rcp));
    all
}

/// The keys of a part of a profile, derived ones included.
fn keys(section: &str, settings: &impl serde::Serialize) -> Values {
    let serde_json::Value::Object(all) = serde_json::json!(settings) else { return Vec::new() };
    let text =
        |value: serde_json::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    all.into_iter().map(|(key, value)| (format!("{section}.{key}"), text(value))).collect()
}

pub fn reaction(reaction: &ReactionPlan) -> Values {
    let mut all = keys("reaction", &reaction.constants);
    all.insert(1, ("reaction.per".into(), reaction.per.word().into()));
    all
}

/// A port's classes, and then the traffic that is in none.
fn classes(port: &PortPlan) -> impl Iterator<Item = (DscpSet, Option<&Class>)> {
    let rest = DscpSet(port.classes.iter().fold(u64::MAX, |rest, class| rest & !class.dscp.0));
    let own = port.classes.iter().map(|class| (class.dscp, Some(class)));
    own.chain((rest.0 != 0).then_some((rest, None)))
}

/// Gathers what has the same key, in the order of first appearance.
fn gather<K: PartialEq, V>(all: impl Iterator<Item = (K, V)>) -> Vec<(K, Vec<V>)> {
    let mut groups: Vec<(K, Vec<V>)> = Vec::new();
    for (key, value) in all {
        match groups.iter_mut().find(|(other, _)| *other == key) {
            Some((_, values)) => values.push(value),
            None => groups.push((key, vec![value])),
        }
    }
    groups
}

/// The settings of one switch. Ports that get the same share an item.
pub fn ports(Resolved { policy, fabric, plan }: Resolved<'_>, switch: usize) -> Vec<PortSettings> {
    let (target, switch) = (&fabric.switches[switch].target, &plan.switches[switch]);
    // A rule gives the same to ports of the same rate.
    let all = switch.ports.iter().flat_map(|port| {
        classes(port).map(move |(dscp, class)| {
            ((port.rate, port.buffer, dscp, class.map(|class| &class.rule)), (port.id, class))
        })
    });
    let item = |((rate, buffer, dscp, _), ports): ((_, Packets, DscpSet, _), Vec<(u16, _)>)| {
        let class: Option<&Class> = ports[0].1;
        let rate: Option<quench_congestion::units::Rate> = rate;
        let queue = match (rate, target) {
            (_, Target::Tofino { chip, .. }) => {
                let rate = rate.map_or(", no rate".into(), |rate| format!(" at {rate}"));
                format!("{buffer} ({}){rate}", chip.cells(buffer, plan.packet_size))
            }
            (None, _) => format!("{buffer}, no rate"),
            (Some(rate), Target::Embedded) => format!("{buffer} at {rate}"),
            (Some(rate), Target::Bmv2 { .. }) => {
                format!("{buffer} at {rate} ({} pkt/s)", rate.packets_per_second(plan.packet_size))
            }
        };
        let settings = class.into_iter().flat_map(|class| values(policy, class));
        PortSettings {
            switch: switch.name.clone(),
            ports: ports.iter().map(|(id, _)| u32::from(*id)).collect(),
            queue,
            dscp: dscp.to_string(),
            profile: class.map(|class| class.profile.clone()).unwrap_or_default(),
            rule: class.map(|class| class.rule.to_string()).unwrap_or_default(),
            settings: settings.map(|(key, value)| Setting { key, value }).collect(),
        }
    };
    gather(all).into_iter().map(item).collect()
}
