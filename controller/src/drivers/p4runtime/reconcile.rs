//! Brings a switch's tables, clone sessions and multicast groups to what is wanted: it reads them,
//! compares, and writes the difference.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result, anyhow};
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::Update;
use p4runtime_proto::v1::update::Type;
use quench_targets::entries::{Entry, FLOOD_GROUP, NOTIFICATION_QUEUES, PipelineEntries, QUEUES};
use quench_units::QueueId;
use quench_yaml::SourceLocation;
use tonic::{Code, Status};

use super::entities::{self, Key, Value};
use super::program::Program;
use super::session::Session;
use crate::desired::Assignment;
use crate::drivers::{QueueSupport, ReconcileReport, ReconcileRequest};

/// An entity, and the policy rule that asks for it.
type Wanted<'a> = (Key, Value, Option<&'a SourceLocation>);
type Found = BTreeMap<Key, Value>;

/// The error for a server whose copy of a table differs from the switch's. On bmv2 this follows
/// when an entry is added or removed over Thrift, and only a push mends it.
#[derive(Debug)]
pub struct StaleEntryCache;

impl fmt::Display for StaleEntryCache {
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
            key.describe(scope.info),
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
        let is_stale = status.code() == Code::AlreadyExists && scope.program.server_caches_entries;
        Err(if is_stale { error.context(StaleEntryCache) } else { error })
    }
}

/// Whether the switch holds nothing in `scope`, as when its program was just loaded.
pub async fn is_empty(session: &mut Session, scope: Scope<'_>) -> Result<bool> {
    for part in scope.parts() {
        if !part.read(session, scope).await?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The part of a switch's contents that Quench owns.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub program: &'a Program,
    /// The P4Info of the program that the switch runs, whose ids may differ from `program`'s.
    pub info: &'a P4Info,
    /// The tables, in the order of writing.
    pub tables: &'a [&'static str],
    pub replication: Replication,
}

/// Which of a switch's clone sessions and multicast groups Quench owns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replication {
    Nothing,
    /// It owns only the clone sessions of the fabric's ports.
    PortCloneSessions,
    /// It owns the flood groups, and the program's whole range of clone sessions.
    All,
}

impl<'a> Scope<'a> {
    /// Gives the scope on a switch that runs Quench's own program.
    pub fn whole(program: &'a Program, info: &'a P4Info) -> Self {
        Self { program, info, tables: program.tables, replication: Replication::All }
    }

    fn parts(self) -> Vec<Part> {
        let replication = (self.replication != Replication::Nothing).then_some(Part::Replication);
        replication.into_iter().chain(self.tables.iter().copied().map(Part::Table)).collect()
    }
}

/// Translates an assignment into the entries of its switch's program.
pub fn entries(of: &Assignment, queues: QueueSupport) -> PipelineEntries {
    let mut plan = Cow::Borrowed(of.plan());
    // The classes then share queue 0, and so must be protected from each other there.
    if queues == QueueSupport::One && plan.has_several_queues() {
        let classes = plan.to_mut().ports.iter_mut().flat_map(|port| &mut port.classes);
        classes.for_each(|class| class.queue = None);
    }
    PipelineEntries::new(of.switch(), &plan, of.forwarding(), of.packet_size())
}

/// Brings everything in `scope` to what the request wants.
pub async fn run(
    session: &mut Session,
    scope: Scope<'_>,
    request: ReconcileRequest<'_>,
) -> ReconcileReport {
    let wanted = entries(request.wanted, request.queues);
    run_with_entries(session, scope, request, &wanted).await
}

/// Does the same as [`run`], for a caller that already has the request's [`entries`].
pub async fn run_with_entries(
    session: &mut Session,
    scope: Scope<'_>,
    request: ReconcileRequest<'_>,
    wanted: &PipelineEntries,
) -> ReconcileReport {
    let applied = request.applied.take().as_ref().map(|it| entries(it, request.queues));
    let (is_sweep, has_policy) = (request.is_sweep, request.wanted.has_policy());
    let lacks_queues = request.queues != QueueSupport::Eight;
    let mut pass = Pass { session, scope, is_sweep, has_policy, lacks_queues, writes: 0, drift: 0 };
    let settings = pass.run(wanted, applied.as_ref()).await;
    ReconcileReport {
        settings,
        queues: Ok(()),
        writes: pass.writes,
        drift: pass.drift,
        warning: None,
    }
}

/// One pass over a switch's contents. The fields are as in the request and the report.
struct Pass<'a> {
    session: &'a mut Session,
    scope: Scope<'a>,
    is_sweep: bool,
    has_policy: bool,
    lacks_queues: bool,
    writes: u64,
    drift: u64,
}

/// A part of the switch's contents that one read fetches.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    /// This is the clone sessions and the multicast groups.
    Replication,
    Table(&'static str),
}

impl Part {
    fn entries(self, contents: &PipelineEntries) -> impl Iterator<Item = &Entry> {
        contents.entries.iter().filter(move |entry| Self::Table(entry.table) == self)
    }

    fn is_same(self, a: &PipelineEntries, b: &PipelineEntries) -> bool {
        let [ours, theirs] =
            [a, b].map(|of| self.entries(of).map(|e| (&e.key, e.action, &e.parameters)));
        match self {
            Self::Table(_) => ours.eq(theirs),
            Self::Replication => {
                (&a.flood, &a.vlan_groups, &a.clone_sessions, a.clone_queue)
                    == (&b.flood, &b.vlan_groups, &b.clone_sessions, b.clone_queue)
            }
        }
    }

    fn resolve<'a>(
        self,
        contents: &'a PipelineEntries,
        scope: Scope<'_>,
        clone_queue: QueueId,
    ) -> Result<Vec<Wanted<'a>>> {
        if self != Self::Replication {
            let mut wanted = Vec::with_capacity(self.entries(contents).count());
            for entry in self.entries(contents) {
                let (key, value) = entities::resolve(entry, scope.info)?;
                wanted.push((key, value, entry.rule.as_ref()));
            }
            return Ok(wanted);
        }
        let session = |&(id, port)| {
            Some((Key::Session(id), (scope.program.clone_session_to)(port, clone_queue)?, None))
        };
        let flood = (Key::Group(FLOOD_GROUP), Value::to_ports(&contents.flood), None);
        let of_vlan = |(id, replicas): &(u32, Vec<_>)| {
            (Key::Group(*id), Value::to_instances(replicas.iter().copied()), None)
        };
        let floods = contents.vlan_groups.iter().map(of_vlan).chain([flood]);
        let floods = floods.filter(|_| scope.replication == Replication::All);
        Ok(contents.clone_sessions.iter().filter_map(session).chain(floods).collect())
    }

    async fn read(self, session: &mut Session, scope: Scope<'_>) -> Result<Found> {
        let Self::Table(name) = self else {
            let mut found = read_replication(session).await?;
            found.retain(|key, _| scope.program.owns(key));
            return Ok(found);
        };
        let found = read(session, &[Key::whole(scope.info.by_name(name)?)]).await;
        let is_internal = found.as_ref().is_err_and(|status| status.code() == Code::Internal);
        let found = found.with_context(|| format!("cannot read table {name}"));
        if is_internal && scope.program.server_caches_entries {
            found.context(StaleEntryCache)
        } else {
            found
        }
    }
}

impl Pass<'_> {
    /// Writes the parts in order, and then deletes from them in reverse order. So no entry refers
    /// to one that is absent, and traffic sees no gap. Routes are inserted longest first and
    /// deleted shortest first, so each packet meets either its old route or its new one.
    async fn run(
        &mut self,
        wanted: &PipelineEntries,
        applied: Option<&PipelineEntries>,
    ) -> Result<()> {
        let mut deferred = Vec::new();
        for part in self.scope.parts() {
            if matches!(part, Part::Table(name) if self.is_left_alone(name)) {
                continue;
            }
            if !self.is_sweep && applied.is_some_and(|applied| part.is_same(applied, wanted)) {
                continue;
            }
            let mut found = part.read(self.session, self.scope).await?;
            let resolve =
                |contents| part.resolve(contents, self.scope, self.clone_queue(contents, &found));
            let (wanted, applied) = (resolve(wanted)?, applied.map(resolve).transpose()?);
            if part == Part::Replication && self.scope.replication != Replication::All {
                let listed = || wanted.iter().chain(applied.iter().flatten());
                found.retain(|key, _| listed().any(|(listed, ..)| listed == key));
            }
            self.drift += applied.map_or(0, |applied| differences(applied, &found));
            let (writes, deletions) = compare(wanted, found);
            if part == Part::Replication && self.scope.program.server_caches_entries {
                clear_orphans(self.session, self.scope, &writes).await?;
            }
            self.send(&writes).await?;
            deferred.push(deletions);
        }
        for deletions in deferred.iter().rev() {
            self.send(deletions).await?;
        }
        Ok(())
    }

    fn is_left_alone(&self, table: &str) -> bool {
        (!self.has_policy && self.scope.program.policy_tables.contains(&table))
            || (self.lacks_queues && [QUEUES, NOTIFICATION_QUEUES].contains(&table))
    }

    /// Gives the queue of the clone sessions. Without a policy, it is the one that was `found`.
    fn clone_queue(&self, contents: &PipelineEntries, found: &Found) -> QueueId {
        match (self.has_policy, self.lacks_queues) {
            (false, _) => found.values().map(Value::queue).max().unwrap_or_default(),
            (true, true) => QueueId::DEFAULT,
            (true, false) => contents.clone_queue,
        }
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

pub async fn read_replication(session: &mut Session) -> Result<Found> {
    let found = read(session, &[Key::Session(0), Key::Group(0)]).await;
    found.context("cannot read the clone sessions and multicast groups")
}

/// Deletes all clone sessions and multicast groups, whoever owns them.
pub async fn delete_replication(session: &mut Session, program: &Program) -> Result<()> {
    let found = read_replication(session).await?;
    Writes::all(Type::Delete, found).send(session, Scope::whole(program, &program.info)).await
}

/// After a push by another client, bmv2 can hold replicas that no read shows, and that an insertion
/// adds to. Inserting and deleting once removes them.
async fn clear_orphans(session: &mut Session, scope: Scope<'_>, writes: &Writes<'_>) -> Result<()> {
    let inserted = writes.0.iter().filter(|(verb, _)| *verb == Type::Insert);
    let inserted: Found =
        inserted.map(|(_, (key, value, _))| (key.clone(), value.clone())).collect();
    Writes::all(Type::Insert, inserted.clone()).send(session, scope).await?;
    Writes::all(Type::Delete, inserted).send(session, scope).await
}

/// Counts the entities that are missing, changed or extra.
fn differences(expected: Vec<Wanted<'_>>, found: &Found) -> u64 {
    let (mut wrong, mut extra) = (0, found.len() as u64);
    for (key, value, _) in expected {
        let held = found.get(&key);
        extra -= u64::from(held.is_some());
        wrong += u64::from(held != Some(&value));
    }
    wrong + extra
}

/// Gives the insertions and modifications, and then the deletions, that turn `found` into `wanted`.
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
    use crate::drivers::v1model::PROGRAM;

    fn station(mac: u64, port: u64) -> (Key, Value) {
        let entry = Entry {
            table: "quench_l2",
            key: vec![("destination", Match::Exact(mac))],
            action: "quench_forward",
            parameters: vec![("port", port)],
            rule: None,
        };
        entities::resolve(&entry, &PROGRAM.info).unwrap()
    }

    fn verbs(writes: &Writes<'_>) -> Vec<(Type, String)> {
        writes.0.iter().map(|(verb, (key, ..))| (*verb, key.describe(&PROGRAM.info))).collect()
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
            let (key, value) = entities::resolve(&entry, &PROGRAM.info).unwrap();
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
        let shuffled = Key::Group(1).encode(&Value::Replicas {
            replicas: vec![(2, 1), (1, 1)],
            length: 0,
            queue: QueueId::DEFAULT,
        });
        assert_eq!(entities::decode(shuffled), Some((Key::Group(1), Value::to_ports(&[1, 2]))));
    }
}
