//! Gives each lossless priority its headroom. The pool and its division change only if the fabric asks.

use std::collections::{BTreeMap, BTreeSet};

use quench_fabric::Port;
use quench_policy::plan::PortPlan;
use quench_units::{Bytes, Fraction, QueueId};
use quench_yaml::names;

use super::classes::changed_map;
use super::{Wanted, buffer_manager};
use crate::sonic::buffers::{LOSSLESS_POOL, exponent_of};
use crate::sonic::config::number;
use crate::sonic::editor::{Editor, WantedObject};
use crate::sonic::schema::*;
use crate::sonic::{Config, Entry, Headroom, MANAGE_POOLS, Pool};

/// The `xon` of a switch that has no lossless profile to copy it from. It is what SONiC gives NVIDIA's
/// chips, whose value is the highest in common use.
const DEFAULT_XON: u64 = 19_456;

fn manages_pools(wanted: Wanted<'_>) -> bool {
    wanted.switch.target.is_true(MANAGE_POOLS)
}

fn alpha(wanted: Wanted<'_>, port: &Port) -> Option<Fraction> {
    port.alpha.or(wanted.switch.shared_buffer.map(|it| it.alpha))
}

/// Gives the warnings about what stays different.
pub fn set_buffers(
    editor: &mut Editor,
    wanted: Wanted<'_>,
    before: &Config<'_>,
) -> Result<Vec<String>, String> {
    let mut warnings = Vec::from_iter(set_pool(editor, wanted));
    set_groups(editor, wanted);
    warnings.extend(set_profiles(editor, wanted)?);
    let config = Config::new(&editor.tables);
    let growth = config.reserved_by_groups().saturating_sub(before.reserved_by_groups());
    let is_pool_fixed = config.ingress_pool().is_some_and(|it| it.size.is_some());
    warnings.extend((growth > 0 && is_pool_fixed && !manages_pools(wanted)).then(|| {
        let growth = Bytes(growth);
        format!("the headroom reserves {growth} more, which the chip must have beside its pools")
    }));
    let differs = |(name, port, plan): &(&str, &Port, &PortPlan)| {
        let both = config.alpha(name).zip(alpha(wanted, port));
        !plan.lossless_queues().is_empty()
            && both.is_some_and(|(present, given)| exponent_of(present) != exponent_of(given))
    };
    let ports = Vec::from_iter(wanted.ports().filter(differs).map(|it| it.0.to_owned()));
    warnings.extend((!ports.is_empty()).then(|| {
        let difference =
            format!("the `dynamic_th` of {} is not the fabric's `alpha`", names::list(&ports));
        match manages_pools(wanted) {
            true => {
                format!("{difference}; SONiC derives that profile, so change {LOSSLESS_DEFAULTS}")
            }
            false => left_alone(&difference),
        }
    }));
    Ok(warnings)
}

fn left_alone(difference: &str) -> String {
    format!("{difference}; correct the fabric, or let Quench set it with `{MANAGE_POOLS}: true`")
}

fn set_pool(editor: &mut Editor, wanted: Wanted<'_>) -> Option<String> {
    let size = wanted.plan.buffers.as_ref()?.pool?;
    wanted.ports().next()?;
    let pool = Config::new(&editor.tables).ingress_pool();
    if !manages_pools(wanted) {
        let is_exact = wanted.switch.shared_buffer?.pool_only == Some(true);
        let Pool { name, size: present, .. } = pool.filter(|_| is_exact)?;
        let present = present.filter(|present| *present != size)?;
        return Some(left_alone(&format!(
            "{BUFFER_POOL}|{name} has {present}, and the fabric says {size}"
        )));
    }
    // A `size` would stop the switch from computing the pool.
    if pool.is_some_and(|it| it.size.is_none()) {
        return None;
    }
    let name = pool.map(|it| it.name.to_owned());
    let new = [("type", "ingress"), ("mode", "dynamic")].into_iter().filter(|_| name.is_none());
    let name = name.as_deref().unwrap_or(LOSSLESS_POOL);
    new.for_each(|(field, value)| editor.set(BUFFER_POOL, name, field, Some(value)));
    editor.set(BUFFER_POOL, name, "size", Some(&size.0.to_string()));
    None
}

/// Gives the lossless queues of a port whose headroom must change, each with the size that it needs.
///
/// A port's `headroom` is the least of its priorities. Without that key, only too little is changed.
fn changes(
    config: &Config<'_>,
    (name, port, plan): (&str, &Port, &PortPlan),
) -> BTreeMap<QueueId, Bytes> {
    let present = BTreeMap::from_iter(
        plan.lossless_queues().descending().map(|it| (it, config.headroom(name, it))),
    );
    let Some(size) = plan.headroom else { return BTreeMap::new() };
    let wanted = Headroom::Given(size);
    let is_too_much = port.headroom.is_some() && present.values().all(|it| *it > wanted);
    present
        .into_iter()
        .filter(|(_, it)| is_too_much || *it < wanted)
        .map(|(queue, _)| (queue, size))
        .collect()
}

/// Leads the traffic classes of each lossless queue to the priority group that pauses.
fn set_groups(editor: &mut Editor, wanted: Wanted<'_>) {
    let (config, mut maps) = (Config::new(&editor.tables), BTreeMap::new());
    for (name, port, plan) in wanted.ports().filter(|it| !it.2.lossless_queues().is_empty()) {
        let (mut moves, mut covered) = (BTreeMap::new(), BTreeSet::new());
        for queue in plan.lossless_queues().descending() {
            covered.extend(config.classes_in(name, queue));
            let group =
                config.pausing_group(name, queue).filter(|_| port.headroom != Some(Bytes(0)));
            moves.extend(
                config
                    .misplaced_classes(name, queue)
                    .into_iter()
                    .filter_map(|it| Some((it, group?))),
            );
        }
        maps.insert((name.into(), 0), changed_map(&config, (TC_TO_PG, name), &moves, covered));
    }
    editor.set_objects(TC_TO_PG, &maps);
}

/// Without a pool of shared headroom, a profile's `size` reserves its headroom too.
fn with_headroom(mut profile: Entry, pool: Pool<'_>, headroom: Bytes) -> Entry {
    let [size, xon, xoff]: [u64; 3] =
        ["size", "xon", "xoff"].map(|it| number(&profile, it).unwrap_or(0));
    if !pool.has_shared_headroom {
        let size = size.saturating_sub(xoff).max(xon).saturating_add(headroom.0);
        profile.insert("size".into(), size.to_string());
    }
    profile.insert("xoff".into(), headroom.0.to_string());
    profile.remove("headroom_type");
    profile
}

/// Gives a warning about the ports whose headroom cannot be set.
fn set_profiles(editor: &mut Editor, wanted: Wanted<'_>) -> Result<Option<String>, String> {
    let config = Config::new(&editor.tables);
    let (mut profiles, mut derived) = (BTreeMap::new(), BTreeMap::new());
    let mut unset = BTreeSet::new();
    let (template, ingress_pool) = (config.lossless_profile(), config.ingress_pool());
    for all @ (name, port, plan) in wanted.ports() {
        let changes = changes(&config, all);
        for queue in plan.lossless_queues().descending() {
            let Some(group) = config.pausing_group(name, queue) else { continue };
            let (member, present) =
                ((name.to_owned(), group), config.group_profile(name, queue).map(|it| it.entry));
            let mut content = present.cloned();
            let exponent = alpha(wanted, port).map_or(0, exponent_of);
            match (changes.get(&queue), ingress_pool) {
                (None, _) => {}
                (Some(_), None) => _ = unset.insert(name.to_owned()),
                (Some(_), _)
                    if port.headroom.is_none()
                        && present.is_none_or(|it| !it.contains_key("xoff"))
                        && config.has_dynamic_model()
                        && config.has_cable(name) =>
                {
                    derived.insert(member, Some("NULL".into()));
                    continue;
                }
                (Some(_), _)
                    if !config.has_dynamic_model()
                        && config.headroom(name, queue) == Headroom::Derived =>
                {
                    return Err(format!(
                        "SONiC has yet to give {name} its lossless profile, and would replace any other; \
                         leave out its `headroom`, or use the configuration of the running switch"
                    ));
                }
                (Some(size), Some(pool)) => {
                    let own =
                        present.filter(|it| it.contains_key("xon") || it.contains_key("xoff"));
                    let profile = own.or(template).cloned().unwrap_or_else(|| {
                        let pool = editor.reference_to(BUFFER_POOL, pool.name);
                        let exponent =
                            config.group_alpha(name, queue).map_or(exponent, exponent_of);
                        let numbers = [
                            ("size", 0),
                            ("xon", DEFAULT_XON as i64),
                            ("dynamic_th", exponent.into()),
                        ];
                        let numbers =
                            numbers.map(|(field, value)| (field.into(), value.to_string()));
                        numbers.into_iter().chain([("pool".into(), pool)]).collect()
                    });
                    let pool = own.and_then(|it| config.pool_of(it)).unwrap_or(pool);
                    content = Some(with_headroom(profile, pool, *size));
                }
            }
            if manages_pools(wanted)
                && content.as_ref().is_some_and(|it| it.contains_key("dynamic_th"))
            {
                content.get_or_insert_default().insert("dynamic_th".into(), exponent.to_string());
            }
            // A profile is valid only as a whole, so all of it is covered.
            let covered = content.iter().flat_map(|it| it.keys().cloned()).collect();
            profiles.insert(member, WantedObject { content, covered });
        }
    }
    buffer_manager::set_profiles(editor, wanted, profiles)?;
    editor.set_fields(BUFFER_PG, PG_PROFILE.field, &derived);
    Ok((!unset.is_empty()).then(|| {
        format!(
            "the headroom of {} is not set, as no ingress pool is known; give the switch its buffer \
             tables, or write `shared_buffer` and `{MANAGE_POOLS}: true`",
            names::list(&unset)
        )
    }))
}
