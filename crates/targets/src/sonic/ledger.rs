//! What a switch held in each field before Quench owned that field.
//!
//! Each pass translates the plan onto the switch's tables with those values put back. A field that a
//! policy no longer covers therefore returns to what was found, and all others stay as they are now.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::rows::Rows;
use super::schema::{GLOBAL, PORT, PORT_TABLES, REFERENCES};
use super::{Tables, Wanted, translate};

/// Its JSON is stored, so its form must not change.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// The switch's own MAC address, which tells it from another that has taken its place.
    mac: Option<String>,
    /// For each table, key and field, the value that was found. `None` stands for no field.
    found: BTreeMap<String, BTreeMap<String, BTreeMap<String, Option<String>>>>,
}

/// What one pass must do.
pub struct Reconciliation {
    pub tables: Tables,
    /// This must be stored before `tables` are written. It covers the old fields and the new ones.
    pub before_writing: Ledger,
    pub after_writing: Ledger,
    pub warnings: Vec<String>,
}

impl Ledger {
    pub fn fields(&self) -> impl Iterator<Item = ([&str; 3], Option<&str>)> {
        self.found.iter().flat_map(|(table, keys)| {
            keys.iter().flat_map(move |(key, fields)| {
                fields.iter().map(move |(field, value)| ([&**table, key, field], value.as_deref()))
            })
        })
    }

    fn insert(&mut self, [table, key, field]: [&str; 3], value: Option<&str>) {
        let fields = self.found.entry(table.into()).or_default().entry(key.into()).or_default();
        fields.insert(field.into(), value.map(Into::into));
    }

    /// An error is that of [`translate`].
    pub fn reconcile(
        &self,
        wanted: Wanted<'_>,
        present: &Tables,
    ) -> Result<Reconciliation, String> {
        let empty = Self { mac: present.metadata("mac").map(str::to_lowercase), ..Self::default() };
        let mut before_writing = if self.mac == empty.mac { self.clone() } else { empty.clone() };
        let mut found = present.clone();
        for ([table, key, field], value) in before_writing.fields() {
            found.set_field(table, key, field, value);
        }
        keep_valid(&mut found, present);
        let (translation, mut after_writing) = (translate(wanted, &found)?, empty);
        for (table, key, field) in &translation.owned {
            for ledger in [&mut before_writing, &mut after_writing] {
                ledger.insert([table, key, field], found.field(table, key, field));
            }
        }
        Ok(Reconciliation {
            tables: translation.tables,
            before_writing,
            after_writing,
            warnings: translation.warnings,
        })
    }
}

/// Mends what others have made invalid since the values in `found` were recorded. They may have
/// removed a port or an entry that those name, or have come to use an entry that Quench added.
fn keep_valid(found: &mut Tables, present: &Tables) {
    for table in PORT_TABLES.into_iter().filter(|_| present.has(PORT)) {
        for (key, members) in Rows::new(found, table).members {
            let is_gone = |port: &str| port != GLOBAL && present.entry(PORT, port).is_none();
            if present.entry(table, &key).is_none() && members.iter().any(|(port, _)| is_gone(port))
            {
                found.set_entry(table, &key, None);
            }
        }
    }
    for reference in REFERENCES {
        let dangling = found
            .references(reference)
            .filter(|(_, name)| found.entry(reference.target, name).is_none());
        for (key, name) in
            Vec::from_iter(dangling.map(|(key, name)| (key.to_owned(), name.to_owned())))
        {
            match present.entry(reference.target, &name) {
                Some(entry) => found.set_entry(reference.target, &name, Some(entry.clone())),
                None => {
                    let own = present.field(reference.table, &key, reference.field);
                    let is_same = own == found.field(reference.table, &key, reference.field);
                    found.set_field(
                        reference.table,
                        &key,
                        reference.field,
                        own.filter(|_| is_same),
                    );
                }
            }
        }
    }
}
