//! The controller: it brings switches and agents to the state that the policy asks for, and serves
//! the `quench.v1` API and the metrics.
//! This crate is internal to Quench, and its API may change in any release.

mod agents;
mod api;
mod client;
mod counters;
mod entities;
mod metrics;
mod p4runtime;
mod queues;
mod reconcile;
mod state;
mod switch;

use std::sync::Arc;

use anyhow::{Result, anyhow};
pub use client::Client;
use quench_api::v1::agents_server::AgentsServer;
use quench_api::v1::controller_server::ControllerServer;
use quench_policy::{Fabric, Policy, Problems};
use quench_service::{Listener, MAX_MESSAGE_BYTES};
use tokio::task::JoinSet;
use tonic::service::Routes;

use crate::state::State;

pub struct Controller {
    state: Arc<State>,
}

impl Controller {
    /// Checks the policy against the fabric. No device is contacted yet.
    pub fn new(fabric: Fabric, policy: &Policy) -> Result<Self, Problems> {
        Ok(Self { state: Arc::new(State::new(fabric, policy)?) })
    }

    /// Runs until a listener fails or the future is dropped. Devices keep their settings after it.
    pub async fn run(self, api: Vec<Listener>, metrics: Listener) -> Result<()> {
        let state = self.state;
        state.current().plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut tasks = JoinSet::new();
        for index in 0..state.fabric.switches.len() {
            tasks.spawn(switch::manage(state.clone(), index));
        }
        let operators = ControllerServer::new(api::Api(state.clone()))
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        let routes =
            Routes::new(operators).add_service(AgentsServer::new(agents::Api(state.clone())));
        for listener in api {
            tasks.spawn(listener.serve(routes.clone()));
        }
        tasks.spawn(quench_service::metrics::serve(metrics, move || metrics::page(&state)));
        tasks.join_next().await.ok_or_else(|| anyhow!("the controller has nothing to do"))??
    }
}
