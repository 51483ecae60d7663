//! Brings a switch's pipeline and contents to what is wanted: read, compare, write the difference.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow};
use p4runtime_proto::config::{P4Info, Table};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{Entity, TableEntry, Update};
use quench_policy::Place;
use quench_policy::pipeline::{self, Contents, Entry, FLOOD_GROUP, TABLES};
use tonic::Code;

use crate::entities::{self, clone_session, multicast_group};
use crate::p4runtime::Session;

pub static P4INFO: LazyLock<P4Info> =
    LazyLock::new(|| P4Info::from_text(pipeline::P4INFO).expect("p4c wrote this P4Info"));

/// An entity, and the rule that asks for it.
type Wanted<'a> = (Entity, Option<&'a Place>);

/// bmv2's P4Runtime server keeps a list of its own of each table's entries. After an entry is added
/// or removed over Thrift the two differ, and only a push puts that right.
#[derive(Debug)]
pub struct Disagreement;

impl fmt::Display for Disagreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table was edited behind the switch's P4Runtime server")
    }
}

#[derive(Debug, Default)]
struct Writes<'a> {
    updates: Vec<Update>,
    rules: Vec<Option<&'a Place>>,
}

impl<'a> Writes<'a> {
    fn push(&mut self, verb: Type, (entity, rule): Wanted<'a>) {
        self.updates.push(Update { r#type: verb.into(), entity: Some(entity) });
        self.rules.push(rule);
    }

    fn all(verb: Type, entities: impl IntoIterator<Item = Entity>) -> Self {
        let mut writes = Self::default();
        entities.into_iter().for_each(|entity| writes.push(verb, (entity, None)));
        writes
    }

    async fn send(&self, session: &mut Session) -> Result<()> {
        let refused = session.write(&self.updates).await?;
        let Some((position, status)) = refused.first() else { return Ok(()) };
        let update = &self.updates[*position];
        let error = anyhow!(
            "cannot {} {}{}: {} ({:?}){}",
            update.r#type().as_str_name().to_lowercase(),
            update.entity.as_ref().map(|e| entities::describe(e, &P4INFO)).unwrap_or_default(),
            self.rules[*position]
                .map(|rule| format!(", for the rule at {rule}"))
                .unwrap_or_default(),
            if status.message().is_empty() {
                "the switch gave no reason"
            } else {
                status.message()
            },
            status.code(),
            match refused.len() - 1 {
                0 => String::new(),
                more => format!("; {more} more were refused"),
            },
        );
        Err(if status.code() == Code::AlreadyExists { error.context(Disagreement) } else { error })
    }
}

/// Whether a push would cost nobody else their entries.
pub async fn holds_only_ours(session: &mut Session) -> Result<bool> {
    let tables = session.p4info().await?.map_or(0, |info| info.tables.len());
    Ok(tables == P4INFO.tables.len() && read_replication(session).await?.iter().all(is_ours))
}

/// Pushes the program if the switch does not run it, or is to `start_over`. Gives true after a push.
pub async fn pipeline(session: &mut Session, start_over: bool) -> Result<bool> {
    let hash = pipeline::program_hash();
    let cookie = hash[..8].iter().fold(0, |cookie, &byte| cookie << 8 | u64::from(byte));
    match session.cookie().await? {
        Some(running) if running == cookie && !start_over => return Ok(false),
        // bmv2 keeps these through a push while its server forgets them.
        Some(_) => {
            Writes::all(Type::Delete, read_replication(session).await?).send(session).await?
        }
        None => {}
    }
    session.push(&P4INFO, pipeline::PROGRAM.as_bytes(), cookie).await?;
    Ok(true)
}

/// One look at a switch's contents, and what it came to.
pub struct Pass<'a> {
    pub session: &'a mut Session,
    /// Whether it also reads the parts in which `known` and `wanted` agree.
    pub is_sweep: bool,
    /// The updates that it sent.
    pub writes: u64,
    /// The entities that were not as `known`.
    pub drift: u64,
}

/// What one read gives: a table, or else the clone sessions and multicast groups.
#[derive(Clone, Copy)]
struct Part(Option<&'static str>);

impl Part {
    fn entries(self, contents: &Contents) -> impl Iterator<Item = &Entry> {
        contents.entries.iter().filter(move |entry| Some(entry.table) == self.0)
    }

    fn is_same(self, a: &Contents, b: &Contents) -> bool {
        let [ours, theirs] = [a, b].map(|of| self.entries(of).map(|e| (&e.key, &e.parameters)));
        match self.0 {
            Some(_) => ours.eq(theirs),
            None => (&a.flood, &a.clone_sessions) == (&b.flood, &b.clone_sessions),
        }
    }

    fn of(self, contents: &Contents) -> Result<Vec<Wanted<'_>>> {
        if self.0.is_some() {
            let entries = self.entries(contents);
            return entries
                .map(|e| Ok((entities::table_entry(e, &P4INFO)?, e.rule.as_ref())))
                .collect();
        }
        let sessions = contents.clone_sessions.iter().map(|&(id, port)| clone_session(id, &[port]));
        let all = sessions.chain([multicast_group(FLOOD_GROUP, &contents.flood)]);
        Ok(all.map(|entity| (entity, None)).collect())
    }

    async fn read(self, session: &mut Session) -> Result<Found> {
        let Some(name) = self.0 else {
            return Ok(index(read_replication(session).await?.into_iter().filter(is_ours)));
        };
        let table_id = P4INFO.by_name::<Table>(name)?.id();
        let whole_table = Kind::TableEntry(TableEntry { table_id, ..TableEntry::default() });
        let found = session.read(vec![whole_table.into()]).await;
        let is_internal = found.as_ref().is_err_and(|status| status.code() == Code::Internal);
        let found = found.map(index).with_context(|| format!("cannot read table {name}"));
        if is_internal { found.context(Disagreement) } else { found }
    }
}

impl Pass<'_> {
    /// Nothing is referred to before it exists, or after it is gone, so traffic sees no gap.
    pub async fn run(&mut self, wanted: &Contents, known: Option<&Contents>) -> Result<()> {
        let mut deferred = Vec::new();
        for part in [None].into_iter().chain(TABLES.map(Some)).map(Part) {
            if !self.is_sweep && known.is_some_and(|known| part.is_same(known, wanted)) {
                continue;
            }
            let found = part.read(self.session).await?;
            if let Some(known) = known {
                self.drift += differences(part.of(known)?, &found);
            }
            let (writes, deletions) = compare(part.of(wanted)?, found);
            if part.0.is_none() {
                clear_orphans(self.session, &writes).await?;
            }
            self.send(&writes).await?;
            deferred.push(deletions);
        }
        for deletions in deferred.iter().rev() {
            self.send(deletions).await?;
        }
        Ok(())
    }

    async fn send(&mut self, writes: &Writes<'_>) -> Result<()> {
        self.writes += writes.updates.len() as u64;
        writes.send(self.session).await
    }
}

async fn read_replication(session: &mut Session) -> Result<Vec<Entity>> {
    let found = session.read(vec![clone_session(0, &[]), multicast_group(0, &[])]).await;
    found.context("cannot read the clone sessions and multicast groups")
}

fn is_ours(entity: &Entity) -> bool {
    match entities::replication(entity) {
        Some(Replication::MulticastGroupEntry(group)) => group.multicast_group_id == FLOOD_GROUP,
        Some(Replication::CloneSessionEntry(session)) => {
            pipeline::CLONE_SESSIONS.contains(&session.session_id)
        }
        None => false,
    }
}

/// After someone else's push, bmv2 can hold replicas that no read shows and that an insertion adds
/// to. Inserting and deleting once removes them.
async fn clear_orphans(session: &mut Session, writes: &Writes<'_>) -> Result<()> {
    let inserted = writes.updates.iter().filter(|update| update.r#type() == Type::Insert);
    let inserted: Vec<_> = inserted.filter_map(|update| update.entity.clone()).collect();
    Writes::all(Type::Insert, inserted.clone()).send(session).await?;
    Writes::all(Type::Delete, inserted).send(session).await
}

/// Entities by their keys.
type Found = BTreeMap<Vec<u8>, Entity>;

fn keyed(mut entity: Entity) -> (Vec<u8>, Entity) {
    entities::normalize(&mut entity);
    (entities::key(&entity), entity)
}

fn index(entities: impl IntoIterator<Item = Entity>) -> Found {
    entities.into_iter().map(keyed).collect()
}

/// How many entities are missing, changed or extra.
fn differences(expected: Vec<Wanted<'_>>, found: &Found) -> u64 {
    let (mut wrong, mut extra) = (0, found.len() as u64);
    for (key, entity) in expected.into_iter().map(|(entity, _)| keyed(entity)) {
        let held = found.get(&key);
        extra -= u64::from(held.is_some());
        wrong += u64::from(held != Some(&entity));
    }
    wrong + extra
}

/// The insertions and modifications, and then the deletions, that turn `found` into `wanted`.
fn compare(wanted: Vec<Wanted<'_>>, mut found: Found) -> (Writes<'_>, Writes<'_>) {
    let mut writes = Writes::default();
    for (entity, rule) in wanted {
        let (key, entity) = keyed(entity);
        match found.remove(&key) {
            None => writes.push(Type::Insert, (entity, rule)),
            Some(held) if held != entity => writes.push(Type::Modify, (entity, rule)),
            Some(_) => {}
        }
    }
    (writes, Writes::all(Type::Delete, found.into_values()))
}

#[cfg(test)]
mod tests {
    use p4runtime_proto::v1::field_match::FieldMatchType;

    use super::*;

    fn station(mac: u64, port: u64) -> Entity {
        let entry = Entry {
            table: "quench_l2",
            key: vec![("destination", mac)],
            action: "quench_forward",
            parameters: vec![("port", port)],
            rule: None,
        };
        entities::table_entry(&entry, &P4INFO).unwrap()
    }

    fn verbs(writes: &Writes<'_>) -> Vec<(Type, String)> {
        let name = |update: &Update| entities::describe(update.entity.as_ref().unwrap(), &P4INFO);
        writes.updates.iter().map(|update| (update.r#type(), name(update))).collect()
    }

    #[test]
    fn a_changed_entry_is_modified_in_place() {
        let wanted = [station(1, 1), station(2, 9), station(3, 3)].map(|entity| (entity, None));
        let found = index([station(1, 1), station(2, 2), station(4, 4)]);
        assert_eq!(differences(wanted.to_vec(), &found), 3);
        let (writes, deletions) = compare(wanted.into(), found);
        let entry = |mac| format!("the entry destination={mac} of table quench_l2");
        assert_eq!(verbs(&writes), [(Type::Modify, entry("0x2")), (Type::Insert, entry("0x3"))]);
        assert_eq!(verbs(&deletions), [(Type::Delete, entry("0x4"))]);
    }

    #[test]
    fn padding_and_order_are_no_difference() {
        let mut padded = station(256, 0);
        let Some(Kind::TableEntry(entry)) = &mut padded.entity else { unreachable!() };
        let Some(FieldMatchType::Exact(exact)) = &mut entry.r#match[0].field_match_type else {
            unreachable!()
        };
        exact.value = vec![0, 0, 0, 0, 1, 0];
        let wanted = vec![(station(256, 0), None), (multicast_group(1, &[1, 2]), None)];
        let (writes, deletions) = compare(wanted, index([multicast_group(1, &[2, 1]), padded]));
        assert_eq!((verbs(&writes), verbs(&deletions)), (vec![], vec![]));
    }
}
