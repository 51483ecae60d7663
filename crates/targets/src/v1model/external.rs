//! Checks a policy's entries against a user's own program, which has only some of Quench's tables.

use super::{CONTROLS, GROUPS, IncludableControl, MONITORS};
use crate::entries::PipelineEntries;

/// Whether a policy fills this table, on a switch with any program.
pub fn is_of_control(table: &str) -> bool {
    CONTROLS.iter().any(|control| control.table == table)
}

/// Gives the cause and the fix if a rule needs a table that the program lacks.
pub fn missing_table(
    wanted: &PipelineEntries,
    has_table: impl Fn(&str) -> bool,
) -> Option<[String; 2]> {
    CONTROLS.iter().filter(|it| !has_table(it.table)).find_map(
        |&IncludableControl { table, name, file }| {
            let rule = wanted
                .entries
                .iter()
                .filter(|entry| entry.table == table)
                .find_map(|entry| entry.rule.as_ref())?;
            Some([
                format!("its program has no table {table}, which the rule at {rule} needs"),
                format!(
                    "apply {name} of <quench/{file}> there, or leave this switch out of the rule"
                ),
            ])
        },
    )
}

/// Warns if the program lacks a table of the protection for mixed traffic that `wanted` would fill.
/// It is not an error, because the policy is in force without that protection.
pub fn missing_protection(
    wanted: &PipelineEntries,
    has_table: impl Fn(&str) -> bool,
) -> Option<String> {
    let is_missing =
        |table| !has_table(table) && wanted.entries.iter().any(|entry| entry.table == table);
    let missing = |table| CONTROLS.iter().find(|it| it.table == table && is_missing(table));
    let IncludableControl { table, name: control, file } =
        missing(GROUPS).or_else(|| missing(MONITORS))?;
    Some(format!(
        "its program has no table {table}, so traffic that ignores marks or notifications can \
         starve the rest; apply {control} of <quench/{file}> there"
    ))
}
