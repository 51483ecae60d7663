//! Encodes a switch's contents as the updates that a P4Runtime client sends.

use anyhow::{Context, Result};
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{self, Entity, Replica, Update, table_action};
use quench_dataplane::{Contents, Program, TableWrite};

use super::schema::Schema;
use super::{actions, keys};

/// The switch must have just loaded `program`.
pub fn updates(contents: &Contents, program: &Program, info: &P4Info) -> Result<Vec<Update>> {
    let schema = Schema::new(info, program)?;
    let update = |kind: Type, entity: Entity| Update { r#type: kind.into(), entity: Some(entity) };
    let entry = |TableWrite { table, key, call }: &TableWrite| {
        let own = program.initial_table(*table).schema();
        let found = schema.tables.iter().find(|(_, ids)| ids.position == *table);
        let (&table_id, ids) =
            found.with_context(|| format!("the P4Info has no table {}", own.name))?;
        let action = table_action::Type::Action(actions::encode(&ids.actions, call));
        let entry = v1::TableEntry {
            table_id,
            r#match: key.as_ref().map_or(Vec::new(), |key| keys::encode(own, &ids.keys, key)),
            priority: key.as_ref().map_or(0, |key| key.priority as i32),
            is_default_action: key.is_none(),
            action: Some(v1::TableAction { r#type: Some(action) }),
            ..Default::default()
        };
        Ok(update(
            if key.is_some() { Type::Insert } else { Type::Modify },
            Kind::TableEntry(entry).into(),
        ))
    };
    let replicas = |all: &[(u16, u16)]| {
        all.iter().map(|&(port, instance)| Replica::to_port(port.into(), instance.into())).collect()
    };
    let groups = contents.multicast_groups.iter().map(|(&multicast_group_id, all)| {
        Replication::MulticastGroupEntry(v1::MulticastGroupEntry {
            multicast_group_id,
            replicas: replicas(all),
        })
    });
    let sessions = contents.clone_sessions.iter().map(|(&session_id, all)| {
        Replication::CloneSessionEntry(v1::CloneSessionEntry {
            session_id,
            replicas: replicas(all),
            ..Default::default()
        })
    });
    let replication = groups.chain(sessions).map(|it| Ok(update(Type::Insert, it.into())));
    replication.chain(contents.writes.iter().map(entry)).collect()
}
