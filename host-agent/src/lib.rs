//! The host agent: it slows the flows that notifications name, and chooses this host's TCP sender.
//! This crate is internal to Quench, and its API may change in any release.

mod activity;
mod algorithm;
mod bpf;
mod datapath;
mod host;
pub mod inspect;
mod leftovers;
mod limiting;
mod maintenance;
mod metrics;
mod privileges;
mod reactor;
mod saved;
mod sender;
mod state;
mod watch;

use std::path::PathBuf;

pub use algorithm::Algorithm;
use anyhow::Result;
pub use bpf::remove_abandoned_senders;
pub use datapath::{MOST_LIMITERS, Pacer};
pub use leftovers::remove_leftovers;
pub use privileges::shed_privileges;
use quench_api::v1::AgentReport;
use quench_linux::Netlink;
use quench_service::Listener;
use quench_service::leader::Controllers;
pub use sender::{SenderCgroup, choose_cgroup};
use tokio::net::UnixListener;
use tokio::sync::watch as channel;

use crate::host::Host;
use crate::inspect::Status;
use crate::maintenance::Maintenance;
use crate::saved::Saved;

pub struct Config {
    pub controllers: Controllers,
    pub name: String,
    pub interface: String,
    /// `None` is `fq` if the kernel has it.
    pub pacer: Option<Pacer>,
    pub max_limiters: u16,
    pub cgroup: SenderCgroup,
    /// The folder of what outlasts a restart.
    pub state: PathBuf,
    /// What the controller tells Prometheus to scrape, or nothing.
    pub metrics_url: String,
}

/// Dropping it undoes all that it did to the host.
pub struct Agent {
    maintenance: Maintenance,
    socket: UnixListener,
    controllers: Controllers,
}

impl Agent {
    pub fn open(mut config: Config) -> Result<Self> {
        // An interface may have other names too, and only its first keeps other agents off.
        config.interface = Netlink::open()?.link(&config.interface)?.name;
        let socket = inspect::claim(&config.interface)?;
        let host = Host::open(&config)?;
        let Config { name, interface, max_limiters, metrics_url, .. } = config;
        let maintenance = Maintenance {
            host,
            saved: Saved::new(state::path(&config.state, &name, &interface, "settings")),
            report: channel::Sender::new(AgentReport {
                name: name.clone(),
                metrics_url,
                ..Default::default()
            }),
            status: channel::Sender::new(Status {
                name,
                interface,
                max_limiters,
                ..Default::default()
            }),
            census: channel::Sender::default(),
        };
        Ok(Self { maintenance, socket, controllers: config.controllers })
    }

    /// Runs until the listener fails or the future is dropped.
    pub async fn run(self, metrics: Option<Listener>) -> Result<()> {
        let Maintenance { host, report, status, census, .. } = &self.maintenance;
        let inspect = inspect::serve(&self.socket, host.core(), status.subscribe());
        let (deliver, settings) = channel::channel(None);
        let (core, interface, seen) =
            (host.core(), status.borrow().interface.clone(), census.subscribe());
        let activity = move || activity::describe(&interface, &core, &seen.borrow());
        let follow = watch::follow(&self.controllers, report.subscribe(), deliver, activity);
        let (core, status, census) = (host.core(), status.subscribe(), census.subscribe());
        let page = move || metrics::page(status.borrow().revision, &core.lock(), &census.borrow());
        let serve = async {
            match metrics {
                Some(listener) => {
                    quench_service::metrics::serve(listener, quench_service::metrics::route(page))
                        .await
                }
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            served = serve => served,
            never = inspect => match never {},
            never = follow => match never {},
            never = self.maintenance.run(settings) => match never {},
        }
    }
}
