//! The switch daemon, which combines the forwarding thread with the gRPC server.

use std::sync::Arc;

use anyhow::Result;
use p4runtime_proto::v1::p4_runtime_server::P4RuntimeServer;
use quench_api::v1::queues_server::QueuesServer;
use quench_dataplane::{Program, Switch};
use quench_service::{Listener, MAX_MESSAGE_BYTES};
use quench_units::QueueId;
use tokio::sync::mpsc::Receiver;
use tonic::service::Routes;

use crate::forwarding::Forwarder;
use crate::handle::SwitchEvent;
use crate::server::{Server, random_seed};

pub struct Config {
    pub device_id: u64,
    /// The number and the network interface of each port.
    pub interfaces: Vec<(u16, String)>,
    /// The port for packet-in and packet-out.
    pub cpu_port: Option<u16>,
    /// The last of each port's queues.
    pub highest_queue: QueueId,
    /// The program to run until a controller pushes a pipeline.
    pub program: Option<Program>,
}

/// A switch process. [`open`](Self::open) binds the interfaces, and [`run`](Self::run) starts it.
pub struct Daemon {
    forwarder: Forwarder,
    switch: Switch,
    server: Arc<Server>,
    events: Receiver<SwitchEvent>,
}

impl Daemon {
    pub fn open(config: Config) -> Result<Self> {
        let (forwarder, handle, events) = Forwarder::open(config.interfaces, config.cpu_port)?;
        let mut switch = Switch::default();
        switch.limit_queues(config.highest_queue);
        if let Some(program) = config.program {
            switch.load(program, random_seed());
        }
        Ok(Self {
            forwarder,
            switch,
            events,
            server: Arc::new(Server::new(config.device_id, handle)),
        })
    }

    /// Forwards frames and serves gRPC, until either fails or the future is dropped.
    pub async fn run(self, listener: Listener) -> Result<()> {
        let Self { forwarder, switch, server, events } = self;
        let shared = server.0.clone();
        let p4runtime = P4RuntimeServer::from_arc(server.clone());
        let routes = Routes::new(p4runtime.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(QueuesServer::from_arc(server));
        tokio::select! {
            served = listener.serve(routes) => served,
            () = async { shared.relay(events).await; std::future::pending().await } => Ok(()),
            forwarded = tokio::task::spawn_blocking(move || forwarder.run(switch)) => forwarded?,
        }
    }
}
