//! The controller: it brings switches and agents to the state that the policy asks for, and serves
//! the `quench.v1` API and the metrics.
//! This crate is internal to Quench, and its API may change in any release.

mod changes;
mod counters;
pub mod describe;
mod devices;
mod history;
mod layout;
mod mandate;
mod revision;
mod rollout;
mod rounds;
mod server;
mod settings;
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

use crate::history::History;
use crate::state::{Role, State};
use crate::store::Store;
use crate::store::sqlite::Database;
use crate::succession::Candidate;
use crate::term::Files;

/// Where revisions are kept.
pub enum Storage {
    Memory,
    Folder(PathBuf),
    /// Other controllers send callers to `advertised` while this one leads.
    Etcd {
        etcd: Box<Etcd>,
        advertised: String,
    },
}

enum Standing {
    Sole(Arc<State>),
    Peer(Box<Candidate>),
}

pub struct Controller {
    standing: Standing,
    hang_ups: Signal,
}

impl Controller {
    /// Checks the files, and opens an embedded store. No device is contacted yet.
    pub async fn open(options: Options, storage: Storage) -> Result<Self> {
        let hang_ups = signal(SignalKind::hangup())?;
        let files = Files::read(&options)?;
        files.check()?;
        let is_volatile = matches!(storage, Storage::Memory);
        let database = match storage {
            Storage::Memory => Database::in_memory()?,
            Storage::Folder(folder) => Database::open(&folder)?,
            Storage::Etcd { etcd, advertised } => {
                let candidate = Candidate { options, files, etcd: etcd.into(), advertised };
                return Ok(Self { standing: Standing::Peer(candidate.into()), hang_ups });
            }
        };
        let history = History(Store::embedded(database));
        let state = State { is_volatile, ..State::load(options, &files, history, None).await? };
        state.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        state.adopt_fabric("the fabric file had changed when the controller started").await;
        Ok(Self { standing: Standing::Sole(Arc::new(state)), hang_ups })
    }

    /// Runs until `stop`, or until something fails. Devices keep their settings after it.
    pub async fn run(
        self,
        api: Vec<Listener>,
        metrics: Listener,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let role = watch::Sender::new(match &self.standing {
            Standing::Sole(state) => Role::Leader(state.clone()),
            Standing::Peer(_) => Role::Follower(String::new()),
        });
        let mut tasks = server::start(api, metrics, &role.subscribe()).await?;
        tasks.spawn(reload_on(self.hang_ups, role.subscribe()));
        let work = async {
            match self.standing {
                Standing::Peer(candidate) => candidate.run(&role, stop).await,
                Standing::Sole(state) => tokio::select! {
                    failed = state.lead() => match failed? {},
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
