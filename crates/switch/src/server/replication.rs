//! Reads and writes multicast groups and clone sessions.

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{
    CloneSessionEntry, MulticastGroupEntry, PacketReplicationEngineEntry, Replica,
};
use quench_dataplane::{LAST_PORT, ReplicaGroups, Switch};
use quench_units::QueueId;
use tonic::Status;

use super::values::ReadResults;

const MAX_ID: u32 = 32_767;

fn no_type() -> Status {
    Status::invalid_argument("the entry is neither a multicast group nor a clone session")
}

pub fn write(
    switch: &mut Switch,
    update_type: Type,
    entry: PacketReplicationEngineEntry,
) -> Result<(), Status> {
    match entry.r#type.ok_or_else(no_type)? {
        Replication::MulticastGroupEntry(group) => {
            let id = group.multicast_group_id;
            write_group(&mut switch.multicast_groups, update_type, id, &group.replicas)
        }
        Replication::CloneSessionEntry(session) => {
            let queue = match update_type {
                Type::Delete => QueueId::DEFAULT,
                _ => queue_of(&session, switch.queues_per_port())?,
            };
            let id = session.session_id;
            write_group(&mut switch.clone_sessions, update_type, id, &session.replicas)?;
            switch.set_clone_queue(id, queue);
            Ok(())
        }
    }
}

/// Checks a clone session's options, and returns the queue of its clones.
fn queue_of(session: &CloneSessionEntry, queues_per_port: usize) -> Result<QueueId, Status> {
    if session.packet_length_bytes != 0 {
        return Err(Status::unimplemented("a clone session takes no length"));
    }
    let queue = QueueId::new(session.class_of_service.into());
    queue.filter(|queue| queue.index() < queues_per_port).ok_or_else(|| {
        Status::invalid_argument(format!(
            "the class of service is a queue, so it must be below {queues_per_port}"
        ))
    })
}

fn write_group(
    all: &mut ReplicaGroups,
    update_type: Type,
    id: u32,
    given: &[Replica],
) -> Result<(), Status> {
    if !(1..=MAX_ID).contains(&id) {
        return Err(Status::invalid_argument(format!("the id must be 1 to {MAX_ID}")));
    }
    match (update_type, all.contains_key(&id)) {
        (Type::Insert, true) => return Err(Status::already_exists("the id is in use")),
        (Type::Insert, false) | (Type::Modify, true) => all.insert(id, replicas(given)?),
        (_, true) => all.remove(&id),
        (_, false) => return Err(Status::not_found("nothing has this id")),
    };
    Ok(())
}

fn replicas(given: &[Replica]) -> Result<Vec<(u16, u16)>, Status> {
    let pair = |replica: &Replica| {
        let port = replica.port_number().filter(|port| *port <= LAST_PORT.into())?;
        Some((port as u16, replica.instance.try_into().ok()?))
    };
    let pairs: Option<Vec<_>> = given.iter().map(pair).collect();
    let mut pairs =
        pairs.ok_or_else(|| Status::invalid_argument("a port has 9 bits, and an instance 16"))?;
    pairs.sort_unstable();
    if pairs.windows(2).any(|neighbors| neighbors[0] == neighbors[1]) {
        return Err(Status::invalid_argument("a replica is listed twice"));
    }
    Ok(pairs)
}

pub fn read(
    switch: &Switch,
    requested: PacketReplicationEngineEntry,
    found: &mut ReadResults,
) -> Result<(), Status> {
    let mut list =
        |all: &ReplicaGroups, wanted: u32, entry: &dyn Fn(u32, Vec<Replica>) -> Replication| {
            if wanted != 0 && !all.contains_key(&wanted) {
                return Err(Status::not_found("nothing has this id"));
            }
            for (&id, pairs) in all.iter().filter(|(id, _)| wanted == 0 || wanted == **id) {
                let replica =
                    |&(port, instance): &(u16, u16)| Replica::to_port(port.into(), instance.into());
                let r#type = Some(entry(id, pairs.iter().map(replica).collect()));
                found.push(Kind::PacketReplicationEngineEntry(PacketReplicationEngineEntry {
                    r#type,
                }))?;
            }
            Ok(())
        };
    match requested.r#type.ok_or_else(no_type)? {
        Replication::MulticastGroupEntry(group) => list(
            &switch.multicast_groups,
            group.multicast_group_id,
            &|multicast_group_id, replicas| {
                Replication::MulticastGroupEntry(MulticastGroupEntry {
                    multicast_group_id,
                    replicas,
                })
            },
        ),
        Replication::CloneSessionEntry(session) => {
            list(&switch.clone_sessions, session.session_id, &|session_id, replicas| {
                let class_of_service = switch.clone_queue(session_id).get().into();
                let session = CloneSessionEntry {
                    session_id,
                    replicas,
                    class_of_service,
                    ..Default::default()
                };
                Replication::CloneSessionEntry(session)
            })
        }
    }
}
