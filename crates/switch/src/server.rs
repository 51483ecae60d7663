//! The switch's gRPC services: P4Runtime, and the sizes of its queues.

mod counters;
mod election;
mod replication;
mod schema;
mod tables;

use std::hash::BuildHasher;
use std::sync::Arc;

use p4runtime_proto::batch;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::get_forwarding_pipeline_config_request::ResponseType;
use p4runtime_proto::v1::p4_runtime_server::P4Runtime;
use p4runtime_proto::v1::set_forwarding_pipeline_config_request::Action;
use p4runtime_proto::v1::update::Type;
use p4runtime_proto::v1::write_request::Atomicity;
use p4runtime_proto::v1::{self, Entity, ForwardingPipelineConfig, Update};
use quench_api::v1::queues_server::Queues;
use quench_api::v1::{SetQueuesRequest, SetQueuesResponse};
use quench_congestion::units::{Packets, Rate};
use tokio::sync::RwLock;
use tonic::{Request, Response, Status, Streaming};

use crate::ports::Remote;
use crate::{DROP_PORT, Program, Switch};
use election::Election;
use schema::Schema;

/// Keeps each answer to a read well below the 4 MB that clients accept by default.
const ENTITIES_PER_ANSWER: usize = 10_000;

type Answer<T> = Result<Response<T>, Status>;

pub struct Server {
    device_id: u64,
    switch: Remote,
    election: Arc<Election>,
    /// A job holds this for reading until it has run, so it never meets another program.
    pushed: Arc<RwLock<Option<Pushed>>>,
}

struct Pushed {
    config: ForwardingPipelineConfig,
    schema: Schema,
}

pub fn seed() -> u64 {
    std::hash::RandomState::new().hash_one(())
}

fn no_pipeline() -> Status {
    Status::failed_precondition("no forwarding pipeline has been pushed")
}

fn unknown_entity() -> Status {
    Status::unimplemented("only tables, counters, multicast groups and clone sessions are served")
}

fn write(switch: &mut Switch, schema: &Schema, update: Update) -> Result<(), Status> {
    let verb = update.r#type();
    if verb == Type::Unspecified {
        return Err(Status::invalid_argument("the update has no type"));
    }
    let pipeline = switch.pipeline.as_mut().ok_or_else(no_pipeline)?;
    match update.entity.and_then(|entity| entity.entity).ok_or_else(unknown_entity)? {
        Kind::TableEntry(entry) => {
            tables::write(&mut pipeline.program.tables, schema, verb, &entry)
        }
        Kind::CounterEntry(entry) => counters::write(&mut pipeline.counters, schema, verb, &entry),
        Kind::PacketReplicationEngineEntry(entry) => replication::write(switch, verb, entry),
    }
}

fn read(
    switch: &Switch,
    schema: &Schema,
    entity: Entity,
    found: &mut Vec<Entity>,
) -> Result<(), Status> {
    let pipeline = switch.pipeline.as_ref().ok_or_else(no_pipeline)?;
    match entity.entity.ok_or_else(unknown_entity)? {
        Kind::TableEntry(entry) => tables::read(&pipeline.program.tables, schema, &entry, found),
        Kind::CounterEntry(entry) => counters::read(&pipeline.counters, schema, &entry, found),
        Kind::PacketReplicationEngineEntry(entry) => replication::read(switch, entry, found),
    }
}

fn verify(config: &ForwardingPipelineConfig) -> anyhow::Result<(Program, Schema)> {
    let program = Program::compile(&config.p4_device_config)?;
    let schema = Schema::new(&config.p4info.clone().unwrap_or_default(), &program)?;
    Ok((program, schema))
}

impl Server {
    pub fn new(device_id: u64, switch: Remote) -> Self {
        let election = Arc::new(Election::new(device_id));
        Self { device_id, switch, election, pushed: Arc::default() }
    }

    async fn with_schema<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch, &Schema) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let pushed = self.pushed.clone().read_owned().await;
        let job = move |switch: &mut Switch| {
            job(switch, &pushed.as_ref().ok_or_else(no_pipeline)?.schema)
        };
        self.switch.call(job).await
    }
}

#[tonic::async_trait]
impl P4Runtime for Server {
    type StreamChannelStream = election::Answers;
    type ReadStream = tokio_stream::Iter<std::vec::IntoIter<Result<v1::ReadResponse, Status>>>;

    async fn capabilities(
        &self,
        _: Request<v1::CapabilitiesRequest>,
    ) -> Answer<v1::CapabilitiesResponse> {
        Ok(Response::new(v1::CapabilitiesResponse { p4runtime_api_version: "1.3.0".into() }))
    }

    async fn stream_channel(
        &self,
        request: Request<Streaming<v1::StreamMessageRequest>>,
    ) -> Answer<Self::StreamChannelStream> {
        Ok(Response::new(self.election.clone().join(request.into_inner())))
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<v1::SetForwardingPipelineConfigRequest>,
    ) -> Answer<v1::SetForwardingPipelineConfigResponse> {
        let request = request.into_inner();
        self.election.authorize(request.device_id, request.election_id)?;
        let action = request.action();
        if !matches!(action, Action::Verify | Action::VerifyAndCommit) {
            let cause = format!("{} is not served; use VERIFY_AND_COMMIT", action.as_str_name());
            return Err(Status::unimplemented(cause));
        }
        let config = request.config.unwrap_or_default();
        let (verified, config) = tokio::task::spawn_blocking(move || (verify(&config), config))
            .await
            .map_err(|error| Status::internal(error.to_string()))?;
        let (program, schema) =
            verified.map_err(|error| Status::invalid_argument(format!("{error:#}")))?;
        if action == Action::VerifyAndCommit {
            let mut pushed = self.pushed.clone().write_owned().await;
            let commit = move |switch: &mut Switch| {
                switch.load(program, seed());
                *pushed = Some(Pushed { config, schema });
                Ok(())
            };
            self.switch.call(commit).await?;
        }
        Ok(Response::new(v1::SetForwardingPipelineConfigResponse {}))
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<v1::GetForwardingPipelineConfigRequest>,
    ) -> Answer<v1::GetForwardingPipelineConfigResponse> {
        election::check_device(self.device_id, request.get_ref().device_id)?;
        let mut config = self.pushed.read().await.as_ref().ok_or_else(no_pipeline)?.config.clone();
        let wanted = request.get_ref().response_type();
        if !matches!(wanted, ResponseType::All | ResponseType::P4infoAndCookie) {
            config.p4info = None;
        }
        if !matches!(wanted, ResponseType::All | ResponseType::DeviceConfigAndCookie) {
            config.p4_device_config.clear();
        }
        Ok(Response::new(v1::GetForwardingPipelineConfigResponse { config: Some(config) }))
    }

    async fn write(&self, request: Request<v1::WriteRequest>) -> Answer<v1::WriteResponse> {
        let request = request.into_inner();
        self.election.authorize(request.device_id, request.election_id)?;
        if request.atomicity() != Atomicity::ContinueOnError {
            return Err(Status::unimplemented("the only atomicity is CONTINUE_ON_ERROR"));
        }
        let outcomes = self.with_schema(|switch, schema| {
            Ok(request.updates.into_iter().map(|update| write(switch, schema, update)).collect())
        });
        batch::combine(outcomes.await?).map(|()| Response::new(v1::WriteResponse {}))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> Answer<Self::ReadStream> {
        let request = request.into_inner();
        election::check_device(self.device_id, request.device_id)?;
        let found = self.with_schema(|switch, schema| {
            let mut found = Vec::new();
            request.entities.into_iter().try_for_each(|e| read(switch, schema, e, &mut found))?;
            Ok(found)
        });
        let found = found.await?;
        let answer = |entities: &[Entity]| Ok(v1::ReadResponse { entities: entities.to_vec() });
        let mut answers: Vec<_> = found.chunks(ENTITIES_PER_ANSWER).map(answer).collect();
        if answers.is_empty() {
            answers.push(answer(&[]));
        }
        Ok(Response::new(tokio_stream::iter(answers)))
    }
}

#[tonic::async_trait]
impl Queues for Server {
    async fn set_queues(&self, request: Request<SetQueuesRequest>) -> Answer<SetQueuesResponse> {
        let queues = request.into_inner().queues;
        for queue in &queues {
            if queue.port >= DROP_PORT.into() || !(1..1 << 19).contains(&queue.buffer_packets) {
                return Err(Status::invalid_argument(format!(
                    "port {} with a buffer of {}: ports are 0 to 510, and buffers 1 to 524287 packets",
                    queue.port, queue.buffer_packets
                )));
            }
        }
        let configure = move |switch: &mut Switch| {
            for queue in queues {
                let (rate, buffer) = (Rate(queue.rate_bps), Packets(queue.buffer_packets.into()));
                switch.set_queue(queue.port as u16, Some(rate), buffer);
            }
            Ok(Response::new(SetQueuesResponse {}))
        };
        self.switch.call(configure).await
    }
}
