//! The switch's gRPC server. This module implements P4Runtime, and `queues` and `ports`
//! implement Quench's services for what P4Runtime leaves out.

mod actions;
mod arbitration;
mod arrays;
mod digests;
pub mod handlers;
mod idle;
mod keys;
mod packet_io;
mod ports;
mod profiles;
mod queues;
mod replication;
mod schema;
mod stream;
mod tables;
pub mod updates;
mod value_sets;
mod values;

use std::sync::Arc;

use p4runtime_proto::batch;
use p4runtime_proto::v1::get_forwarding_pipeline_config_request::ResponseType;
use p4runtime_proto::v1::p4_runtime_server::P4Runtime;
use p4runtime_proto::v1::set_forwarding_pipeline_config_request::Action;
use p4runtime_proto::v1::write_request::Atomicity;
use p4runtime_proto::v1::{self, Entity, ForwardingPipelineConfig};
use quench_dataplane::Switch;
use quench_service::{Caller, Need};
use quench_units::Time;
use tokio::sync::{Notify, RwLock};
use tonic::{Request, Response, Status, Streaming};

use self::arbitration::Arbiter;
use self::handlers::verify;
use self::schema::Schema;
use self::values::ReadResults;
use crate::SwitchOptions;
use crate::handle::SwitchHandle;

/// This keeps each read response well below the 4 MB that clients accept by default.
const ENTITIES_PER_RESPONSE: usize = 10_000;

type RpcResult<T> = Result<Response<T>, Status>;

pub struct Server(pub Arc<Shared>);

/// The state that the gRPC handlers and the clients' stream tasks share.
pub struct Shared {
    device_id: u64,
    options: SwitchOptions,
    switch: Arc<SwitchHandle>,
    arbiter: Arbiter,
    /// A job holds this lock until it has run, so the program cannot change under it.
    configs: Arc<RwLock<PipelineConfigs>>,
    /// Signals that another pipeline is running.
    committed: Notify,
}

#[derive(Default)]
struct PipelineConfigs {
    running: Option<PipelineConfig>,
    /// After `VERIFY_AND_SAVE`, reads and writes go to this staged switch until `COMMIT`.
    saved: Option<(PipelineConfig, Switch)>,
}

struct PipelineConfig {
    config: ForwardingPipelineConfig,
    schema: Schema,
}

fn no_pipeline() -> Status {
    Status::failed_precondition("no forwarding pipeline has been pushed")
}

fn unknown_entity() -> Status {
    Status::unimplemented("the entity is empty, or is an extern entry, which is not served")
}

/// Returns the request's message, if the caller is allowed to change the switch.
async fn authorize_change<T>(request: Request<T>) -> Result<T, Status> {
    Caller::of(&request)?.may(Need::Switch).await?;
    Ok(request.into_inner())
}

impl Server {
    pub fn new(device_id: u64, options: SwitchOptions, switch: Arc<SwitchHandle>) -> Self {
        let arbiter = Arbiter::new(device_id);
        let (configs, committed) = Default::default();
        Self(Arc::new(Shared { device_id, options, switch, arbiter, configs, committed }))
    }

    async fn with_schema<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch, &Schema, Time) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let mut configs = self.0.configs.clone().write_owned().await;
        let job = move |switch: &mut Switch, now| match &mut *configs {
            PipelineConfigs { saved: Some((saved, own)), .. } => job(own, &saved.schema, now),
            PipelineConfigs { running, .. } => {
                job(switch, &running.as_ref().ok_or_else(no_pipeline)?.schema, now)
            }
        };
        self.0.switch.call_timed(job).await
    }
}

#[tonic::async_trait]
impl P4Runtime for Server {
    type StreamChannelStream = stream::ResponseStream;
    type ReadStream = tokio_stream::Iter<std::vec::IntoIter<Result<v1::ReadResponse, Status>>>;

    async fn capabilities(
        &self,
        _: Request<v1::CapabilitiesRequest>,
    ) -> RpcResult<v1::CapabilitiesResponse> {
        Ok(Response::new(v1::CapabilitiesResponse { p4runtime_api_version: "1.3.0".into() }))
    }

    async fn stream_channel(
        &self,
        request: Request<Streaming<v1::StreamMessageRequest>>,
    ) -> RpcResult<Self::StreamChannelStream> {
        let caller = Caller::of(&request)?;
        Ok(Response::new(self.0.clone().open_stream(caller, request.into_inner())))
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<v1::SetForwardingPipelineConfigRequest>,
    ) -> RpcResult<v1::SetForwardingPipelineConfigResponse> {
        let request = authorize_change(request).await?;
        self.0.arbiter.authorize(request.device_id, request.election_id)?;
        let (action, options) = (request.action(), self.0.options);
        let verified = match (action, request.config) {
            (Action::Verify | Action::VerifyAndSave | Action::VerifyAndCommit, Some(config)) => {
                let verified = tokio::task::spawn_blocking(move || {
                    verify(&config, &options)
                        .map(|(schema, switch)| (PipelineConfig { config, schema }, switch))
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
        let mut configs = self.0.configs.clone().write_owned().await;
        if action == Action::VerifyAndSave {
            configs.saved = verified;
        } else if action != Action::Verify {
            let commit = move |switch: &mut Switch| {
                let ready = verified.or(configs.saved.take());
                let (own, ready) =
                    ready.ok_or_else(|| Status::not_found("no config has been saved"))?;
                switch.take_over(ready);
                configs.running = Some(own);
                Ok(())
            };
            self.0.switch.call(commit).await?;
            self.0.committed.notify_one();
        }
        Ok(Response::new(v1::SetForwardingPipelineConfigResponse {}))
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<v1::GetForwardingPipelineConfigRequest>,
    ) -> RpcResult<v1::GetForwardingPipelineConfigResponse> {
        arbitration::check_device(self.0.device_id, request.get_ref().device_id)?;
        let configs = self.0.configs.read().await;
        let latest = configs.saved.as_ref().map(|(saved, _)| saved).or(configs.running.as_ref());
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

    async fn write(&self, request: Request<v1::WriteRequest>) -> RpcResult<v1::WriteResponse> {
        let request = authorize_change(request).await?;
        self.0.arbiter.authorize(request.device_id, request.election_id)?;
        if request.atomicity() != Atomicity::ContinueOnError {
            return Err(Status::unimplemented("the only atomicity is CONTINUE_ON_ERROR"));
        }
        let outcomes = self.with_schema(|switch, schema, now| {
            Ok(request
                .updates
                .into_iter()
                .map(|update| handlers::write(switch, schema, update, now))
                .collect())
        });
        batch::combine(outcomes.await?).map(|()| Response::new(v1::WriteResponse {}))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> RpcResult<Self::ReadStream> {
        let request = request.into_inner();
        arbitration::check_device(self.0.device_id, request.device_id)?;
        let found = self.with_schema(|switch, schema, now| {
            let mut found = ReadResults::default();
            request
                .entities
                .into_iter()
                .try_for_each(|e| handlers::read(switch, schema, e, now, &mut found))?;
            Ok(found.0)
        });
        let found = found.await?;
        let response = |entities: &[Entity]| Ok(v1::ReadResponse { entities: entities.to_vec() });
        let mut responses: Vec<_> = found.chunks(ENTITIES_PER_RESPONSE).map(response).collect();
        if responses.is_empty() {
            responses.push(response(&[]));
        }
        Ok(Response::new(tokio_stream::iter(responses)))
    }
}
