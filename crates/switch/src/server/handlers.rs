//! Handles a pipeline push, a write and a read, independently of gRPC. The fuzzer calls these
//! functions too.

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{Entity, ForwardingPipelineConfig, Update};
use prost::Message;
use quench_dataplane::{Program, Switch};
use quench_units::Time;
use tonic::Status;

pub use super::schema::Schema;
pub use super::values::ReadResults;
use super::{
    arrays, digests, no_pipeline, profiles, replication, tables, unknown_entity, value_sets,
};
use crate::SwitchOptions;

/// PI's `p4.tmp.P4DeviceConfig`, the wrapper in which p4lang's tutorials send their JSON.
#[derive(Message)]
struct P4DeviceConfig {
    #[prost(bytes, tag = "3")]
    device_data: Vec<u8>,
}

/// Compiles a pipeline and checks it against its P4Info. Returns a new switch that has it loaded.
pub fn verify(
    config: &ForwardingPipelineConfig,
    options: &SwitchOptions,
) -> anyhow::Result<(Schema, Switch)> {
    let given = &config.p4_device_config[..];
    let wrapped = P4DeviceConfig::decode(given).ok().filter(|it| !it.device_data.is_empty());
    let json = wrapped.as_ref().map_or(given, |it| &it.device_data);
    let program = Program::compile_with(json, options.drop_port)?;
    let schema = Schema::new(&config.p4info.clone().unwrap_or_default(), &program)?;
    Ok((schema, options.switch(Some(program))))
}

/// Applies one update of a `Write` request.
pub fn write(
    switch: &mut Switch,
    schema: &Schema,
    update: Update,
    now: Time,
) -> Result<(), Status> {
    let update_type = update.r#type();
    if update_type == Type::Unspecified {
        return Err(Status::invalid_argument("the update has no type"));
    }
    let pipeline = switch.pipeline_mut().ok_or_else(no_pipeline)?;
    match update.entity.and_then(|entity| entity.entity).ok_or_else(unknown_entity)? {
        Kind::TableEntry(entry) => tables::write(pipeline, schema, update_type, &entry, now),
        direct @ (Kind::DirectCounterEntry(_) | Kind::DirectMeterEntry(_)) => {
            tables::write_resource(pipeline, schema, update_type, &direct)
        }
        Kind::PacketReplicationEngineEntry(entry) => replication::write(switch, update_type, entry),
        Kind::DigestEntry(entry) => digests::write(schema, update_type, &entry),
        Kind::ActionProfileMember(member) => {
            profiles::write_member(pipeline, schema, update_type, &member)
        }
        Kind::ActionProfileGroup(group) => {
            profiles::write_group(pipeline, schema, update_type, &group)
        }
        Kind::ValueSetEntry(entry) => value_sets::write(pipeline, schema, update_type, &entry),
        indexed => arrays::write(pipeline, schema, update_type, indexed),
    }
}

/// Appends the entities that match `entity` to `found`.
pub fn read(
    switch: &Switch,
    schema: &Schema,
    entity: Entity,
    now: Time,
    found: &mut ReadResults,
) -> Result<(), Status> {
    let pipeline = switch.pipeline().ok_or_else(no_pipeline)?;
    match entity.entity.ok_or_else(unknown_entity)? {
        own @ (Kind::TableEntry(_) | Kind::DirectCounterEntry(_) | Kind::DirectMeterEntry(_)) => {
            tables::read(pipeline, schema, &own, now, found)
        }
        Kind::PacketReplicationEngineEntry(entry) => replication::read(switch, entry, found),
        Kind::DigestEntry(entry) => digests::read(schema, &entry, found),
        Kind::ActionProfileMember(member) => {
            profiles::read_members(pipeline, schema, &member, found)
        }
        Kind::ActionProfileGroup(group) => profiles::read_groups(pipeline, schema, &group, found),
        Kind::ValueSetEntry(entry) => value_sets::read(pipeline, schema, &entry, found),
        indexed => arrays::read(pipeline, schema, &indexed, found),
    }
}
