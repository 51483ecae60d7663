//! Writes the policy file: one profile for each kind of queue, and one rule for the like ports of all
//! like switches.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use quench_policy::DscpSet;
use quench_targets::sonic::Ramp;
use quench_yaml::names;

use super::Options;
use super::remarks::Remarks;
use super::switch::{Port, Profile, Switch};
use super::text::{comment, scalar, wrapped};

/// A queue's profile, and whether it is RoCE's.
type ProfileKey = (Profile, bool);
/// A rule's DSCPs. `None` is a rule for all that the others leave, and so comes first.
type Dscps = Option<u64>;

/// Gives a port's rules. Every lossless queue is taken to be RoCE's, and so is RoCE's own DSCP.
fn rules_of(port: &Port, roce_dscp: Option<u8>) -> Vec<(Dscps, ProfileKey)> {
    let roce = roce_dscp.map_or(0, |dscp| 1 << dscp);
    let mut rules = Vec::new();
    for &(profile, DscpSet(all)) in &port.classes {
        let of_roce = if profile.is_lossless { all } else { all & roce };
        rules.extend([(of_roce, (profile, true)), (all & !of_roce, (profile, false))]);
    }
    rules.retain(|(dscps, _)| *dscps != 0);
    let is_whole = rules.iter().fold(0, |all, (dscps, _)| all | dscps) == DscpSet::ALL.0;
    let rest = |dscps: u64, (profile, _): ProfileKey| {
        is_whole && dscps & 1 != 0 && (!profile.is_lossless || dscps == u64::MAX)
    };
    rules.into_iter().map(|(dscps, key)| (Some(dscps).filter(|_| !rest(dscps, key)), key)).collect()
}

pub fn write(switches: &[Switch], options: Options, remarks: &mut Remarks) -> String {
    // For each rule's DSCPs and profile, the switches that have it on each set of ports.
    let mut rules =
        BTreeMap::<(Dscps, ProfileKey), BTreeMap<Option<Vec<u16>>, Vec<&String>>>::new();
    for switch in switches {
        let mut own = BTreeMap::<_, Vec<_>>::new();
        for port in &switch.ports {
            rules_of(port, options.roce_dscp)
                .into_iter()
                .for_each(|it| own.entry(it).or_default().push(port.id));
        }
        for (rule, ids) in own {
            let ids = Some(ids).filter(|ids| ids.len() < switch.ports.len());
            rules.entry(rule).or_default().entry(ids).or_default().push(&switch.name);
        }
    }
    // Among the profiles of one queue, the one that the most switches have gets the plain name.
    let mut users = BTreeMap::<_, BTreeSet<_>>::new();
    for ((_, profile), selections) in &rules {
        users.entry(*profile).or_default().extend(selections.values().flatten().copied());
    }
    let mut profiles = Vec::from_iter(users.keys().copied());
    profiles.sort_by_key(|key| (key.0.queue, key.1, Reverse(users[key].len())));
    if profiles.iter().any(|(profile, _)| profile.marking.is_some()) {
        remarks.assume_everywhere("the chips mark a packet as it leaves its queue");
    }
    if profiles.iter().any(|(_, is_roce)| *is_roce) {
        let cnps = options
            .cnp_dscp
            .map_or(" and send CNPs with DSCP 48; give another with --cnp-dscp", |_| "");
        remarks.assume_everywhere(format!("the NICs run DCQCN with NVIDIA's defaults{cnps}"));
    }

    let mut text = comment(
        "What the switches do now, as `quench import sonic` read it. A profile is named after its queue.",
        0,
    );
    text += "version: 1\nprofiles:\n";
    let (mut named, mut counts) = (BTreeMap::new(), HashMap::<_, u32>::new());
    for key @ (profile, is_roce) in profiles {
        let base = format!("{}{}", if is_roce { "roce" } else { "queue" }, profile.queue);
        let count = counts.entry(base.clone()).and_modify(|count| *count += 1).or_insert(1);
        let name = if *count == 1 { base } else { format!("{base}-{count}") };
        if users[&key].len() < switches.len() {
            text += &comment(&format!("Only on {}.", names::list(users[&key].iter().copied())), 2);
        }
        text += &write_profile(&name, key, options);
        named.insert(key, name);
    }
    text += "# The last rule that matches applies, so those with no `dscp` take what the others leave.\napply:\n";
    for ((dscps, profile), selections) in rules {
        for (ports, on) in selections {
            let mut start = format!("  - {{profile: {}", named[&profile]);
            if let Some(dscps) = dscps {
                let all = Vec::from_iter(DscpSet(dscps).iter().map(u32::from));
                start += &format!(", dscp: [{}]", names::ranges(&all).replace(',', ", "));
            }
            let on = (on.len() < switches.len()).then(|| on.iter().map(|it| scalar(it)).collect());
            let ports = ports.map(|ids| ids.iter().map(ToString::to_string).collect());
            let lists: [(_, Option<Vec<String>>); 2] = [("switch", on), ("ports", ports)];
            for (key, items) in lists.into_iter().filter_map(|(key, items)| Some((key, items?))) {
                start = wrapped(&format!("{start}, {key}: ["), items, "]", 6).trim_end().into();
            }
            text += &(start + "}\n");
        }
    }
    text
}

fn write_profile(name: &str, (profile, is_roce): ProfileKey, options: Options) -> String {
    let scheduling =
        profile.weight.map_or("strict: true".into(), |weight| format!("weight: {weight}"));
    let lossless = if profile.is_lossless { ", lossless: true" } else { "" };
    let queue = format!("queue: {{id: {}, {scheduling}{lossless}}}", profile.queue);
    let ecn = profile.marking.map(|Ramp { min, max, percent }| match min == max {
        true => format!("ecn: {{k: {max}, at: dequeue}}"),
        false => format!("ecn: {{min: {min}, max: {max}, probability: {percent}%, at: dequeue}}"),
    });
    let reaction = is_roce.then(|| match options.cnp_dscp {
        Some(dscp) => format!("reaction: {{algorithm: dcqcn-nic, cnp_dscp: {dscp}}}"),
        None => "reaction: dcqcn-nic".into(),
    });
    match &Vec::from_iter([queue].into_iter().chain(ecn).chain(reaction))[..] {
        [queue] => format!("  {name}: {{{queue}}}\n"),
        keys => format!("  {name}:\n    {}\n", keys.join("\n    ")),
    }
}
