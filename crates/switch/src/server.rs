//! The switch's gRPC services: P4Runtime, and the sizes of its queues.

mod arrays;
mod digests;
mod election;
pub mod handlers;
mod keys;
mod packets;
mod replication;
mod schema;
mod stream;
mod tables;
mod values;

use std::hash::BuildHasher;
use std::sync::Arc;

use election::Election;
use handlers::verify;
use p4runtime_proto::batch;
use p4runtime_proto::v1::get_forwarding_pipeline_config_request::ResponseType;
use p4runtime_proto::v1::p4_runtime_server::P4Runtime;
use p4runtime_proto::v1::set_forwarding_pipeline_config_request::Action;
use p4runtime_proto::v1::write_request::Atomicity;
use p4runtime_proto::v1::{self, Entity, ForwardingPipelineConfig};
use quench_api::v1::queues_server::Queues;
use quench_api::v1::{SetQueuesRequest, SetQueuesResponse};
use quench_dataplane::Switch;
use quench_fabric::{MAX_BUFFER, MAX_PORT};
use quench_service::{Caller, Need};
use quench_units::{Packets, Rate};
use schema::Schema;
use tokio::sync::RwLock;
use tonic::{Request, Response, Status, Streaming};
use values::Found;

use crate::ports::Remote;

/// Keeps each answer to a read well below the 4 MB that clients accept by default.
const ENTITIES_PER_ANSWER: usize = 10_000;

type Answer<T> = Result<Response<T>, Status>;

pub struct Server(pub Arc<Shared>);

pub struct Shared {
    device_id: u64,
    switch: Remote,
    election: Election,
    /// A job holds this until it has run, so it never meets another program.
    pushed: Arc<RwLock<Pushes>>,
}

#[derive(Default)]
struct Pushes {
    running: Option<Pushed>,
    /// After `VERIFY_AND_SAVE`, this takes the writes and reads until `COMMIT`.
    saved: Option<(Pushed, Switch)>,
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
    Status::unimplemented("action profiles, value sets and extern entries are not served")
}

/// The request, if its caller may change the switch.
async fn admit_change<T>(request: Request<T>) -> Result<T, Status> {
    Caller::of(&request)?.may(Need::Switch).await?;
    Ok(request.into_inner())
}

impl Server {
    pub fn new(device_id: u64, switch: Remote) -> Self {
        let election = Election::new(device_id);
        Self(Arc::new(Shared { device_id, switch, election, pushed: Arc::default() }))
    }

    async fn with_schema<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch, &Schema) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let mut pushed = self.0.pushed.clone().write_owned().await;
        let job = move |switch: &mut Switch| match &mut *pushed {
            Pushes { saved: Some((saved, own)), .. } => job(own, &saved.schema),
            Pushes { running, .. } => {
                job(switch, &running.as_ref().ok_or_else(no_pipeline)?.schema)
            }
        };
        self.0.switch.call(job).await
    }
}

#[tonic::async_trait]
impl P4Runtime for Server {
    type StreamChannelStream = stream::Answers;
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
        let caller = Caller::of(&request)?;
        Ok(Response::new(self.0.clone().join(caller, request.into_inner())))
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<v1::SetForwardingPipelineConfigRequest>,
    ) -> Answer<v1::SetForwardingPipelineConfigResponse> {
        let request = admit_change(request).await?;
        self.0.election.authorize(request.device_id, request.election_id)?;
        let action = request.action();
        let verified = match (action, request.config) {
            (Action::Verify | Action::VerifyAndSave | Action::VerifyAndCommit, Some(config)) => {
                let verified = tokio::task::spawn_blocking(move || {
                    verify(&config).map(|(schema, switch)| (Pushed { config, schema }, switch))
                });
                let verified = verified.await;
                let verified = verified.map_err(|error| Status::internal(error.to_string()))?;
                Some(verified.map_err(|error| Status::invalid_argument(format!("{error:#}")))?)
            }
            (Action::Commit, None) => None,
            (Action::ReconcileAndCommit, _) => {
                return Err(Status::unimplemented("RECONCILE_AND_COMMIT is not served"));
            }
            _ => {
                return Err(Status::invalid_argument(
                    "give COMMIT alone, or another action and a config",
                ));
            }
        };
        let mut pushed = self.0.pushed.clone().write_owned().await;
        if action == Action::VerifyAndSave {
            pushed.saved = verified;
        } else if action != Action::Verify {
            let commit = move |switch: &mut Switch| {
                let ready = verified.or(pushed.saved.take());
                let (own, ready) =
                    ready.ok_or_else(|| Status::not_found("no config has been saved"))?;
                switch.take_over(ready);
                pushed.running = Some(own);
                Ok(())
            };
            self.0.switch.call(commit).await?;
        }
        Ok(Response::new(v1::SetForwardingPipelineConfigResponse {}))
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<v1::GetForwardingPipelineConfigRequest>,
    ) -> Answer<v1::GetForwardingPipelineConfigResponse> {
        election::check_device(self.0.device_id, request.get_ref().device_id)?;
        let pushed = self.0.pushed.read().await;
        let latest = pushed.saved.as_ref().map(|(saved, _)| saved).or(pushed.running.as_ref());
        let Some(mut config) = latest.map(|latest| latest.config.clone()) else {
            return Ok(Response::new(v1::GetForwardingPipelineConfigResponse { config: None }));
        };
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
        let request = admit_change(request).await?;
        self.0.election.authorize(request.device_id, request.election_id)?;
        if request.atomicity() != Atomicity::ContinueOnError {
            return Err(Status::unimplemented("the only atomicity is CONTINUE_ON_ERROR"));
        }
        let outcomes = self.with_schema(|switch, schema| {
            Ok(request
                .updates
                .into_iter()
                .map(|update| handlers::write(switch, schema, update))
                .collect())
        });
        batch::combine(outcomes.await?).map(|()| Response::new(v1::WriteResponse {}))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> Answer<Self::ReadStream> {
        let request = request.into_inner();
        election::check_device(self.0.device_id, request.device_id)?;
        let found = self.with_schema(|switch, schema| {
            let mut found = Found::default();
            request
                .entities
                .into_iter()
                .try_for_each(|e| handlers::read(switch, schema, e, &mut found))?;
            Ok(found.0)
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
        let queues = admit_change(request).await?.queues;
        for queue in &queues {
            if queue.port > MAX_PORT.into()
                || !(1..=MAX_BUFFER.0).contains(&queue.buffer_packets.into())
            {
                return Err(Status::invalid_argument(format!(
                    "port {} with a buffer of {}: ports are 0 to {MAX_PORT}, and buffers 1 to {} packets",
                    queue.port, queue.buffer_packets, MAX_BUFFER.0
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
        self.0.switch.call(configure).await
    }
}
