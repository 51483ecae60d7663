//! The difference between two sets of tables, as the operations of a JSON patch (RFC 6902).
//!
//! SONiC's `config apply-patch` takes these, and its gNMI server turns a Set into them. It refuses
//! an empty table, and a path whose parent is missing.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::ser::SerializeMap;
use serde_json::{Value, json};

use super::editor::FieldPath;
use super::{Entry, Table, Tables};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Operation {
    /// The table, the key and the field, or the first of those. Each is escaped as in RFC 6901.
    pub path: Vec<String>,
    /// The new value, or `None` to remove the present one.
    pub value: Option<Value>,
    pub replaces: bool,
}

impl Serialize for Operation {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        let op = match (&self.value, self.replaces) {
            (None, _) => "remove",
            (Some(_), false) => "add",
            (Some(_), true) => "replace",
        };
        map.serialize_entry("op", op)?;
        map.serialize_entry("path", &format!("/{}", self.path.join("/")))?;
        self.value.iter().try_for_each(|value| map.serialize_entry("value", value))?;
        map.end()
    }
}

impl Operation {
    pub fn new(path: &[&str], value: Option<Value>, replaces: bool) -> Self {
        let path = path.iter().map(|part| part.replace('~', "~0").replace('/', "~1")).collect();
        Self { path, value, replaces }
    }
}

/// Gives each name whose values differ, with both of them.
fn differences<'a, T: PartialEq>(
    from: Option<&'a BTreeMap<String, T>>,
    to: Option<&'a BTreeMap<String, T>>,
) -> impl Iterator<Item = (&'a str, Option<&'a T>, Option<&'a T>)> {
    let names = BTreeSet::from_iter(from.into_iter().chain(to).flat_map(BTreeMap::keys));
    let both = names.into_iter().map(move |name| {
        (&**name, from.and_then(|it| it.get(name)), to.and_then(|it| it.get(name)))
    });
    both.filter(|(_, from, to)| from != to)
}

/// Gives the fewest operations that turn `from` into `to`, and that name nothing which stays.
pub fn patch(from: &Tables, to: &Tables) -> Vec<Operation> {
    let mut all = Vec::new();
    for (table, from, to) in differences::<Table>(Some(&from.0), Some(&to.0)) {
        if from.is_none() || to.is_none() {
            all.push(Operation::new(&[table], to.map(|it| json!(it)), false));
            continue;
        }
        for (key, from, to) in differences::<Entry>(from, to) {
            if from.is_none() || to.is_none() {
                all.push(Operation::new(&[table, key], to.map(|it| json!(it)), false));
                continue;
            }
            all.extend(differences(from, to).map(|(field, from, to)| {
                Operation::new(&[table, key, field], to.map(|it| json!(it)), from.is_some())
            }));
        }
    }
    all
}

pub(super) fn changed_fields(from: &Tables, to: &Tables) -> Vec<FieldPath> {
    let mut all = Vec::new();
    for (table, from, to) in differences(Some(&from.0), Some(&to.0)) {
        for (key, from, to) in differences(from, to) {
            all.extend(
                differences(from, to).map(|(field, ..)| (table.into(), key.into(), field.into())),
            );
        }
    }
    all
}
