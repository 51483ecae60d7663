//! The host agent: it slows this host's traffic as notifications ask, and chooses its TCP sender.
//! This crate is internal to Quench, and its API may change in any release.

mod algorithm;
mod bpf;
mod limiter;
mod metrics;
mod reactions;
mod reactor;
mod sender;
mod watch;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

pub use algorithm::Algorithm;
use anyhow::Result;
use quench_api::v1::{AgentReport, AgentSettings};
use quench_linux::Netlink;
use quench_linux::qdisc::Handle;
use quench_service::leader::Controllers;
use quench_service::{Listener, describe};
use tokio::sync::watch as channel;

use crate::reactions::Reactions;
use crate::reactor::Reactor;
use crate::sender::{Census, Sender};

/// How often routes, the limiter and the live connections are looked over.
const PERIOD: Duration = Duration::from_secs(1);

pub struct Config {
    pub controllers: Controllers,
    pub name: String,
    pub interface: String,
    /// Where the limiter's qdisc goes.
    pub parent: Handle,
    /// What the controller tells Prometheus to scrape, or nothing.
    pub metrics_url: String,
}

/// Dropping it undoes all that it did to the host.
pub struct Agent {
    reactor: Arc<Reactor>,
    sender: Sender,
    report: channel::Sender<AgentReport>,
    census: channel::Sender<Census>,
    controllers: Controllers,
}

impl Agent {
    pub fn open(config: Config) -> Result<Self> {
        let link = Netlink::open()?.link(&config.interface)?;
        let addresses = config.controllers.addresses.iter();
        let peers = addresses.filter_map(|address| address.to_string().parse().ok());
        let Config { name, metrics_url, .. } = config;
        Ok(Self {
            reactor: Arc::new(Reactor::start(&link, config.parent)?),
            sender: Sender::new(link, peers.collect())?,
            report: channel::Sender::new(AgentReport { name, metrics_url, ..Default::default() }),
            census: channel::Sender::default(),
            controllers: config.controllers,
        })
    }

    /// Runs until the listener fails or the future is dropped.
    pub async fn run(mut self, metrics: Option<Listener>) -> Result<()> {
        // The server's tasks may outlive this future, and must not keep the limiter alive.
        let reactor = Arc::downgrade(&self.reactor);
        let (report, census) = (self.report.subscribe(), self.census.subscribe());
        let page = move || {
            let statistics =
                reactor.upgrade().map(|reactor| reactor.statistics()).unwrap_or_default();
            metrics::page(report.borrow().revision, statistics, &census.borrow())
        };
        let serve = async {
            match metrics {
                Some(listener) => {
                    quench_service::metrics::serve(listener, quench_service::metrics::route(page))
                        .await
                }
                None => std::future::pending().await,
            }
        };
        let (controllers, (deliver, settings)) = (self.controllers.clone(), channel::channel(None));
        tokio::select! {
            served = serve => served,
            never = watch::follow(&controllers, self.report.subscribe(), deliver) => match never {},
            never = self.maintain(settings) => match never {},
        }
    }

    async fn maintain(
        &mut self,
        mut settings: channel::Receiver<Option<AgentSettings>>,
    ) -> Infallible {
        let (mut pending, mut held) = (None, 0);
        loop {
            let is_new =
                matches!(tokio::time::timeout(PERIOD, settings.changed()).await, Ok(Ok(())));
            if is_new {
                pending = settings.borrow_and_update().clone();
            }
            let before = self.report.borrow().clone();
            let mut report = AgentReport { error: String::new(), ..before.clone() };
            match self.look_over(pending.as_ref()) {
                Ok(census) => {
                    held = pending.take().map_or(held, |taken| taken.revision);
                    report.revision = held;
                    report.warning.clone_from(&census.warning);
                    self.census.send_replace(census);
                }
                // The old number is not repeated: a controller without a store counts from 1 again.
                Err(error) => (report.revision, report.error) = (0, describe(&error)),
            }
            if report.revision != before.revision && report.revision != 0 {
                tracing::info!("revision {} is in force", report.revision);
            }
            for (now, was) in [(&report.error, &before.error), (&report.warning, &before.warning)] {
                if now != was && !now.is_empty() {
                    tracing::warn!("{now}");
                }
            }
            // A controller that has just been reached must hear even what has not changed.
            if is_new || report != before {
                self.report.send_replace(report);
            }
        }
    }

    fn look_over(&mut self, pending: Option<&AgentSettings>) -> Result<Census> {
        if let Some(settings) = pending {
            self.reactor.set(Reactions::new(settings)?)?;
            self.sender.set(settings.sender.as_ref())?;
        } else {
            self.reactor.check()?;
            self.sender.sweep()?;
        }
        self.sender.census()
    }
}
