//! Changes what some ports and queues get from a switch's tables, and leaves all others as they are.
//!
//! Ports share entries, both through keys with ranges and through references. A shared entry is
//! changed in place if all who share it want the same. Otherwise the key is split, or those who want
//! a change get a copy.

use std::collections::{BTreeMap, BTreeSet};

use sha2::{Digest, Sha256};

use super::rows::{Member, Rows};
use super::schema::{self, BUFFER_PROFILE, GLOBAL, REFERENCES, Reference};
use super::updater::updated_profile;
use super::{Config, Entry, Tables};

/// The names of the entries that Quench adds begin with this.
pub const PREFIX: &str = "QUENCH_";

/// A table, a key and a field.
pub type FieldPath = (String, String, String);

/// What a port or a queue wants of the entry that it refers to.
pub struct WantedObject {
    /// The entry's whole content, or `None` for no reference.
    pub content: Option<Entry>,
    /// The fields that the policy decides, whether or not they change.
    pub covered: Vec<String>,
}

pub struct Editor {
    pub tables: Tables,
    /// The fields that the policy decides. Some of them it wants absent.
    pub covered: BTreeSet<FieldPath>,
    /// Whether references are written `[TABLE|name]`, which is all that an older release reads.
    has_old_references: bool,
}

impl Editor {
    pub fn new(tables: Tables) -> Self {
        let is_old = |it: &Reference| {
            let mut values = tables.entries(it.table).filter_map(|(_, entry)| entry.get(it.field));
            values.any(|value| value.starts_with('['))
        };
        Self { has_old_references: REFERENCES.iter().any(is_old), tables, covered: BTreeSet::new() }
    }

    pub fn reference_to(&self, table: &str, name: &str) -> String {
        if self.has_old_references { format!("[{table}|{name}]") } else { name.into() }
    }

    pub fn set(&mut self, table: &str, key: &str, field: &str, value: Option<&str>) {
        self.tables.set_field(table, key, field, value);
        self.cover(table, key, field);
    }

    fn cover(&mut self, table: &str, key: &str, field: &str) {
        self.covered.insert((table.into(), key.into(), field.into()));
    }

    /// Gives each member its value of `field`.
    pub fn set_fields(
        &mut self,
        table: &'static str,
        field: &str,
        wanted: &BTreeMap<Member, Option<String>>,
    ) {
        let rows = Rows::new(&self.tables, table);
        let mut keys = BTreeMap::new();
        for ((port, at), value) in wanted {
            let holders = rows
                .keys(port, *at)
                .iter()
                .filter(|key| self.tables.field(table, key, field).is_some());
            for key in holders.cloned().chain([rows.key_for(&self.tables, port, *at, field)]) {
                keys.insert(key, value.as_deref());
            }
        }
        let mut splits = Vec::new();
        for (key, value) in keys {
            let present = self.tables.field(table, &key, field);
            let mut members = rows.members.get(&key).into_iter().flatten();
            match members.all(|it| wanted.get(it).map_or(present, Option::as_deref) == value) {
                true => self.set(table, &key, field, value),
                false => splits.push(key),
            }
        }
        for key in splits {
            split(&mut self.tables, &rows, table, &key);
            for member @ (port, at) in &rows.members[&key] {
                let own = rows.own_key(port, *at);
                wanted
                    .get(member)
                    .into_iter()
                    .for_each(|it| self.set(table, &own, field, it.as_deref()));
            }
        }
    }

    /// Makes each member's `reference` lead to the content that it wants.
    pub fn set_objects(&mut self, reference: Reference, wanted: &BTreeMap<Member, WantedObject>) {
        let Reference { table, field, target } = reference;
        let before = self.tables.clone();
        let config = Config::new(&before);
        let agreed = agreed_contents(&config, reference, wanted);
        for (name, content) in &agreed {
            self.tables.set_entry(target, name, Some((*content).clone()));
        }
        let (mut values, mut abandoned) = (BTreeMap::new(), BTreeSet::new());
        for (member @ (port, at), WantedObject { content, covered }) in wanted {
            let present = config.object(reference, port, *at).map(|it| it.name);
            let name = match content {
                _ if present.and_then(|it| self.tables.entry(target, it)) == content.as_ref() => {
                    let holder = config.holder(reference, port);
                    let value = config.field(table, holder, *at, field).map(String::from);
                    values.insert((holder.into(), *at), value);
                    present.map(String::from)
                }
                _ => {
                    let name = content.as_ref().map(|content| self.add_object(target, content));
                    values.insert(
                        member.clone(),
                        name.as_ref().map(|it| self.reference_to(target, it)),
                    );
                    abandoned.extend(present.filter(|it| it.starts_with(PREFIX)));
                    name
                }
            };
            for name in name.iter() {
                covered.iter().for_each(|field| self.cover(target, name, field));
            }
        }
        self.set_fields(table, field, &values);
        let uses = REFERENCES.into_iter().filter(|it| it.target == target);
        uses.flat_map(|it| self.tables.references(it))
            .for_each(|(_, name)| _ = abandoned.remove(name));
        abandoned.into_iter().for_each(|name| self.tables.set_entry(target, name, None));
    }

    /// Gives the name of an entry with this content, which follows from the content.
    fn add_object(&mut self, table: &str, content: &Entry) -> String {
        let name = |attempt: u32| {
            let hash =
                Sha256::digest(serde_json::to_vec(&(attempt, content)).expect("it is plain data"));
            format!("{PREFIX}{:08x}", u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]))
        };
        let is_usable =
            |name: &String| self.tables.entry(table, name).is_none_or(|it| it == content);
        let name = (0..).map(name).find(is_usable).expect("a table is finite");
        self.tables.set_entry(table, &name, Some(content.clone()));
        name
    }
}

/// Replaces a key that stands for several members by one key for each.
pub fn split(tables: &mut Tables, rows: &Rows, table: &str, key: &str) {
    let shared = tables.entry(table, key).cloned().unwrap_or_default();
    tables.set_entry(table, key, None);
    for (port, at) in &rows.members[key] {
        let own = rows.own_key(port, *at);
        for (name, value) in &shared {
            let kept = tables.field(table, &own, name).unwrap_or(value).to_owned();
            tables.set_field(table, &own, name, Some(&kept));
        }
    }
}

/// Finds the entries whose users all want the same content, and gives that content if SONiC takes it.
fn agreed_contents<'a>(
    config: &Config<'a>,
    reference: Reference,
    wanted: &'a BTreeMap<Member, WantedObject>,
) -> BTreeMap<&'a str, &'a Entry> {
    let mut wishes = BTreeMap::<&str, BTreeSet<Option<&Entry>>>::new();
    let rows = config.rows(reference.table);
    let wish = |member: &Member| wanted.get(member)?.content.as_ref();
    for other in REFERENCES.into_iter().filter(|it| it.target == reference.target) {
        for (key, name) in config.tables.references(other) {
            let all = wishes.entry(name).or_default();
            match rows.members.get(key).filter(|_| other == reference) {
                None => _ = all.insert(None),
                Some(_) if key == GLOBAL && reference == schema::DSCP_TO_TC => {
                    let ports = config.ports().into_iter().chain(wanted.keys().map(|it| &*it.0));
                    let relying = ports.filter(|port| config.holder(reference, port) == GLOBAL);
                    all.extend(relying.map(|port| wish(&(port.into(), 0))));
                }
                Some(members) => all.extend(members.iter().map(wish)),
            }
        }
    }
    let agreed = wishes.into_iter().filter(|(name, all)| {
        all.len() == 1 && config.tables.entry(reference.target, name).is_some()
    });
    let can_change = |(name, content): &(&str, &Entry)| {
        let profile = config.tables.entry(BUFFER_PROFILE, name);
        let profile = profile.filter(|_| reference.target == BUFFER_PROFILE);
        profile.is_none_or(|present| updated_profile(present, content) == **content)
    };
    agreed.filter_map(|(name, all)| Some((name, (*all.first()?)?))).filter(can_change).collect()
}
