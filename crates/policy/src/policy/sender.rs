//! Reads a profile's `sender`, and the parameters that any congestion control declares.

use std::ops::RangeInclusive;

use quench_congestion::spec::{Range, SEGMENTS, Spec, Value};
use quench_units::{Packets, QueueSize};
use quench_yaml::document::{Fields, Item};

use super::Sender;

/// Reads `{algorithm: dctcp, g: 1/16}`, `dctcp, g = 1/16`, or just `dctcp`.
pub fn read_sender(item: Item<'_>) -> Option<Sender> {
    let choices = Vec::from_iter(Sender::specs().map(|spec| (spec.name, spec)));
    if item.as_text().is_some_and(|text| !text.contains(',')) {
        let spec = item.choice(&choices)?;
        return Sender::from_values(spec.name, |key| Some(spec.parameter(key)?.default));
    }
    let mut keys = vec!["algorithm"];
    for parameter in Sender::specs().flat_map(|spec| &spec.parameters) {
        if !keys.contains(&parameter.key) {
            keys.push(parameter.key);
        }
    }
    let fields = item.inline_fields(&keys)?;
    let spec = fields.require("algorithm", "dctcp").and_then(|item| item.choice(&choices));
    let read = |&key| Some((key, read_parameter(&fields, key, spec, Sender::specs())?));
    let values = Vec::from_iter(keys[1..].iter().filter_map(read));
    let spec = spec?;
    for key in keys[1..].iter().filter(|key| spec.parameter(key).is_none()) {
        // Where several senders have the key, the message names the one with the shortest name.
        let owners = Sender::specs().filter(|other| other.parameter(key).is_some());
        let owner = owners.map(|owner| owner.name).min_by_key(|name| name.len())?;
        fields.forbid(&[key], &format!("belongs to `algorithm: {owner}`"));
    }
    Sender::from_values(spec.name, |key| {
        let written = values.iter().find(|(name, _)| *name == key).map(|(_, value)| *value);
        written.or(Some(spec.parameter(key)?.default))
    })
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
