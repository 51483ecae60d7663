//! The controller: it brings switches and agents to the state that the policy asks for, and serves
//! the `quench.v1` API and the metrics.
//! This crate is internal to Quench, and its API may change in any release.

mod adoption;
mod changes;
mod counters;
mod devices;
mod files;
mod history;
mod layout;
mod mandate;
mod revision;
mod rollout;
mod rounds;
mod server;
mod settings;
mod standalone;
mod state;
mod store;
mod succession;
mod switch;
mod term;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use quench_service::Listener;
pub use settings::Settings;
pub use state::Options;
pub use store::etcd::Etcd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use crate::files::Files;
use crate::standalone::Standalone;
use crate::state::Role;
use crate::succession::Candidate;

/// Where revisions are kept. Other controllers send callers to `advertised` while this one leads.
pub enum Storage {
    /// In the user's state folder, which has a store for each fabric file.
    Default {
        advertised: String,
    },
    Folder(PathBuf),
    Etcd {
        etcd: Box<Etcd>,
        advertised: String,
    },
}

enum Standing {
    Sole(Standalone),
    Peer(Box<Candidate>),
}

pub struct Controller {
    standing: Standing,
    hang_ups: Signal,
}

impl Controller {
    /// Reads the files, and opens an embedded store. No device is contacted yet.
    pub async fn open(options: Options, storage: Storage) -> Result<Self> {
        let hang_ups = signal(SignalKind::hangup())?;
        let files = Arc::new(Files::read(&options));
        let standing = match storage {
            Storage::Default { advertised } => {
                Standing::Sole(Standalone::by_default(options, files, advertised).await?)
            }
            Storage::Folder(folder) => {
                Standing::Sole(Standalone::in_folder(options, files, &folder).await?)
            }
            Storage::Etcd { etcd, advertised } => {
                let candidate = Candidate { options, files, etcd: etcd.into(), advertised };
                candidate.check_files().await?;
                Standing::Peer(candidate.into())
            }
        };
        Ok(Self { standing, hang_ups })
    }

    /// Runs until `stop`, or until something fails. Devices keep their settings after it.
    pub async fn run(
        self,
        api: Vec<Listener>,
        metrics: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let role = watch::Sender::new(match &self.standing {
            Standing::Sole(standalone) => standalone.role(),
            Standing::Peer(_) => Role::Follower(String::new()),
        });
        let mut tasks = server::start(api, metrics, &role.subscribe()).await?;
        tasks.spawn(reload_on(self.hang_ups, role.subscribe()));
        let work = async {
            match self.standing {
                Standing::Peer(candidate) => candidate.run(&role, stop).await,
                Standing::Sole(standalone) => tokio::select! {
                    failed = standalone.run(&role) => match failed? {},
                    () = stop => Ok(()),
                },
            }
        };
        tokio::select! {
            done = work => done,
            Some(ended) = tasks.join_next() => ended?.and(Err(anyhow!("a listener has closed"))),
        }
    }
}

async fn reload_on(mut hang_ups: Signal, role: watch::Receiver<Role>) -> Result<()> {
    while hang_ups.recv().await.is_some() {
        let leading = role.borrow().leading();
        match leading {
            Ok(state) => state.adopt_fabric("SIGHUP").await,
            Err(refusal) => tracing::warn!("SIGHUP is ignored: {}", refusal.message()),
        }
    }
    Ok(())
}
