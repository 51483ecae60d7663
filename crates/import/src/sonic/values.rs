//! Refuses the values that SONiC itself cannot read, and warns of the entries that it cannot apply.

use quench_targets::sonic::schema::*;
use quench_targets::sonic::{Config, ConfigDb};
use quench_units::Time;
use quench_yaml::{Problem, Problems, printable};

/// Light and current both take about this long for a meter of cable.
const DELAY_PER_METER_NS: f64 = 5.0;

type Check = (fn(&str) -> bool, &'static str);

fn is_within(text: &str, low: i64, high: i64) -> bool {
    text.trim().parse().is_ok_and(|number| (low..=high).contains(&number))
}

pub fn cable_delay(length: &str) -> Option<Time> {
    let meters: f64 = length.trim().strip_suffix('m')?.trim().parse().ok()?;
    (0.0..=1e6).contains(&meters).then(|| Time((meters * DELAY_PER_METER_NS).round() as u64))
}

/// Gives the test of a field's value, and a description of the values that pass it.
fn check_of(table: &str, field: &str) -> Option<Check> {
    const BYTES: Check = (|it| is_within(it, 0, 1 << 36), "a whole number of bytes");
    let is_map = [DSCP_TO_TC, TC_TO_QUEUE, TC_TO_PG, PFC_TO_QUEUE, PFC_TO_PG]
        .iter()
        .any(|it| it.target == table);
    Some(match (table, field) {
        (PORT, "speed") => {
            (|it| is_within(it, 1, 100_000_000), "a whole number of Mb/s, such as 100000")
        }
        (PORT, "mtu") => (|it| is_within(it, 68, 65_535), "a whole number of bytes, such as 9100"),
        (CABLE_LENGTH, _) => {
            (|it| it == "None" || cable_delay(it).is_some(), "a length such as 5m")
        }
        (PORT_QOS_MAP, PFC_ENABLE) => (
            |it| it.is_empty() || it.split(',').all(|it| is_within(it, 0, 7)),
            "priorities from 0 to 7, such as 3,4",
        ),
        (SCHEDULER, "type") => {
            (|it| ["STRICT", "DWRR", "WRR"].contains(&it), "STRICT, DWRR or WRR")
        }
        (SCHEDULER, "weight") => (|it| is_within(it, 0, 255), "a whole number from 1 to 100"),
        (WRED_PROFILE, "green_drop_probability") => (|it| is_within(it, 0, 100), "a whole percent"),
        (WRED_PROFILE, "green_min_threshold" | "green_max_threshold") => BYTES,
        (BUFFER_POOL | BUFFER_PROFILE, "size" | "xoff" | "static_th") => BYTES,
        (BUFFER_PROFILE, "dynamic_th") => {
            (|it| is_within(it, -8, 8), "a whole number from -8 to 7")
        }
        _ if is_map && field != "NULL" => (|it| is_within(it, 0, 255), "a whole number"),
        _ => return None,
    })
}

pub fn check(db: &ConfigDb, config: &Config<'_>) -> Result<(), Problems> {
    let mut problems = Vec::new();
    for (table, entries) in &db.tables.0 {
        for (key, entry) in entries {
            problems.extend(entry.iter().filter_map(|(field, value)| {
                let (_, wanted) = check_of(table, field).filter(|(passes, _)| !passes(value))?;
                let cause = format!("`{field}` of {table}|{key} is `{}`", printable(value, 40));
                Some(db.location(table, key).problem(cause, format!("write {wanted}")))
            }));
        }
    }
    problems.extend(
        config
            .ambiguity()
            .map(|(table, key, cause, fix)| db.location(table, key).problem(cause, fix)),
    );
    Problems::of(problems)
}

/// Gives one warning for each missing entry that others name.
pub fn dangling_references(db: &ConfigDb) -> impl Iterator<Item = Problem> {
    REFERENCES.into_iter().flat_map(move |reference @ Reference { table, target, .. }| {
        let mut missing = Vec::from_iter(
            db.tables
                .references(reference)
                .filter(|(_, name)| db.tables.entry(target, name).is_none()),
        );
        missing.sort_by_key(|(_, name)| *name);
        missing.dedup_by_key(|(_, name)| *name);
        missing.into_iter().map(move |(key, name)| {
            let cause = format!(
                "{table}|{key} names {target}|{name}, which is missing, so it counts as not set"
            );
            db.location(table, key).problem(cause, "add that entry, or give the file that has it")
        })
    })
}
