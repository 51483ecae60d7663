//! A switch's contents as P4Runtime entities, in one form that can be compared with a read.

use anyhow::{Context, Result, ensure};
use p4runtime_proto::bytestring;
use p4runtime_proto::config::{Action, P4Info, Table};
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::field_match::{Exact, FieldMatchType};
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::{self, Entity, Replica, TableEntry, table_action};
use prost::Message;
use quench_policy::pipeline::Entry;

pub fn table_entry(entry: &Entry, info: &P4Info) -> Result<Entity> {
    let table: &Table = info.by_name(entry.table)?;
    let action: &Action = info.by_name(entry.action)?;
    let value = |values: &[(&str, u64)], name: &str, bits: i32| {
        let found = values.iter().find(|(given, _)| *given == name);
        let value = found.with_context(|| format!("{} needs `{name}`", entry.table))?.1.into();
        ensure!(
            bytestring::fits(value, bits as u32),
            "`{name}` has {bits} bits, too few for {value}"
        );
        Ok(bytestring::encode(value))
    };
    let mut encoded = TableEntry { table_id: table.id(), ..TableEntry::default() };
    for field in &table.match_fields {
        let exact = Exact { value: value(&entry.key, &field.name, field.bitwidth)? };
        let field_match_type = Some(FieldMatchType::Exact(exact));
        encoded.r#match.push(v1::FieldMatch { field_id: field.id, field_match_type });
    }
    let mut call = v1::Action { action_id: action.id(), params: Vec::new() };
    for param in &action.params {
        let value = value(&entry.parameters, &param.name, param.bitwidth)?;
        call.params.push(v1::action::Param { param_id: param.id, value });
    }
    encoded.action = Some(v1::TableAction { r#type: Some(table_action::Type::Action(call)) });
    Ok(Kind::TableEntry(encoded).into())
}

/// In a read, an id of 0 stands for all groups.
pub fn multicast_group(id: u32, ports: &[u16]) -> Entity {
    let group = v1::MulticastGroupEntry { multicast_group_id: id, replicas: replicas(ports) };
    Replication::MulticastGroupEntry(group).into()
}

/// In a read, an id of 0 stands for all sessions. It has no length, which bmv2 would refuse.
pub fn clone_session(id: u32, ports: &[u16]) -> Entity {
    let (session_id, replicas) = (id, replicas(ports));
    Replication::CloneSessionEntry(v1::CloneSessionEntry {
        session_id,
        replicas,
        ..Default::default()
    })
    .into()
}

fn replicas(ports: &[u16]) -> Vec<Replica> {
    ports.iter().map(|&port| Replica::to_port(port.into(), 1)).collect()
}

pub fn replication(entity: &Entity) -> Option<&Replication> {
    match entity.entity.as_ref()? {
        Kind::PacketReplicationEngineEntry(entry) => entry.r#type.as_ref(),
        _ => None,
    }
}

/// Servers differ in the order of lists and in the padding of byte strings.
pub fn normalize(entity: &mut Entity) {
    let shorten = |bytes: &mut Vec<u8>| {
        if let Some(value) = bytestring::decode(bytes) {
            *bytes = bytestring::encode(value);
        }
    };
    match &mut entity.entity {
        Some(Kind::TableEntry(entry)) => {
            entry.r#match.sort_by_key(|field| field.field_id);
            for field in &mut entry.r#match {
                if let Some(FieldMatchType::Exact(exact)) = &mut field.field_match_type {
                    shorten(&mut exact.value);
                }
            }
            if let Some(table_action::Type::Action(call)) =
                entry.action.as_mut().and_then(|action| action.r#type.as_mut())
            {
                call.params.sort_by_key(|param| param.param_id);
                call.params.iter_mut().for_each(|param| shorten(&mut param.value));
            }
        }
        Some(Kind::PacketReplicationEngineEntry(entry)) => {
            if let Some(replicas) = entry.r#type.as_mut().map(replicas_of) {
                for replica in replicas.iter_mut() {
                    *replica =
                        Replica::to_port(replica.port_number().unwrap_or(0), replica.instance);
                }
                replicas.sort_by_key(|replica| (replica.port_number(), replica.instance));
            }
        }
        _ => {}
    }
}

fn replicas_of(entry: &mut Replication) -> &mut Vec<Replica> {
    match entry {
        Replication::MulticastGroupEntry(group) => &mut group.replicas,
        Replication::CloneSessionEntry(session) => &mut session.replicas,
    }
}

/// What tells a normalized entity from the others, whatever its value.
pub fn key(entity: &Entity) -> Vec<u8> {
    let bare = match (&entity.entity, replication(entity)) {
        (Some(Kind::TableEntry(entry)), _) => {
            Kind::TableEntry(TableEntry { action: None, ..entry.clone() }).into()
        }
        (_, Some(Replication::MulticastGroupEntry(g))) => {
            multicast_group(g.multicast_group_id, &[])
        }
        (_, Some(Replication::CloneSessionEntry(s))) => clone_session(s.session_id, &[]),
        _ => entity.clone(),
    };
    bare.encode_to_vec()
}

/// An entity's name in an error.
pub fn describe(entity: &Entity, info: &P4Info) -> String {
    match (&entity.entity, replication(entity)) {
        (Some(Kind::TableEntry(entry)), _) => {
            let Ok(table) = info.by_id::<Table>(entry.table_id) else {
                return format!("an entry of table {}", entry.table_id);
            };
            let field = |found: &v1::FieldMatch| {
                let field = table.match_fields.iter().find(|field| field.id == found.field_id)?;
                let Some(FieldMatchType::Exact(exact)) = &found.field_match_type else {
                    return None;
                };
                let value = bytestring::decode(&exact.value)?;
                Some(match field.bitwidth {
                    ..=32 => format!("{}={value}", field.name),
                    _ => format!("{}={value:#x}", field.name),
                })
            };
            let key: Vec<_> = entry.r#match.iter().filter_map(field).collect();
            format!("the entry {} of table {}", key.join(" "), table.name())
        }
        (_, Some(Replication::MulticastGroupEntry(group))) => {
            format!("multicast group {}", group.multicast_group_id)
        }
        (_, Some(Replication::CloneSessionEntry(session))) => {
            format!("clone session {}", session.session_id)
        }
        _ => "an entity".into(),
    }
}
