//! The switch as a process: real ports and a gRPC server.

use std::sync::Arc;

use anyhow::Result;
use p4runtime_proto::v1::p4_runtime_server::P4RuntimeServer;
use quench_api::v1::queues_server::QueuesServer;
use quench_dataplane::{Program, Switch};
use quench_service::{Listener, MAX_MESSAGE_BYTES};
use tokio::sync::mpsc::Receiver;
use tonic::service::Routes;

use crate::ports::{Notice, Ports};
use crate::server::{Server, seed};

pub struct Config {
    pub device_id: u64,
    /// Each port's number and interface.
    pub interfaces: Vec<(u16, String)>,
    /// The port of packet-in and packet-out.
    pub cpu_port: Option<u16>,
    /// What runs until a controller pushes a pipeline.
    pub program: Option<Program>,
}

pub struct Daemon {
    ports: Ports,
    switch: Switch,
    server: Arc<Server>,
    notices: Receiver<Notice>,
}

impl Daemon {
    pub fn open(config: Config) -> Result<Self> {
        let (ports, remote, notices) = Ports::open(config.interfaces, config.cpu_port)?;
        let mut switch = Switch::default();
        if let Some(program) = config.program {
            switch.load(program, seed());
        }
        Ok(Self { ports, switch, notices, server: Arc::new(Server::new(config.device_id, remote)) })
    }

    /// Runs until something fails or the future is dropped.
    pub async fn run(self, listener: Listener) -> Result<()> {
        let Self { ports, switch, server, notices } = self;
        let shared = server.0.clone();
        let p4runtime = P4RuntimeServer::from_arc(server.clone());
        let routes = Routes::new(p4runtime.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(QueuesServer::from_arc(server));
        tokio::select! {
            served = listener.serve(routes) => served,
            () = async { shared.relay(notices).await; std::future::pending().await } => Ok(()),
            forwarded = tokio::task::spawn_blocking(move || ports.run(switch)) => forwarded?,
        }
    }
}
