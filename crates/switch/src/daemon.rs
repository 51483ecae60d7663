//! The switch daemon, which combines the forwarding thread with the gRPC server.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use p4runtime_proto::gnmi::g_nmi_server::GNmiServer;
use p4runtime_proto::v1::p4_runtime_server::P4RuntimeServer;
use quench_api::v1::ports_server::PortsServer;
use quench_api::v1::queues_server::QueuesServer;
use quench_dataplane::{Program, Switch};
use quench_service::{Listener, MAX_MESSAGE_BYTES};
use tokio::sync::mpsc::Receiver;
use tonic::service::Routes;

use crate::SwitchOptions;
use crate::forwarding::Forwarder;
use crate::gnmi::Gnmi;
use crate::handle::SwitchEvent;
use crate::ports::{LinkChanges, PortRules, PortTable};
use crate::server::Server;

pub struct Config {
    pub device_id: u64,
    /// The number and the network interface of each port that the switch starts with.
    pub interfaces: Vec<(u16, String)>,
    pub rules: PortRules,
    pub options: SwitchOptions,
    /// The program to run until a controller pushes a pipeline.
    pub program: Option<Program>,
}

/// A switch process. [`open`](Self::open) binds the interfaces, and [`run`](Self::run) starts it.
pub struct Daemon {
    forwarder: Forwarder,
    switch: Switch,
    server: Arc<Server>,
    events: Receiver<SwitchEvent>,
    ports: Arc<PortTable>,
    link_changes: LinkChanges,
}

impl Daemon {
    pub async fn open(config: Config) -> Result<Self> {
        let Config { device_id, interfaces, rules, options, program } = config;
        let (forwarder, handle, events) = Forwarder::new(options.cpu_port)?;
        let (handle, link_changes) = (Arc::new(handle), LinkChanges::subscribe()?);
        let ports = Arc::new(PortTable::new(rules, options, handle.clone()));
        let interfaces = interfaces.into_iter().map(|(port, name)| (port.into(), name)).collect();
        ports.add(interfaces).await.map_err(|status| anyhow!("{}", status.message()))?;
        let server = Arc::new(Server::new(device_id, options, handle));
        Ok(Self { forwarder, switch: options.switch(program), server, events, ports, link_changes })
    }

    /// Forwards frames and serves gRPC, until either fails or the future is dropped.
    pub async fn run(self, listener: Listener) -> Result<()> {
        let Self { forwarder, switch, server, events, ports, link_changes } = self;
        let shared = server.0.clone();
        let p4runtime = P4RuntimeServer::from_arc(server.clone());
        let routes = Routes::new(p4runtime.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(QueuesServer::from_arc(server))
            .add_service(PortsServer::from_arc(ports.clone()))
            .add_service(GNmiServer::new(Gnmi(ports.clone())));
        tokio::select! {
            served = listener.serve(routes) => served,
            followed = ports.follow(link_changes) => followed,
            () = async { tokio::join!(shared.relay(events), shared.report_idle_entries()); std::future::pending().await } => Ok(()),
            forwarded = tokio::task::spawn_blocking(move || forwarder.run(switch)) => forwarded?,
        }
    }
}
