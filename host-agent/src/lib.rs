//! The host agent. It rate-limits the flows that congestion notifications name, and sets the TCP
//! congestion control (the "sender") of this host's connections into the fabric.
//!
//! `controller` receives the settings, and `reconciler` applies them to the `host`. The host has
//! three independent parts: `limiting`, which drives the BPF `datapath`, `sender`, and `nic`, which
//! sets the DCQCN of an RDMA NIC. `inspect`, `metrics` and `activity` report what they do.

mod activity;
mod algorithm;
mod bpf;
mod cleanup;
mod controller;
mod datapath;
mod host;
pub mod inspect;
mod interface_lock;
mod limiting;
mod metrics;
mod nic;
mod privileges;
mod reconciler;
mod sender;
mod state;

use std::future;
use std::path::PathBuf;

use anyhow::Result;
use quench_api::v1::AgentReport;
use quench_linux::Netlink;
use quench_service::Listener;
use quench_service::leader::Controllers;
use quench_service::metrics as exporter;
use tokio::net::UnixListener;
use tokio::sync::watch;

pub use crate::algorithm::Algorithm;
pub use crate::bpf::remove_abandoned_senders;
pub use crate::cleanup::clean_up;
pub use crate::datapath::{MAX_LIMITERS, Pacer};
use crate::host::Host;
use crate::inspect::Status;
pub use crate::privileges::drop_privileges;
use crate::reconciler::Reconciler;
pub use crate::sender::{SenderCgroup, choose_cgroup};
use crate::state::SettingsFile;

pub struct Config {
    pub controllers: Controllers,
    pub name: String,
    pub interface: String,
    /// The qdisc that paces limited packets. `None` chooses `fq` if the kernel has it, and
    /// otherwise HTB.
    pub pacer: Option<Pacer>,
    pub max_limiters: u16,
    pub cgroup: SenderCgroup,
    /// The folder in which the agent keeps its settings across restarts.
    pub state: PathBuf,
    /// Where sysfs is mounted. Only the NIC's files are looked for there.
    pub sysfs: PathBuf,
    /// The URL that the controller gives Prometheus to scrape. It is empty if there is none.
    pub metrics_url: String,
}

/// An agent on one interface. Create it with [`Agent::open`], and then await [`Agent::run`].
/// Dropping it undoes all its changes to the host.
pub struct Agent {
    reconciler: Reconciler,
    socket: UnixListener,
    controllers: Controllers,
}

impl Agent {
    pub fn open(mut config: Config) -> Result<Self> {
        // An interface may have alternative names. Every agent must lock the primary one.
        config.interface = Netlink::open()?.link(&config.interface)?.name;
        let socket = interface_lock::lock(&config.interface)?;
        let host = Host::open(&config)?;
        let Config { name, interface, max_limiters, metrics_url, .. } = config;
        let reconciler = Reconciler {
            host,
            settings_file: SettingsFile::new(&config.state, &name, &interface),
            report: watch::Sender::new(AgentReport {
                name: name.clone(),
                metrics_url,
                ..Default::default()
            }),
            status: watch::Sender::new(Status {
                name,
                interface,
                max_limiters,
                ..Default::default()
            }),
            tcp_stats: watch::Sender::default(),
        };
        Ok(Self { reconciler, socket, controllers: config.controllers })
    }

    /// Runs until the `metrics` listener fails or the future is dropped.
    pub async fn run(self, metrics: Option<Listener>) -> Result<()> {
        let Reconciler { host, report, status, tcp_stats, .. } = &self.reconciler;
        let inspect = inspect::serve(&self.socket, host.limiter_state(), status.subscribe());
        let (deliver, settings) = watch::channel(None);
        let (state, interface, stats) =
            (host.limiter_state(), status.borrow().interface.clone(), tcp_stats.subscribe());
        let nics = host.nics();
        let activity = move || activity::describe(&interface, &state, &stats.borrow(), &nics);
        let follow = controller::follow(&self.controllers, report.subscribe(), deliver, activity);
        let (state, status, tcp_stats) =
            (host.limiter_state(), status.subscribe(), tcp_stats.subscribe());
        let nics = host.nics();
        let page = move || {
            let (nic, status) = (nics.counters(), status.borrow().clone());
            metrics::page(&status, &state.lock(), &tcp_stats.borrow(), nic)
        };
        let serve = async {
            match metrics {
                Some(listener) => exporter::serve(listener, exporter::route(page)).await,
                None => future::pending().await,
            }
        };
        tokio::select! {
            served = serve => served,
            never = inspect => match never {},
            never = follow => match never {},
            never = self.reconciler.run(settings) => match never {},
        }
    }
}
