//! What a switch held in each field before Quench owned that field.
//!
//! Each pass translates the plan onto the switch's tables with those values put back. A field that a
//! policy no longer covers therefore returns to what was found, and all others stay as they are now.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::editor::{FieldPath, PREFIX, split};
use super::rows::Rows;
use super::schema::{BUFFER_POOL, BUFFER_PROFILE, GLOBAL, PORT, PORT_TABLES, REFERENCES};
use super::updater::updated_profile;
use super::{Config, Tables, Translation, Wanted, translate};

/// Its JSON is stored, so its form must not change.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// For each table, key and field, the value that was found. `None` stands for no field.
    found: BTreeMap<String, BTreeMap<String, BTreeMap<String, Option<String>>>>,
    /// The fields that the policy does not decide. They were copied when a key with a range was split.
    copied: BTreeSet<FieldPath>,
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

    /// Gives the switch's tables with the values that were found put back.
    fn restore(&self, present: &Tables) -> Tables {
        let mut found = present.clone();
        for ([table, key, field], value) in self.fields() {
            found.set_field(table, key, field, value);
        }
        // An entry that Quench added would be invalid with only the fields that others have given it.
        for (table, keys) in &self.found {
            for (key, fields) in keys {
                let is_whole =
                    key.starts_with(PREFIX) || table == BUFFER_POOL && fields.contains_key("type");
                if is_whole && fields.values().all(Option::is_none) {
                    found.set_entry(table, key, None);
                }
            }
        }
        self.keep_edited_copies(&mut found, present);
        keep_valid(&mut found, present);
        found
    }

    /// Leaves a key split if someone has edited one of the copies, which its range could not hold.
    fn keep_edited_copies(&self, found: &mut Tables, present: &Tables) {
        for table in PORT_TABLES {
            let rows = Rows::new(found, table);
            for (key, members) in
                rows.members.iter().filter(|it| present.entry(table, it.0).is_none())
            {
                let shared = found.entry(table, key).cloned().unwrap_or_default();
                let parts = members.iter().map(|(port, at)| rows.own_key(port, *at));
                let parts = Vec::from_iter(parts.filter(|own| own != key));
                let mut edits = Vec::new();
                for own in &parts {
                    edits.extend(shared.iter().filter_map(|(field, value)| {
                        let path = (table.to_owned(), own.clone(), field.clone());
                        let now = present.field(table, own, field);
                        (self.copied.contains(&path) && now != Some(value))
                            .then_some((own, field, now))
                    }));
                }
                if edits.is_empty() {
                    continue;
                }
                split(found, &rows, table, key);
                for (own, field, now) in edits {
                    found.set_field(table, own, field, now);
                }
            }
        }
    }

    /// An error is that of [`translate`].
    pub fn reconcile(
        &self,
        wanted: Wanted<'_>,
        present: &Tables,
    ) -> Result<Reconciliation, String> {
        let found = self.restore(present);
        let (mut before_writing, mut after_writing) = (self.clone(), Self::default());
        let Translation { mut tables, owned, copied, mut warnings } = translate(wanted, &found)?;
        // The switch would refuse the repair of any other edit to a buffer profile.
        for (name, profile) in present.entries(BUFFER_PROFILE) {
            let updated = tables.entry(BUFFER_PROFILE, name).map(|it| updated_profile(profile, it));
            tables.set_entry(BUFFER_PROFILE, name, updated);
        }
        for (table, key, field) in &owned {
            for ledger in [&mut before_writing, &mut after_writing] {
                ledger.insert([table, key, field], found.field(table, key, field));
            }
        }
        // Until the write is confirmed, a field may hold the value of either policy.
        before_writing.copied.retain(|it| copied.contains(it) || !owned.contains(it));
        after_writing.copied = copied;
        let ambiguity =
            Config::new(&tables).ambiguity().map(|(_, _, cause, fix)| format!("{cause}; {fix}"));
        warnings.extend(ambiguity);
        Ok(Reconciliation { tables, before_writing, after_writing, warnings })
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
