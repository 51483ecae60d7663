//! A controller without etcd: it opens an embedded store, and leads until it stops.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use quench_service::describe;
use tokio::sync::watch;

use super::{POLL_PERIOD, Role, leader};
use crate::lease::LeaderLease;
use crate::state::adoption::PolicyFileMode;
use crate::state::files::Files;
use crate::state::{LeaderState, Options, WarningKind};
use crate::store::Store;
use crate::store::default_folder::DefaultFolder;
use crate::store::history::History;
use crate::store::sqlite::{Database, InUse, create_folder};

pub enum Standalone {
    Leader(Arc<LeaderState>),
    Standby(Box<Standby>),
}

/// A controller that waits because another one has the default store of its fabric file. It takes
/// over when that store is free.
pub struct Standby {
    options: Options,
    files: Arc<Files>,
    folder: DefaultFolder,
    advertised: String,
}

/// Creates the store's folder. It checks the files first, so that invalid ones leave no empty
/// folder behind.
fn prepare(folder: &Path, files: &Files) -> Result<()> {
    if !folder.exists() {
        files.valid()?;
    }
    create_folder(folder)
}

/// Loads a store with the election ids of a brand-new history. Only a `--state` store ranks by its
/// age, or else one left over from a trial would displace the controller that is at work.
async fn load_as_newcomer(
    options: Options,
    files: &Arc<Files>,
    database: Database,
    mode: PolicyFileMode,
) -> Result<LeaderState> {
    let lease = LeaderLease::standalone(Timestamp::now());
    leader::load(options, files, History(Store::embedded(database)), Some(lease), mode).await
}

impl Standalone {
    /// Opens the store that `--state` names.
    pub async fn in_folder(options: Options, files: Arc<Files>, folder: &Path) -> Result<Self> {
        prepare(folder, &files)?;
        let history = History(Store::embedded(Database::open(folder)?));
        let state = leader::load(options, &files, history, None, PolicyFileMode::First).await?;
        state.adopt_files(&files).await;
        Ok(Self::Leader(state.into()))
    }

    /// Opens the default store of the fabric file. While this controller leads, a standby sends
    /// callers to `advertised`.
    pub async fn with_default_store(
        options: Options,
        files: Arc<Files>,
        advertised: String,
    ) -> Result<Self> {
        let folder = DefaultFolder::of(&options.fabric);
        match folder.and_then(|folder| prepare(&folder.0, &files).map(|()| folder)) {
            Ok(folder) => {
                let standby = Standby { options, files, folder, advertised };
                let Some(state) = standby.take_over().await? else {
                    return Ok(Self::Standby(standby.into()));
                };
                state.adopt_files(&standby.files).await;
                Ok(Self::Leader(state))
            }
            // A user who cannot have a state folder has no earlier store either, so starting from
            // the files loses nothing.
            Err(error) => {
                let state = load_as_newcomer(
                    options,
                    &files,
                    Database::in_memory()?,
                    PolicyFileMode::First,
                )
                .await?;
                let warning = format!(
                    "the controller forgets its revisions when it stops, so give it --state: {}",
                    describe(&error)
                );
                state.warn(WarningKind::InMemoryStore, warning);
                Ok(Self::Leader(state.into()))
            }
        }
    }

    pub fn role(&self) -> Role {
        match self {
            Self::Leader(state) => Role::Leader(state.clone()),
            Self::Standby(standby) => standby.role(),
        }
    }

    pub async fn run(self, role: &watch::Sender<Role>) -> Result<Infallible> {
        let state = match self {
            Self::Leader(state) => state,
            Self::Standby(standby) => standby.wait(role).await?,
        };
        leader::run(&state).await
    }
}

impl Standby {
    fn role(&self) -> Role {
        Role::Follower(
            Some(self.folder.leader()).filter(|it| *it != self.advertised).unwrap_or_default(),
        )
    }

    /// Opens the store, or gives `None` while another controller has it.
    async fn take_over(&self) -> Result<Option<Arc<LeaderState>>> {
        let database = match Database::open(&self.folder.0) {
            Err(error) if error.is::<InUse>() => return Ok(None),
            opened => opened?,
        };
        tracing::info!("revisions are kept in {}", self.folder.0.display());
        self.folder.advertise(&self.advertised);
        let (options, mode) = (self.options.clone(), PolicyFileMode::Tracked);
        Ok(Some(load_as_newcomer(options, &self.files, database, mode).await?.into()))
    }

    async fn wait(self, role: &watch::Sender<Role>) -> Result<Arc<LeaderState>> {
        tracing::warn!(
            "another controller is the primary for this fabric file, and has its store in {}; this \
             one takes over when it stops. To run one apart from it, give --state",
            self.folder.0.display()
        );
        loop {
            tokio::time::sleep(POLL_PERIOD).await;
            if let Some(state) = self.take_over().await? {
                // This controller read its files when it started, so they may be days older than
                // the store.
                state.compare_files(&self.files).await;
                role.send_replace(Role::Leader(state.clone()));
                return Ok(state);
            }
            role.send_replace(self.role());
        }
    }
}
