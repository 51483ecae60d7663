//! Converts P4Runtime entities to and from a canonical form, which compares equal however a server
//! pads and orders their fields.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, ensure};
use p4runtime_proto::bytestring;
use p4runtime_proto::config::{Action, P4Info, Table};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::field_match::{Exact, FieldMatchType, Lpm};
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::{self, Entity, Replica, TableEntry, table_action};
use quench_targets::entries::Entry;
use quench_units::QueueId;

/// Field ids and their values, sorted by id.
type Fields = Vec<(u32, u128)>;

/// A longest-prefix match on the first `length` bits of a key field. Shorter prefixes sort first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    length: i32,
    field: u32,
    value: u128,
}

/// The identity of an entity. In a read, an id of 0 is a wildcard.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    /// A table entry. P4Runtime leaves out a prefix of length 0, so a default route has no
    /// `prefix`.
    Entry {
        table: u32,
        prefix: Option<Prefix>,
        fields: Fields,
    },
    Group(u32),
    Session(u32),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Action {
        action: u32,
        arguments: Fields,
    },
    Replicas {
        /// Ports and instances, sorted.
        replicas: Vec<(u32, u32)>,
        /// The length in bytes to which a clone session truncates its copies, or 0 for none.
        length: i32,
        /// The queue of a clone session's copies, which P4Runtime calls the class of service.
        queue: QueueId,
    },
    /// Something that Quench never writes.
    Other,
}

fn sorted<T: Ord>(mut all: Vec<T>) -> Vec<T> {
    all.sort_unstable();
    all
}

impl Value {
    pub fn to_ports(ports: &[u16]) -> Self {
        Self::to_instances(ports.iter().map(|&port| (port, 1)))
    }

    /// Makes a multicast group from the port and the instance of each replica.
    pub fn to_instances(replicas: impl Iterator<Item = (u16, u16)>) -> Self {
        let replicas = sorted(replicas.map(|(port, n)| (port.into(), n.into())).collect());
        Self::Replicas { replicas, length: 0, queue: QueueId::DEFAULT }
    }

    /// Gives the queue of a clone session, and queue 0 for anything else.
    pub fn queue(&self) -> QueueId {
        match self {
            Self::Replicas { queue, .. } => *queue,
            Self::Action { .. } | Self::Other => QueueId::DEFAULT,
        }
    }

    fn of_replicas(replicas: &[Replica], length: i32, queue: QueueId) -> Self {
        let one = |replica: &Replica| (replica.port_number().unwrap_or(0), replica.instance);
        Self::Replicas { replicas: sorted(replicas.iter().map(one).collect()), length, queue }
    }

    fn of_entry(entry: &TableEntry) -> Option<Self> {
        let table_action::Type::Action(call) = entry.action.as_ref()?.r#type.as_ref()? else {
            return None;
        };
        let mut arguments = Vec::with_capacity(call.params.len());
        for param in &call.params {
            arguments.push((param.param_id, bytestring::decode(&param.value)?));
        }
        Some(Self::Action { action: call.action_id, arguments: sorted(arguments) })
    }
}

/// Translates the names in an entry into the ids of `info`.
pub fn resolve(entry: &Entry, info: &P4Info) -> Result<(Key, Value)> {
    let table: &Table = info.by_name(entry.table)?;
    let action: &Action = info.by_name(entry.action)?;
    let fit = |value: u128, name: &str, bits: i32| {
        let fits = bytestring::fits(value, bits as u32);
        ensure!(fits, "`{name}` has {bits} bits, too few for {value}");
        Ok(value)
    };
    let (mut fields, mut prefix) = (Vec::with_capacity(table.match_fields.len()), None);
    for (at, field) in table.match_fields.iter().enumerate() {
        let (value, length) = find_value(entry, &entry.key, &field.name, at)?.bits();
        let value = fit(value, &field.name, field.bitwidth)?;
        match length {
            None => fields.push((field.id, value)),
            Some(0) => {}
            Some(length) => prefix = Some(Prefix { length: length as i32, field: field.id, value }),
        }
    }
    let mut arguments = Vec::with_capacity(action.params.len());
    for (at, param) in action.params.iter().enumerate() {
        let value = find_value(entry, &entry.parameters, &param.name, at)?;
        arguments.push((param.id, fit(value.into(), &param.name, param.bitwidth)?));
    }
    Ok((
        Key::Entry { table: table.id(), prefix, fields: sorted(fields) },
        Value::Action { action: action.id(), arguments: sorted(arguments) },
    ))
}

/// Finds the value of `name`. It tries the position `expected_at` first, because entries usually
/// list their values in the program's order.
fn find_value<T: Copy>(
    entry: &Entry,
    values: &[(&str, T)],
    name: &str,
    expected_at: usize,
) -> Result<T> {
    let found = values
        .get(expected_at)
        .into_iter()
        .chain(values)
        .find(|(find_value, _)| *find_value == name);
    Ok(found.with_context(|| format!("{} needs `{name}`", entry.table))?.1)
}

/// Gives the canonical form of an entity, or `None` if none of Quench's tables could hold it.
pub fn decode(entity: Entity) -> Option<(Key, Value)> {
    match entity.entity? {
        Kind::TableEntry(entry) => {
            let (mut fields, mut prefix) = (Vec::with_capacity(entry.r#match.len()), None);
            for &v1::FieldMatch { field_id: field, ref field_match_type } in &entry.r#match {
                match field_match_type.as_ref()? {
                    FieldMatchType::Exact(exact) => {
                        fields.push((field, bytestring::decode(&exact.value)?));
                    }
                    FieldMatchType::Lpm(lpm) => {
                        let value = bytestring::decode(&lpm.value)?;
                        prefix = Some(Prefix { length: lpm.prefix_len, field, value });
                    }
                    _ => return None,
                }
            }
            let key = Key::Entry { table: entry.table_id, prefix, fields: sorted(fields) };
            Some((key, Value::of_entry(&entry).unwrap_or(Value::Other)))
        }
        Kind::PacketReplicationEngineEntry(entry) => Some(match entry.r#type? {
            Replication::MulticastGroupEntry(group) => (
                Key::Group(group.multicast_group_id),
                Value::of_replicas(&group.replicas, 0, QueueId::DEFAULT),
            ),
            Replication::CloneSessionEntry(session) => {
                let value =
                    QueueId::new(session.class_of_service.into()).map_or(Value::Other, |queue| {
                        Value::of_replicas(&session.replicas, session.packet_length_bytes, queue)
                    });
                (Key::Session(session.session_id), value)
            }
        }),
        _ => None,
    }
}

impl Key {
    /// Makes the wildcard that reads all entries of a table.
    pub fn whole(table: &Table) -> Self {
        Self::Entry { table: table.id(), prefix: None, fields: Vec::new() }
    }

    pub fn encode(&self, value: &Value) -> Entity {
        let (replicas, packet_length_bytes) = match value {
            Value::Replicas { replicas, length, .. } => {
                (replicas.iter().map(|&(port, n)| Replica::to_port(port, n)).collect(), *length)
            }
            _ => (Vec::new(), 0),
        };
        match *self {
            Self::Entry { table, prefix, ref fields } => {
                Kind::TableEntry(entry(table, prefix, fields, value)).into()
            }
            Self::Group(multicast_group_id) => {
                let group = v1::MulticastGroupEntry { multicast_group_id, replicas };
                Replication::MulticastGroupEntry(group).into()
            }
            Self::Session(session_id) => {
                let session = v1::CloneSessionEntry {
                    session_id,
                    replicas,
                    packet_length_bytes,
                    class_of_service: value.queue().get().into(),
                };
                Replication::CloneSessionEntry(session).into()
            }
        }
    }

    /// Names the entity in an error.
    pub fn describe(&self, info: &P4Info) -> String {
        match self {
            Self::Group(id) => format!("multicast group {id}"),
            Self::Session(id) => format!("clone session {id}"),
            Self::Entry { table, prefix, fields } => {
                let Ok(table) = info.by_id::<Table>(*table) else {
                    return format!("an entry of table {table}");
                };
                let field = |(id, value): &(u32, u128)| {
                    let field = table.match_fields.iter().find(|field| field.id == *id)?;
                    Some(match field.bitwidth {
                        ..=32 => format!("{}={value}", field.name),
                        _ => format!("{}={value:#x}", field.name),
                    })
                };
                let route = prefix.and_then(|Prefix { length, field, value }| {
                    let field = table.match_fields.iter().find(|known| known.id == field)?;
                    let value = match (&*field.name, field.bitwidth) {
                        ("destination", 32) => Ipv4Addr::from_bits(value as u32).to_string(),
                        ("destination", 128) => Ipv6Addr::from_bits(value).to_string(),
                        _ => format!("{value:#x}"),
                    };
                    Some(format!("{}={value}/{length}", field.name))
                });
                let key: Vec<_> = fields.iter().filter_map(field).chain(route).collect();
                let key = if key.is_empty() { "/0".into() } else { key.join(" ") };
                format!("the entry {key} of table {}", table.name())
            }
        }
    }
}

fn entry(table_id: u32, prefix: Option<Prefix>, fields: &Fields, value: &Value) -> TableEntry {
    let field = |&(field_id, value)| {
        let exact = Exact { value: bytestring::encode(value) };
        v1::FieldMatch { field_id, field_match_type: Some(FieldMatchType::Exact(exact)) }
    };
    let mut entry =
        TableEntry { table_id, r#match: fields.iter().map(field).collect(), ..Default::default() };
    entry.r#match.extend(prefix.map(|Prefix { length, field, value }| {
        let lpm = Lpm { value: bytestring::encode(value), prefix_len: length };
        v1::FieldMatch { field_id: field, field_match_type: Some(FieldMatchType::Lpm(lpm)) }
    }));
    if let Value::Action { action, arguments } = value {
        let values = bytestring::encode_all(arguments.iter().map(|(_, value)| *value));
        let param = |(&(param_id, _), value)| v1::action::Param { param_id, value };
        let params = arguments.iter().zip(values).map(param).collect();
        let call = v1::Action { action_id: *action, params };
        entry.action = Some(v1::TableAction { r#type: Some(table_action::Type::Action(call)) });
    }
    entry
}
