//! The tables of a CONFIG_DB, and the JSON files that hold them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quench_yaml::{Problem, Source, SourceLocation};
use serde::Serialize;
use serde_json::Value;

use super::schema::{self, DEVICE_METADATA, Reference};

pub type Entry = BTreeMap<String, String>;
pub type Table = BTreeMap<String, Entry>;
/// The keys of each table.
type Keys = BTreeMap<String, BTreeSet<String>>;

/// Some of a switch's tables, by name. As in Redis, no table is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Tables(pub BTreeMap<String, Table>);

impl Tables {
    pub fn has(&self, table: &str) -> bool {
        self.0.contains_key(table)
    }

    pub fn entries(&self, table: &str) -> impl Iterator<Item = (&str, &Entry)> + use<'_> {
        self.0.get(table).into_iter().flatten().map(|(key, entry)| (&**key, entry))
    }

    pub fn entry(&self, table: &str, key: &str) -> Option<&Entry> {
        self.0.get(table)?.get(key)
    }

    pub fn field(&self, table: &str, key: &str, field: &str) -> Option<&str> {
        self.entry(table, key)?.get(field).map(String::as_str)
    }

    /// Gives a field of the switch's own entry in `DEVICE_METADATA`.
    pub fn metadata(&self, field: &str) -> Option<&str> {
        self.field(DEVICE_METADATA, "localhost", field).filter(|value| !value.is_empty())
    }

    /// Gives the key of each entry that has this reference, with each name in it.
    pub fn references(&self, reference: Reference) -> impl Iterator<Item = (&str, &str)> {
        self.entries(reference.table).flat_map(move |(key, entry)| {
            let names = entry.get(reference.field).into_iter().flat_map(|it| schema::names(it));
            names.map(move |name| (key, name))
        })
    }

    /// Sets or removes a field. An entry goes with its last field.
    pub(super) fn set_field(&mut self, table: &str, key: &str, field: &str, value: Option<&str>) {
        if self.field(table, key, field) == value {
            return;
        }
        let mut entry = self.entry(table, key).cloned().unwrap_or_default();
        match value {
            Some(value) => entry.insert(field.into(), value.into()),
            None => entry.remove(field),
        };
        self.set_entry(table, key, Some(entry).filter(|entry| !entry.is_empty()));
    }

    pub(super) fn set_entry(&mut self, table: &str, key: &str, entry: Option<Entry>) {
        let entries = self.0.entry(table.into()).or_default();
        match entry {
            Some(entry) => entries.insert(key.into(), entry),
            None => entries.remove(key),
        };
        if entries.is_empty() {
            self.0.remove(table);
        }
    }

    /// Adds the table `name` from its JSON. An error names the part that is no table, and quotes no
    /// value.
    pub fn insert_json(&mut self, name: &str, table: &Value) -> Result<(), String> {
        let no_object = |place: &str| format!("{place} is not a JSON object");
        for (key, entry) in table.as_object().ok_or_else(|| no_object(name))? {
            let fields = entry.as_object().ok_or_else(|| no_object(&format!("{name}|{key}")))?;
            let fields = fields.iter().filter_map(|(field, it)| Some((field.clone(), text(it)?)));
            self.set_entry(name, key, Some(fields.collect()));
        }
        Ok(())
    }
}

/// Gives a value as Redis would hold it. People also write numbers and lists without quotes.
fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Array(items) => Some(Vec::from_iter(items.iter().filter_map(text)).join(",")),
        Value::Null | Value::Object(_) => None,
    }
}

/// The tables of one switch, from one file or from several.
#[derive(Debug, Clone, Default)]
pub struct ConfigDb {
    pub tables: Tables,
    /// The names of the tables that were not read.
    pub skipped: BTreeSet<String>,
    /// The files, each with the keys that it has in each table.
    files: Vec<(Arc<str>, Keys)>,
}

impl ConfigDb {
    /// Reads the QoS tables and `more`. No other table is kept, so neither is any secret.
    pub fn parse(source: &Source, more: &[&'static str]) -> Result<Self, Problem> {
        source.check()?;
        let root: Value = serde_json::from_str(source.text()).map_err(|error| {
            let (line, column) = (error.line() as u32, error.column() as u32);
            let cause = error.to_string();
            let cause = cause.rsplit_once(" at line").map_or(&*cause, |(cause, _)| cause);
            let fix = match ["{%", "{{"].iter().any(|it| source.text().contains(it)) {
                true => "it looks like a template, so give the output of `sonic-cfggen` for it",
                false => "correct it, or save the output of `show runningconfiguration all`",
            };
            SourceLocation { line, column, ..source.whole() }
                .problem(format!("this is not JSON: {cause}"), fix)
        })?;
        let (mut db, mut is_config) = (Self::default(), false);
        let known = BTreeSet::from_iter(schema::qos_tables().chain(more.iter().copied()));
        for (name, table) in root.as_object().into_iter().flatten() {
            if !known.contains(&**name) {
                db.skipped.insert(name.clone());
                continue;
            }
            is_config = true;
            db.tables.insert_json(name, table).map_err(|cause| {
                source.whole().problem(cause, r#"write a table as {"KEY": {"FIELD": "VALUE"}}"#)
            })?;
        }
        if !is_config {
            return Err(source.whole().problem(
                "it has no table of ports, QoS or buffers at its top level",
                "give a switch's config_db.json; for a switch with several ASICs, give each ASIC's file",
            ));
        }
        let keys =
            |(name, table): (&String, &Table)| (name.clone(), table.keys().cloned().collect());
        db.files.push((source.name.clone(), db.tables.0.iter().map(keys).collect()));
        Ok(db)
    }

    /// Reads the QoS tables from all the files of one switch.
    pub fn parse_all(sources: &[Source]) -> Result<Self, Problem> {
        sources.iter().try_fold(Self::default(), |all, source| all.merge(Self::parse(source, &[])?))
    }

    /// Adds another file of the same switch. It refuses a field on which the two disagree.
    pub fn merge(mut self, other: Self) -> Result<Self, Problem> {
        for (name, table) in &other.tables.0 {
            for (key, entry) in table {
                let mut merged = self.tables.entry(name, key).cloned().unwrap_or_default();
                for (field, value) in entry {
                    if merged.insert(field.clone(), value.clone()).is_some_and(|old| old != *value)
                    {
                        return Err(other.location(name, key).problem(
                            format!("`{field}` of {name}|{key} has another value in {}", self.file_of(name, key)),
                            "give only the file that is in force, or put each switch's files in a folder of their own",
                        ));
                    }
                }
                self.tables.set_entry(name, key, Some(merged));
            }
        }
        self.skipped.extend(other.skipped);
        self.files.extend(other.files);
        Ok(self)
    }

    pub fn file_names(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(|(name, _)| &**name)
    }

    /// Names the file that has an entry, or else the one that should have it.
    pub fn file_of(&self, table: &str, key: &str) -> &str {
        let rank =
            |keys: &BTreeMap<String, BTreeSet<String>>| keys.get(table).map(|it| it.contains(key));
        self.files.iter().rev().max_by_key(|(_, keys)| rank(keys)).map_or("", |(name, _)| name)
    }

    pub fn location(&self, table: &str, key: &str) -> SourceLocation {
        SourceLocation { file: self.file_of(table, key).into(), ..SourceLocation::default() }
    }
}
