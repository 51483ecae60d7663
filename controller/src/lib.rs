//! The controller brings switches and host agents to the state that the policy asks for, and serves
//! the `quench.v1` API and the metrics.
//!
//! Its modules are layers. Each uses only those below it in this table, which a test checks.
//!
//! | Module | Job |
//! |---|---|
//! | `api` | Serves operators, agents and Prometheus |
//! | `leadership` | Decides whether this controller leads, and starts the leader's tasks |
//! | `rollout` | Takes a revision through its stages, under guards |
//! | `rerouting` | Moves the routes round failed and drained links, in rounds |
//! | `switches` | Runs one task for each switch, whatever its kind |
//! | `state` | Holds what the leader's tasks share, and commits new revisions |
//! | `drivers` | Speaks to each kind of switch |
//! | `desired` | Says what each device should hold, and what it is known to hold |
//! | `store` | Keeps the history of revisions, in SQLite or etcd |
//! | `counters` | Defines a switch's counters for all targets |
//! | `lease` | Says whether this controller may still write |
//!
//! A policy reaches a switch like this. `api::operators` passes the file to `LeaderState::apply`,
//! which resolves it into a `Revision`, stores that, and publishes a new `DesiredState`. The task
//! of each switch wakes up, and hands its `Assignment` to the switch's driver, which writes the
//! difference. `api::agents` does the same for each host's agent.

mod api;
mod counters;
mod desired;
mod drivers;
#[cfg(test)]
mod layers;
mod leadership;
mod lease;
mod rerouting;
mod rollout;
mod samples;
mod state;
mod store;
mod switches;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use quench_service::Listener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use crate::leadership::{Candidate, Role, Standalone};
pub use crate::state::Options;
use crate::state::files::Files;
pub use crate::store::etcd::Etcd;

/// Where the revisions are stored. While this controller leads, the others send callers to
/// `advertised`.
pub enum Storage {
    /// The user's state folder has one store for each fabric file.
    Default {
        advertised: String,
    },
    Folder(PathBuf),
    Etcd {
        etcd: Box<Etcd>,
        advertised: String,
    },
}

enum Mode {
    Standalone(Standalone),
    Replicated(Box<Candidate>),
}

/// A controller process. Call [`open`](Self::open) and then [`run`](Self::run).
pub struct Controller {
    mode: Mode,
    hang_ups: Signal,
}

impl Controller {
    /// Reads the files, and opens an embedded store. No device is contacted yet.
    pub async fn open(options: Options, storage: Storage) -> Result<Self> {
        let hang_ups = signal(SignalKind::hangup())?;
        let files = Arc::new(Files::read(&options));
        let mode = match storage {
            Storage::Default { advertised } => {
                Mode::Standalone(Standalone::with_default_store(options, files, advertised).await?)
            }
            Storage::Folder(folder) => {
                Mode::Standalone(Standalone::in_folder(options, files, &folder).await?)
            }
            Storage::Etcd { etcd, advertised } => {
                let candidate = Candidate { options, files, etcd: etcd.into(), advertised };
                candidate.check_files().await?;
                Mode::Replicated(candidate.into())
            }
        };
        Ok(Self { mode, hang_ups })
    }

    /// Runs until `stop`, or until something fails. Devices keep their settings after it.
    pub async fn run(
        self,
        api: Vec<Listener>,
        metrics: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let role = watch::Sender::new(match &self.mode {
            Mode::Standalone(standalone) => standalone.role(),
            Mode::Replicated(_) => Role::Follower(String::new()),
        });
        let mut tasks = api::serve(api, metrics, &role.subscribe()).await?;
        tasks.spawn(reload_on_sighup(self.hang_ups, role.subscribe()));
        let work = async {
            match self.mode {
                Mode::Replicated(candidate) => candidate.run(&role, stop).await,
                Mode::Standalone(standalone) => tokio::select! {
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

async fn reload_on_sighup(mut hang_ups: Signal, role: watch::Receiver<Role>) -> Result<()> {
    while hang_ups.recv().await.is_some() {
        let leading = role.borrow().leading();
        match leading {
            Ok(state) => state.adopt_fabric("SIGHUP").await,
            Err(refusal) => tracing::warn!("SIGHUP is ignored: {}", refusal.message()),
        }
    }
    Ok(())
}
