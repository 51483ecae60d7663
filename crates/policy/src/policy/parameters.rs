//! Reads the parameters that a congestion control declares, and makes their JSON Schema.

use std::ops::RangeInclusive;

use quench_congestion::spec::{Parameter, Range, SEGMENTS, Spec, Value};
use quench_units::{Packets, QueueSize};
use quench_yaml::document::{Fields, Item};
use quench_yaml::kinds::HasSchema;
use quench_yaml::schema::{Key, named};

/// Gives each key of any of `specs` once, as the first algorithm that has it declares it.
pub(super) fn distinct<'a, T: 'a>(specs: impl Iterator<Item = &'a Spec<T>>) -> Vec<&'a Parameter> {
    let mut found: Vec<&Parameter> = Vec::new();
    for parameter in specs.flat_map(|spec| &spec.parameters) {
        if found.iter().all(|known| known.key != parameter.key) {
            found.push(parameter);
        }
    }
    found
}

/// Gives the schema of each key of any of `specs`. Its description says which algorithms have the
/// key, with their ranges and defaults.
pub(super) fn schema_keys<T>(specs: &[&Spec<T>]) -> Vec<Key> {
    let key = |first: &Parameter| {
        let mut uses: Vec<(String, Vec<&str>)> = Vec::new();
        for spec in specs {
            let Some(values) = spec.parameter(first.key).map(describe_values) else { continue };
            match uses.iter_mut().find(|(known, _)| *known == values) {
                Some((_, names)) => names.push(spec.name),
                None => uses.push((values, vec![spec.name])),
            }
        }
        let mut description = first.description.to_owned();
        for (values, names) in uses {
            description += &format!(" For `{}` it is {values}.", names.join("` and `"));
        }
        let value = match first.range.clone() {
            Range::Fraction(range) => range.schema(),
            Range::Segments(_) => named("queue"),
            Range::Bytes(range) => range.schema(),
            Range::Time(range) => range.schema(),
            Range::Rate(range) => range.schema(),
            Range::Count(range) => range.schema(),
        };
        Key::new(first.key, &description, value)
    };
    distinct(specs.iter().copied()).into_iter().map(key).collect()
}

fn describe_values(parameter: &Parameter) -> String {
    let [min, max] = parameter.range.ends();
    match parameter.is_derived {
        true => format!("from {min} to {max}, and its default is derived"),
        false => format!("from {min} to {max}, and {} by default", parameter.default),
    }
}

/// Reads the parameter `key` of the `chosen` algorithm, which is one of `all`.
///
/// One pass reports every problem, so a key of another algorithm is checked too. If the algorithm
/// could not be read, a key is checked only if all algorithms give it the same range.
pub(super) fn read_parameter<'a, T>(
    fields: &Fields<'_>,
    key: &str,
    chosen: Option<&'a Spec<T>>,
    all: impl Iterator<Item = &'a Spec<T>>,
) -> Option<Value> {
    let item = fields.get(key)?;
    let mut ranges = chosen.into_iter().chain(all).filter_map(|it| Some(&it.parameter(key)?.range));
    let range = ranges.next()?;
    if chosen.is_none() && ranges.any(|other| other != range) {
        return None;
    }
    match range.clone() {
        Range::Fraction(range) => item.within(range).map(Value::Fraction),
        Range::Segments(range) => segments_within(item, range).map(Value::Segments),
        Range::Bytes(range) => item.within(range).map(Value::Bytes),
        Range::Time(range) => item.within(range).map(Value::Time),
        Range::Rate(range) => item.within(range).map(Value::Rate),
        Range::Count(range) => item.integer(range).map(Value::Count),
    }
}

/// Reads a number of segments. Bytes and times are refused, as a sender knows no port's rate.
pub fn segments(item: Item<'_>) -> Option<Packets> {
    segments_within(item, SEGMENTS)
}

fn segments_within(item: Item<'_>, range: RangeInclusive<Packets>) -> Option<Packets> {
    match item.parse()? {
        QueueSize::Packets(packets) if range.contains(&packets) => Some(packets),
        other => item.refuse(
            format!("`{}` cannot be {other}", item.key()),
            format!("write {} pkt to {} pkt", range.start().0, range.end().0),
        ),
    }
}
