//! Brings a switch's pipeline and contents to what is wanted: read, compare, write the difference.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result, anyhow};
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::Update;
use p4runtime_proto::v1::update::Type;
use quench_mechanisms::qcn::CONGESTION_POINT;
use quench_targets::entries::{Entry, FLOOD_GROUP, PipelineEntries};
use quench_targets::v1model;
use quench_yaml::SourceLocation;
use tonic::{Code, Status};

use crate::switch::dialect::{Dialect, P4INFO};
use crate::switch::entities::{self, Key, Value};
use crate::switch::guest;
use crate::switch::p4runtime::Session;

/// An entity, and the rule that asks for it.
type Wanted<'a> = (Key, Value, Option<&'a SourceLocation>);
type Found = BTreeMap<Key, Value>;

/// bmv2's P4Runtime server keeps a list of its own of each table's entries. After an entry is added
/// or removed over Thrift the two differ, and only a push puts that right.
#[derive(Debug)]
pub struct Disagreement;

impl fmt::Display for Disagreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table was edited behind the switch's P4Runtime server; if this stays, restart the switch")
    }
}

#[derive(Debug, Default)]
struct Writes<'a>(Vec<(Type, Wanted<'a>)>);

impl Writes<'_> {
    fn all(verb: Type, entities: Found) -> Self {
        Self(entities.into_iter().map(|(key, value)| (verb, (key, value, None))).collect())
    }

    async fn send(&self, session: &mut Session, scope: Scope<'_>) -> Result<()> {
        let update = |(verb, (key, value, _)): &(Type, Wanted<'_>)| Update {
            r#type: (*verb).into(),
            entity: Some(key.encode(value)),
        };
        let refused = session.write(self.0.iter().map(update).collect()).await?;
        let Some((position, status)) = refused.first() else { return Ok(()) };
        let (verb, (key, _, rule)) = &self.0[*position];
        let error = anyhow!(
            "cannot {} {}{}: {} ({:?}){}",
            verb.as_str_name().to_lowercase(),
            key.describe(scope.info()),
            rule.map(|rule| format!(", for the rule at {rule}")).unwrap_or_default(),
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
        let disagrees = status.code() == Code::AlreadyExists && scope.dialect().keeps_lists();
        Err(if disagrees { error.context(Disagreement) } else { error })
    }
}

/// Whether a push would cost nobody else their entries.
pub async fn holds_only_ours(session: &mut Session) -> Result<bool> {
    let tables = session.p4info().await?.map_or(0, |info| info.tables.len());
    let is_ours = |key| is_ours(key, Dialect::Bmv2);
    Ok(tables == P4INFO.tables.len() && read_replication(session).await?.keys().all(is_ours))
}

/// Whether the switch holds nothing at all, as when its program was just loaded.
pub async fn is_blank(session: &mut Session, scope: Scope<'_>) -> Result<bool> {
    for part in scope.parts() {
        if !part.read(session, scope).await?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// That of this release's v1model program.
pub fn cookie() -> u64 {
    v1model::program_hash()[..8].iter().fold(0, |cookie, &byte| cookie << 8 | u64::from(byte))
}

/// Pushes the v1model program if the switch does not run it, or is to `start_over`. Gives true after
/// a push.
pub async fn pipeline(session: &mut Session, start_over: bool) -> Result<bool> {
    let cookie = cookie();
    match session.cookie().await? {
        Some(running) if running == cookie && !start_over => return Ok(false),
        // bmv2 keeps these through a push while its server forgets them.
        Some(_) => {
            let held = read_replication(session).await?;
            Writes::all(Type::Delete, held).send(session, Scope::v1model()).await?
        }
        None => {}
    }
    session.push(Dialect::Bmv2, v1model::PROGRAM.into(), cookie).await.with_context(|| {
        format!(
            "cannot push the pipeline (check that the switch has `device_id` {}; if a client saved \
             a pipeline there and never committed it, send COMMIT or restart the switch)",
            session.device_id()
        )
    })?;
    Ok(true)
}

/// What Quench owns of a switch.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The tables of its own program, the flood group and all its clone sessions.
    Whole(Dialect, &'a P4Info),
    /// In someone else's program, the tables of Quench's controls. If a congestion point is among
    /// them, the clone sessions of the fabric's ports too.
    Controls(&'a P4Info),
}

impl<'a> Scope<'a> {
    pub fn v1model() -> Self {
        Self::Whole(Dialect::Bmv2, &P4INFO)
    }

    pub fn info(self) -> &'a P4Info {
        match self {
            Self::Whole(_, info) | Self::Controls(info) => info,
        }
    }

    fn dialect(self) -> Dialect {
        match self {
            Self::Whole(dialect, _) => dialect,
            Self::Controls(_) => Dialect::Bmv2,
        }
    }

    fn parts(self) -> Vec<Part> {
        let (tables, clones): (Vec<_>, _) = match self {
            Self::Whole(dialect, _) => (dialect.tables().into(), true),
            Self::Controls(info) => {
                (guest::tables(info).collect(), guest::has(info, CONGESTION_POINT.table))
            }
        };
        clones.then_some(None).into_iter().chain(tables.into_iter().map(Some)).map(Part).collect()
    }
}

/// One look at a switch's contents, and what it came to.
pub struct Pass<'a> {
    pub session: &'a mut Session,
    pub scope: Scope<'a>,
    /// Whether it also reads the parts in which `known` and `wanted` agree.
    pub is_sweep: bool,
    /// Without one, it leaves the tables alone that a policy fills.
    pub has_policy: bool,
    /// The updates that it sent.
    pub writes: u64,
    /// The entities that were not as `known`.
    pub drift: u64,
}

/// What one read gives: a table, or else the clone sessions and multicast groups.
#[derive(Clone, Copy)]
struct Part(Option<&'static str>);

impl Part {
    fn entries(self, contents: &PipelineEntries) -> impl Iterator<Item = &Entry> {
        contents.entries.iter().filter(move |entry| Some(entry.table) == self.0)
    }

    fn is_same(self, a: &PipelineEntries, b: &PipelineEntries) -> bool {
        let [ours, theirs] =
            [a, b].map(|of| self.entries(of).map(|e| (&e.key, e.action, &e.parameters)));
        match self.0 {
            Some(_) => ours.eq(theirs),
            None => (&a.flood, &a.clone_sessions) == (&b.flood, &b.clone_sessions),
        }
    }

    fn of<'a>(self, contents: &'a PipelineEntries, scope: Scope<'_>) -> Result<Vec<Wanted<'a>>> {
        if self.0.is_some() {
            let mut wanted = Vec::with_capacity(self.entries(contents).count());
            for entry in self.entries(contents) {
                let (key, value) = entities::resolve(entry, scope.info())?;
                wanted.push((key, value, entry.rule.as_ref()));
            }
            return Ok(wanted);
        }
        let session =
            |&(id, port)| Some((Key::Session(id), scope.dialect().session_to(port)?, None));
        let flood = (Key::Group(FLOOD_GROUP), Value::to_ports(&contents.flood), None);
        let flood = matches!(scope, Scope::Whole(..)).then_some(flood);
        Ok(contents.clone_sessions.iter().filter_map(session).chain(flood).collect())
    }

    async fn read(self, session: &mut Session, scope: Scope<'_>) -> Result<Found> {
        let Some(name) = self.0 else {
            let mut found = read_replication(session).await?;
            found.retain(|key, _| is_ours(key, scope.dialect()));
            return Ok(found);
        };
        let found = read(session, &[Key::whole(scope.info().by_name(name)?)]).await;
        let is_internal = found.as_ref().is_err_and(|status| status.code() == Code::Internal);
        let found = found.with_context(|| format!("cannot read table {name}"));
        if is_internal && scope.dialect().keeps_lists() {
            found.context(Disagreement)
        } else {
            found
        }
    }
}

impl Pass<'_> {
    /// Nothing is referred to before it exists, or after it is gone, so traffic sees no gap. Routes
    /// come longest first and go shortest first, so each packet meets its old route or its new one.
    pub async fn run(
        &mut self,
        wanted: &PipelineEntries,
        known: Option<&PipelineEntries>,
    ) -> Result<()> {
        let mut deferred = Vec::new();
        for part in self.scope.parts() {
            if !self.has_policy && part.0.is_some_and(|it| self.scope.dialect().holds_policy(it)) {
                continue;
            }
            if !self.is_sweep && known.is_some_and(|known| part.is_same(known, wanted)) {
                continue;
            }
            let mut found = part.read(self.session, self.scope).await?;
            let wanted = part.of(wanted, self.scope)?;
            let known = known.map(|known| part.of(known, self.scope)).transpose()?;
            if let (None, Scope::Controls(_)) = (part.0, self.scope) {
                let listed = || wanted.iter().chain(known.iter().flatten());
                found.retain(|key, _| listed().any(|(listed, ..)| listed == key));
            }
            self.drift += known.map_or(0, |known| differences(known, &found));
            let (writes, deletions) = compare(wanted, found);
            if part.0.is_none() && self.scope.dialect().keeps_lists() {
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
        self.writes += writes.0.len() as u64;
        writes.send(self.session, self.scope).await
    }
}

pub async fn read(session: &mut Session, wildcards: &[Key]) -> Result<Found, Status> {
    let found =
        session.read(wildcards.iter().map(|key| key.encode(&Value::Other)).collect()).await?;
    Ok(found.into_iter().filter_map(entities::decode).collect())
}

async fn read_replication(session: &mut Session) -> Result<Found> {
    let found = read(session, &[Key::Session(0), Key::Group(0)]).await;
    found.context("cannot read the clone sessions and multicast groups")
}

fn is_ours(key: &Key, dialect: Dialect) -> bool {
    match key {
        Key::Group(id) => *id == FLOOD_GROUP,
        Key::Session(id) => dialect.sessions().contains(id),
        Key::Entry { .. } => false,
    }
}

/// After someone else's push, bmv2 can hold replicas that no read shows and that an insertion adds
/// to. Inserting and deleting once removes them.
async fn clear_orphans(session: &mut Session, writes: &Writes<'_>) -> Result<()> {
    let inserted = writes.0.iter().filter(|(verb, _)| *verb == Type::Insert);
    let inserted: Found =
        inserted.map(|(_, (key, value, _))| (key.clone(), value.clone())).collect();
    Writes::all(Type::Insert, inserted.clone()).send(session, Scope::v1model()).await?;
    Writes::all(Type::Delete, inserted).send(session, Scope::v1model()).await
}

/// How many entities are missing, changed or extra.
fn differences(expected: Vec<Wanted<'_>>, found: &Found) -> u64 {
    let (mut wrong, mut extra) = (0, found.len() as u64);
    for (key, value, _) in expected {
        let held = found.get(&key);
        extra -= u64::from(held.is_some());
        wrong += u64::from(held != Some(&value));
    }
    wrong + extra
}

/// The insertions and modifications, and then the deletions, that turn `found` into `wanted`.
fn compare(wanted: Vec<Wanted<'_>>, mut found: Found) -> (Writes<'_>, Writes<'_>) {
    let mut writes = Writes::default();
    for entity in wanted {
        match found.remove(&entity.0) {
            None => writes.0.push((Type::Insert, entity)),
            Some(held) if held != entity.1 => writes.0.push((Type::Modify, entity)),
            Some(_) => {}
        }
    }
    (writes, Writes::all(Type::Delete, found))
}

#[cfg(test)]
mod tests {
    use p4runtime_proto::v1::entity::Entity as Kind;
    use p4runtime_proto::v1::field_match::FieldMatchType;
    use quench_targets::entries::Match;

    use super::*;

    fn station(mac: u64, port: u64) -> (Key, Value) {
        let entry = Entry {
            table: "quench_l2",
            key: vec![("destination", Match::Exact(mac))],
            action: "quench_forward",
            parameters: vec![("port", port)],
            rule: None,
        };
        entities::resolve(&entry, &P4INFO).unwrap()
    }

    fn verbs(writes: &Writes<'_>) -> Vec<(Type, String)> {
        writes.0.iter().map(|(verb, (key, ..))| (*verb, key.describe(&P4INFO))).collect()
    }

    #[test]
    fn a_changed_entry_is_modified_in_place() {
        let wanted = [station(1, 1), station(2, 9), station(3, 3)].map(|(k, v)| (k, v, None));
        let found = Found::from([station(1, 1), station(2, 2), station(4, 4)]);
        assert_eq!(differences(wanted.to_vec(), &found), 3);
        let (writes, deletions) = compare(wanted.into(), found);
        let entry = |mac| format!("the entry destination={mac} of table quench_l2");
        assert_eq!(verbs(&writes), [(Type::Modify, entry("0x2")), (Type::Insert, entry("0x3"))]);
        assert_eq!(verbs(&deletions), [(Type::Delete, entry("0x4"))]);
    }

    #[test]
    fn routes_read_back_as_written_and_go_shortest_first() {
        let route = |prefix: &str| {
            let entry = Entry {
                table: "quench_ipv6",
                key: vec![("destination", Match::Prefix(prefix.parse().unwrap()))],
                action: "quench_spread",
                parameters: vec![("group", 1), ("size", 2)],
                rule: None,
            };
            let (key, value) = entities::resolve(&entry, &P4INFO).unwrap();
            entities::decode(key.encode(&value)).filter(|read| *read == (key, value)).unwrap()
        };
        let found = Found::from(["::1/128", "fd00::/16", "::/0"].map(route));
        let entry = |key| (Type::Delete, format!("the entry {key} of table quench_ipv6"));
        let expected = ["/0", "destination=fd00::/16", "destination=::1/128"].map(entry);
        assert_eq!(verbs(&compare(Vec::new(), found).1), expected);
    }

    #[test]
    fn padding_and_order_are_no_difference() {
        let (key, value) = station(256, 0);
        let mut padded = key.encode(&value);
        let Some(Kind::TableEntry(entry)) = &mut padded.entity else { unreachable!() };
        let Some(FieldMatchType::Exact(exact)) = &mut entry.r#match[0].field_match_type else {
            unreachable!()
        };
        exact.value = vec![0, 0, 0, 0, 1, 0];
        assert_eq!(entities::decode(padded), Some((key, value)));
        let shuffled =
            Key::Group(1).encode(&Value::Replicas { replicas: vec![(2, 1), (1, 1)], length: 0 });
        assert_eq!(entities::decode(shuffled), Some((Key::Group(1), Value::to_ports(&[1, 2]))));
    }
}
