//! Describes a target's P4 program, and compares it with the one that a switch runs. The comparison
//! goes by names and widths, because ids differ from build to build.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, ensure};
use p4runtime_proto::config::{Action, Counter, P4Info, Table};
use p4runtime_proto::p4info::Object;
use quench_targets::entries::FLOOD_GROUP;
use quench_targets::v1model::{EDGE_TABLES, VLAN_GROUPS};
use quench_units::QueueId;

use super::entities::{Key, Value};

/// This release's P4 program for one target, and the quirks of that target's P4Runtime server.
pub struct Program {
    pub info: P4Info,
    /// The tables that Quench owns, in the order of writing.
    pub tables: &'static [&'static str],
    /// The tables that a policy fills. The others follow from the fabric.
    pub policy_tables: Vec<&'static str>,
    /// The ids of the clone sessions that Quench owns.
    pub clone_sessions: RangeInclusive<u32>,
    /// Makes the clone session that leads into a queue of a port, if the server allows one.
    pub clone_session_to: fn(u16, QueueId) -> Option<Value>,
    /// Whether the server keeps its own copy of the switch's entries, which can go stale.
    pub server_caches_entries: bool,
    pub push_timeout: Duration,
}

impl Program {
    /// Whether `key` is one of Quench's multicast groups or clone sessions.
    pub fn owns(&self, key: &Key) -> bool {
        match key {
            Key::Group(id) if VLAN_GROUPS.contains(id) => {
                EDGE_TABLES.iter().all(|it| self.tables.contains(it))
            }
            Key::Group(id) => *id == FLOOD_GROUP,
            Key::Session(id) => self.clone_sessions.contains(id),
            Key::Entry { .. } => false,
        }
    }

    /// Fails with the first table or counter that `theirs` lacks or defines differently. `theirs`
    /// may have more of both, and larger tables.
    pub fn check_compatible(&self, theirs: &P4Info) -> Result<()> {
        let ours = &self.info;
        for &name in self.tables {
            let (own, found) = (ours.by_name::<Table>(name)?, theirs.by_name::<Table>(name).ok());
            ensure!(found.is_some(), "it has no table {name}");
            let is_same = table_signature(theirs, name)? == table_signature(ours, name)?;
            ensure!(is_same, "its table {name} has other keys or parameters");
            ensure!(
                found.is_some_and(|found| found.size >= own.size),
                "its table {name} is smaller"
            );
        }
        for own in &ours.counters {
            let size = theirs.by_name::<Counter>(own.name()).ok().map(|found| found.size);
            ensure!(
                size == Some(own.size),
                "it has no counter {} of {} cells",
                own.name(),
                own.size
            );
        }
        Ok(())
    }
}

/// This parameter has a bit for each optional control. A program needs only the bits of the controls
/// that it has, so the width may differ between programs. A value that does not fit is refused later.
const USES_BITS: &str = "quench_set_class_using.uses";

/// Gives the names and widths of a table's keys, and of its actions' parameters.
pub fn table_signature(info: &P4Info, table: &str) -> Result<Vec<(String, Option<i32>)>> {
    let table: &Table = info.by_name(table)?;
    let keys = table.match_fields.iter();
    let mut all = Vec::from_iter(keys.map(|field| (field.name.clone(), Some(field.bitwidth))));
    for reference in &table.action_refs {
        let action: &Action = info.by_id(reference.id)?;
        let name = |parameter| format!("{}.{parameter}", action.name());
        all.extend(action.params.iter().map(|param| {
            let name = name(&param.name);
            let width = (name != USES_BITS).then_some(param.bitwidth);
            (name, width)
        }));
    }
    Ok(all)
}
