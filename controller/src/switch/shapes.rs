//! Compares programs by what a controller depends on. Ids are no part of that.

use anyhow::{Result, ensure};
use p4runtime_proto::config::{Action, Counter, P4Info, Table};
use p4runtime_proto::p4info::Object;

/// The names and widths of a table's keys, and of the parameters of its actions.
pub fn of_table(info: &P4Info, table: &str) -> Result<Vec<(String, i32)>> {
    let table: &Table = info.by_name(table)?;
    let mut all: Vec<_> =
        table.match_fields.iter().map(|field| (field.name.clone(), field.bitwidth)).collect();
    for reference in &table.action_refs {
        let action: &Action = info.by_id(reference.id)?;
        let name = |parameter| format!("{}.{parameter}", action.name());
        all.extend(action.params.iter().map(|param| (name(&param.name), param.bitwidth)));
    }
    Ok(all)
}

/// Fails with the first of our `tables`, or of our counters, that `theirs` does not have as we do.
/// It may have more of either, and larger tables.
pub fn check(theirs: &P4Info, ours: &P4Info, tables: &[&str]) -> Result<()> {
    for &name in tables {
        let (own, found) = (ours.by_name::<Table>(name)?, theirs.by_name::<Table>(name).ok());
        ensure!(found.is_some(), "it has no table {name}");
        let is_same = of_table(theirs, name)? == of_table(ours, name)?;
        ensure!(is_same, "its table {name} has other keys or parameters");
        ensure!(found.is_some_and(|found| found.size >= own.size), "its table {name} is smaller");
    }
    for own in &ours.counters {
        let size = theirs.by_name::<Counter>(own.name()).ok().map(|found| found.size);
        ensure!(size == Some(own.size), "it has no counter {} of {} cells", own.name(), own.size);
    }
    Ok(())
}
