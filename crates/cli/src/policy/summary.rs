//! A plan in words: what each port and each host gets.

use std::collections::BTreeMap;

use quench_congestion::ethernet::frame_size;
use quench_policy::fabric::{Switch, Target};
use quench_policy::plan::{Class, CongestionPoint, Marking, PortPlan, ReactionPlan};
use quench_policy::policy::Measured;
use quench_policy::{Fabric, Plan};

use crate::output::table;

pub fn of(plan: &Plan, fabric: &Fabric) -> String {
    let mut rows = Vec::new();
    for (switch, planned) in fabric.switches.iter().zip(&plan.switches) {
        // Ports that get the same share a row.
        let mut alike: Vec<([String; 4], Vec<String>)> = Vec::new();
        for port in &planned.ports {
            let classes =
                port.classes.iter().map(Some).chain(port.classes.is_empty().then_some(None));
            for settings in classes.map(|class| settings(plan, switch, port, class)) {
                match alike.iter_mut().find(|(other, _)| *other == settings) {
                    Some((_, ports)) => ports.push(port.id.to_string()),
                    None => alike.push((settings, vec![port.id.to_string()])),
                }
            }
        }
        rows.extend(alike.into_iter().map(|([queue, dscp, profile, action], ports)| {
            [switch.name.clone(), list(&ports), queue, dscp, profile, action]
        }));
    }
    let mut parts = vec![
        format!(
            "A packet is {}, and {} on a link.",
            plan.packet_size,
            frame_size(plan.packet_size)
        ),
        table(["switch", "ports", "queue", "dscp", "profile", "the switch does"], 6, rows),
    ];

    let mut senders: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (host, sender) in plan.hosts.iter().filter_map(|host| Some((host, host.sender?))) {
        senders.entry(sender.to_string()).or_default().push(host.name.clone());
    }
    parts.extend(
        senders.iter().map(|(sender, hosts)| format!("Sender on {}: {sender}", list(hosts))),
    );
    parts.extend(plan.reactions.iter().map(|reaction| reaction_constants(plan, reaction)));
    parts.join("\n\n")
}

fn list(names: &[String]) -> String {
    const SHOWN: usize = 8;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest)) if !rest.is_empty() => {
            format!("{} and {} more", shown.join(","), rest.len())
        }
        _ => names.join(","),
    }
}

fn settings(plan: &Plan, switch: &Switch, port: &PortPlan, class: Option<&Class>) -> [String; 4] {
    let rate = match (port.rate, &switch.target) {
        (None, _) => "no rate".into(),
        (Some(rate), Target::Embedded) => rate.to_string(),
        (Some(rate), Target::Bmv2 { .. }) => {
            format!("{rate} ({} pkt/s)", rate.packets_per_second(plan.packet_size))
        }
    };
    let actions =
        class.into_iter().flat_map(|c| [c.ecn.map(marking), c.qcn.map(sampling)]).flatten();
    [
        format!("{} at {rate}", port.buffer),
        class.map_or("all".into(), |class| class.dscp.to_string()),
        class.map_or("-".into(), |class| class.profile.clone()),
        actions.reduce(|first, second| first + "\n" + &second).unwrap_or("tail drop".into()),
    ]
}

fn when(at: Measured) -> &'static str {
    if at == Measured::Dequeue { ", at dequeue" } else { "" }
}

fn marking(Marking { min, max, probability, at, .. }: Marking) -> String {
    match min == max {
        true => format!("ECN above {min}{}", when(at)),
        false => format!("ECN from {min}, rising to {probability} at {max}{}", when(at)),
    }
}

fn sampling(CongestionPoint { qeq, w, sampling, adaptive, at, .. }: CongestionPoint) -> String {
    let how = if adaptive { "adaptive from " } else { "" };
    format!("QCN, qeq {qeq}, w {w}, sampling {how}{sampling}{}", when(at))
}

fn reaction_constants(plan: &Plan, reaction: &ReactionPlan) -> String {
    let ReactionPlan { profile, rate, dscp, constants, .. } = reaction;
    let hosts = reaction.hosts.as_deref().map_or("every host".into(), list);
    let values = serde_saphyr::to_string(constants).unwrap_or_default();
    let values: Vec<_> = values.lines().map(|line| format!("  {line}")).collect();
    format!(
        "Reaction of `{profile}` on {hosts}, for DSCP {dscp}, ports of {rate} and an RTT of {}:\n{}",
        plan.rtt,
        values.join("\n")
    )
}
