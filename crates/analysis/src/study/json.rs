//! Helpers for the JSON of a report, whose keys end in their units.

use quench_units::Time;
use serde_json::{Value, json};

use crate::numerics::trace::Summary;

/// Lists every leaf value under a dotted key such as `queue_packets.min`. List items count from 1.
pub fn flatten(value: &Value) -> Vec<(String, Value)> {
    let inner: Vec<(String, &Value)> = match value {
        Value::Object(map) => map.iter().map(|(key, value)| (key.clone(), value)).collect(),
        Value::Array(items) => (1..).map(|at: u32| at.to_string()).zip(items).collect(),
        leaf => return vec![(String::new(), leaf.clone())],
    };
    let nest = |(outer, value): (String, &Value)| {
        let join = move |key: String| {
            if key.is_empty() { outer.clone() } else { format!("{outer}.{key}") }
        };
        flatten(value).into_iter().map(move |(key, leaf)| (join(key), leaf))
    };
    inner.into_iter().flat_map(nest).collect()
}

pub fn seconds(time: impl Into<Option<Time>>) -> Value {
    time.into().map(Time::as_secs_f64).into()
}

pub fn summary(summary: Summary) -> Value {
    json!({"min": summary.min, "max": summary.max, "mean": summary.mean})
}

/// Serializes a time, or an optional one, in seconds.
pub(crate) fn in_seconds<T, S>(time: &T, serializer: S) -> Result<S::Ok, S::Error>
where
    T: Copy + Into<Option<Time>>,
    S: serde::Serializer,
{
    serde::Serialize::serialize(&seconds(*time), serializer)
}
