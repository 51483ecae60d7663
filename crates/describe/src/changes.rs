//! How two plans for the same fabric differ.

use std::collections::BTreeMap;

use quench_mechanisms::{KeyValues, key_values};
use quench_messages::v1::{Change, HostChange, PortChange};
use quench_policy::DscpSet;
use quench_policy::plan::{Class, HostPlan};

use super::{Resolved, classes, group_by_key};

fn compare(before: &KeyValues, after: &KeyValues) -> Vec<Change> {
    let value = |values: &KeyValues, key: &String| {
        values
            .iter()
            .find(|(own, _)| own == key)
            .map(|(_, value)| value.clone())
            .unwrap_or_default()
    };
    let added = after.iter().filter(|(key, _)| value(before, key).is_empty());
    let all = before.iter().chain(added).map(|(key, _)| Change {
        key: key.clone(),
        before: value(before, key),
        after: value(after, key),
    });
    all.filter(|change| change.before != change.after).collect()
}

fn with_profile(of: Resolved<'_>, switch: usize, class: Option<&Class>) -> KeyValues {
    let Some(class) = class else { return KeyValues::new() };
    [vec![("profile".into(), class.profile.clone())], of.values(switch, class)].concat()
}

pub fn port_changes(before: Resolved<'_>, after: Resolved<'_>) -> Vec<PortChange> {
    (0..after.plan.switches.len()).flat_map(|at| switch_changes(before, after, at)).collect()
}

/// Gives the changes of the switch at this index in the fabric.
pub fn switch_changes(before: Resolved<'_>, after: Resolved<'_>, switch: usize) -> Vec<PortChange> {
    let (was, is) = (&before.plan.switches[switch], &after.plan.switches[switch]);
    let mut of_ports = Vec::new();
    for (old, new) in was.ports.iter().zip(&is.ports) {
        let pairs = classes(old).flat_map(|old| classes(new).map(move |new| (old, new)));
        let of_classes = pairs.filter_map(|((old_dscp, old), (new_dscp, new))| {
            let shared = Some(old_dscp.0 & new_dscp.0).filter(|shared| *shared != 0)?;
            let changes =
                compare(&with_profile(before, switch, old), &with_profile(after, switch, new));
            (!changes.is_empty()).then_some((changes, shared))
        });
        for (changes, sets) in group_by_key(of_classes) {
            of_ports.push(((DscpSet(sets.iter().sum()), changes), u32::from(old.id)));
        }
    }
    let change = |((dscp, changes), ports): ((DscpSet, _), _)| PortChange {
        switch: was.name.clone(),
        ports,
        dscp: dscp.to_string(),
        changes,
    };
    group_by_key(of_ports.into_iter()).into_iter().map(change).collect()
}

/// Gives the values of each reaction, by its scope and its hosts.
fn reactions(of: Resolved<'_>) -> BTreeMap<(String, Option<Vec<String>>), KeyValues> {
    let all = of.plan.reactions.iter().map(|reaction| {
        let (profile, dscp, rate) = (&reaction.profile, reaction.dscp, reaction.rate);
        let scope = format!("profile {profile}, DSCP {dscp}, ports of {rate}");
        ((scope, reaction.hosts.clone()), super::reaction(reaction))
    });
    all.collect()
}

pub fn host_changes(before: Resolved<'_>, after: Resolved<'_>) -> Vec<HostChange> {
    let name = |host: &HostPlan| host.name.clone();
    let hosts = before.plan.hosts.iter().zip(&after.plan.hosts);
    let senders = group_by_key(hosts.map(|(old, new)| ((old.sender, new.sender), name(old))));
    let senders = senders.into_iter().map(|((old, new), hosts)| HostChange {
        hosts,
        scope: String::new(),
        changes: compare(&key_values("sender", &old), &key_values("sender", &new)),
    });
    let mut both: BTreeMap<_, [KeyValues; 2]> = BTreeMap::new();
    for (side, plan) in [before, after].into_iter().enumerate() {
        for (key, values) in reactions(plan) {
            both.entry(key).or_default()[side] = values;
        }
    }
    let reactions = both.into_iter().map(|((scope, hosts), [old, new])| HostChange {
        hosts: hosts.unwrap_or_else(|| after.plan.hosts.iter().map(name).collect()),
        scope,
        changes: compare(&old, &new),
    });
    let all = senders.chain(reactions);
    all.filter(|change| !change.changes.is_empty() && !change.hosts.is_empty()).collect()
}
