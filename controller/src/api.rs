//! Serves the gRPC services for operators and agents, and the HTTP pages for Prometheus.
//!
//! A follower serves them too, but refuses most calls and names the leader.

mod agents;
mod discovery;
mod links;
mod lossless;
mod metrics;
mod observation;
mod operators;
mod ports;
mod sources;

use anyhow::Result;
use quench_api::v1::agents_server::AgentsServer;
use quench_api::v1::controller_server::{self, ControllerServer};
use quench_service::Listener;
use quench_yaml::Source;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tonic::service::Routes;
use tonic_health::ServingStatus;

use crate::leadership::Role;

/// The limit on an agent's report, which is normally a few lines long.
const MAX_REPORT_BYTES: usize = 64 << 10;

/// Starts serving on all listeners. A task in the result ends only if it fails.
pub async fn serve(
    api: Vec<Listener>,
    metrics_listener: Listener,
    role: &watch::Receiver<Role>,
) -> Result<JoinSet<Result<()>>> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(quench_api::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name("quench.v1.Controller")
            .with_service_name("quench.v1.Agents")
            .with_service_name("grpc.health.v1.Health")
    };
    let (reporter, health) = tonic_health::server::health_reporter();
    let operators = ControllerServer::new(operators::OperatorApi(role.clone()));
    let agents = AgentsServer::new(agents::AgentApi(role.clone()));
    let routes = Routes::new(operators.max_decoding_message_size(2 * Source::MAX_BYTES))
        .add_service(agents.max_decoding_message_size(MAX_REPORT_BYTES))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);

    let (mut tasks, mut roles) = (JoinSet::new(), role.clone());
    let status = |role: &Role| match role {
        Role::Leader(_) => ServingStatus::Serving,
        Role::Follower(_) => ServingStatus::NotServing,
    };
    let mut reported = status(&roles.borrow_and_update());
    reporter.set_service_status(controller_server::SERVICE_NAME, reported).await;
    tasks.spawn(async move {
        loop {
            reported = status(&*roles.wait_for(|role| status(role) != reported).await?);
            reporter.set_service_status(controller_server::SERVICE_NAME, reported).await;
        }
    });
    for listener in api {
        tasks.spawn(listener.serve(routes.clone()));
    }
    let watched = role.clone();
    let page = move || {
        let state = watched.borrow().leading().ok();
        let mut page = metrics::page(state.as_deref());
        state.inspect(|state| links::gauges(&mut page, state.desired().layout()));
        page
    };
    let routes = quench_service::metrics::route(page).merge(discovery::route(role.clone()));
    tasks.spawn(quench_service::metrics::serve(metrics_listener, routes));
    Ok(tasks)
}
