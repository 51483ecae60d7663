//! What a push, a write and a read do, apart from gRPC.

use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::{
    ActionProfileGroup, ActionProfileMember, Entity, ForwardingPipelineConfig, Update,
};
use prost::Message;
use tonic::Status;

pub use super::schema::Schema;
pub use super::values::Found;
use quench_dataplane::{Program, Switch};

use super::{arrays, digests, no_pipeline, replication, seed, tables, unknown_entity};

/// PI's `p4.tmp.P4DeviceConfig`, in which p4lang's tutorials send their JSON.
#[derive(Message)]
struct Wrapped {
    #[prost(bytes, tag = "3")]
    device_data: Vec<u8>,
}

/// A program that is ready to run, on a switch of its own.
pub fn verify(config: &ForwardingPipelineConfig) -> anyhow::Result<(Schema, Switch)> {
    let given = &config.p4_device_config[..];
    let wrapped = Wrapped::decode(given).ok().filter(|it| !it.device_data.is_empty());
    let program = Program::compile(wrapped.as_ref().map_or(given, |it| &it.device_data))?;
    let schema = Schema::new(&config.p4info.clone().unwrap_or_default(), &program)?;
    let mut switch = Switch::default();
    switch.load(program, seed());
    Ok((schema, switch))
}

pub fn write(switch: &mut Switch, schema: &Schema, update: Update) -> Result<(), Status> {
    let verb = update.r#type();
    if verb == Type::Unspecified {
        return Err(Status::invalid_argument("the update has no type"));
    }
    let pipeline = switch.pipeline.as_mut().ok_or_else(no_pipeline)?;
    match update.entity.and_then(|entity| entity.entity).ok_or_else(unknown_entity)? {
        Kind::TableEntry(entry) => tables::write(&mut pipeline.state.tables, schema, verb, &entry),
        direct @ (Kind::DirectCounterEntry(_) | Kind::DirectMeterEntry(_)) => {
            tables::write_resource(&mut pipeline.state.tables, schema, verb, &direct)
        }
        Kind::PacketReplicationEngineEntry(entry) => replication::write(switch, verb, entry),
        Kind::DigestEntry(entry) => digests::write(schema, verb, &entry),
        indexed => arrays::write(pipeline, schema, verb, indexed),
    }
}

pub fn read(
    switch: &Switch,
    schema: &Schema,
    entity: Entity,
    found: &mut Found,
) -> Result<(), Status> {
    let pipeline = switch.pipeline.as_ref().ok_or_else(no_pipeline)?;
    match entity.entity.ok_or_else(unknown_entity)? {
        own @ (Kind::TableEntry(_) | Kind::DirectCounterEntry(_) | Kind::DirectMeterEntry(_)) => {
            tables::read(&pipeline.state.tables, schema, &own, found)
        }
        Kind::PacketReplicationEngineEntry(entry) => replication::read(switch, entry, found),
        Kind::DigestEntry(entry) => digests::read(schema, &entry, found),
        // No program that it runs has any.
        Kind::ActionProfileMember(ActionProfileMember { action_profile_id: 0 })
        | Kind::ActionProfileGroup(ActionProfileGroup { action_profile_id: 0 }) => Ok(()),
        indexed => arrays::read(pipeline, schema, &indexed, found),
    }
}
