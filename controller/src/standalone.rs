//! A controller without etcd: it opens an embedded store, and leads until it stops.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use quench_service::describe;
use tokio::sync::watch;

use crate::adoption::PolicyFile;
use crate::files::Files;
use crate::history::History;
use crate::mandate::Mandate;
use crate::state::{Options, Role, State, Trouble};
use crate::store::Store;
use crate::store::default_folder::DefaultFolder;
use crate::store::sqlite::{Database, InUse, create_folder};
use crate::succession::POLL;

pub enum Standalone {
    Leader(Arc<State>),
    Standby(Box<Standby>),
}

/// A controller whose fabric file's default store is in use. It takes over when that is free.
pub struct Standby {
    options: Options,
    files: Arc<Files>,
    folder: DefaultFolder,
    advertised: String,
}

/// Files that can begin no history must leave no empty folder behind.
fn prepare(folder: &Path, files: &Files) -> Result<()> {
    if !folder.exists() {
        files.valid()?;
    }
    create_folder(folder)
}

/// Only `--state` gives a store the rank of its age. Otherwise one that is left from a trial would
/// unseat the controller that is at work.
async fn load_as_newcomer(
    options: Options,
    files: &Arc<Files>,
    database: Database,
) -> Result<State> {
    let mandate = Mandate::sole(Timestamp::now());
    State::load(options, files, History(Store::embedded(database)), Some(mandate)).await
}

impl Standalone {
    /// With the store that `--state` names.
    pub async fn in_folder(options: Options, files: Arc<Files>, folder: &Path) -> Result<Self> {
        prepare(folder, &files)?;
        let history = History(Store::embedded(Database::open(folder)?));
        let state = State::load(options, &files, history, None).await?;
        state.adopt_files(&files, PolicyFile::First).await;
        Ok(Self::Leader(state.into()))
    }

    /// With the store of its fabric file. A standby sends callers to `advertised`.
    pub async fn by_default(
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
                state.adopt_files(&standby.files, PolicyFile::Tracked).await;
                Ok(Self::Leader(state))
            }
            // Such a user has no store that the files could override.
            Err(error) => {
                let state = load_as_newcomer(options, &files, Database::in_memory()?).await?;
                let warning = format!(
                    "the controller forgets its revisions when it stops, so give it --state: {}",
                    describe(&error)
                );
                state.warn(Trouble::Volatile, warning);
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
        state.lead().await
    }
}

impl Standby {
    fn role(&self) -> Role {
        Role::Follower(
            Some(self.folder.leader()).filter(|it| *it != self.advertised).unwrap_or_default(),
        )
    }

    /// It gives `None` while another controller has the store.
    async fn take_over(&self) -> Result<Option<Arc<State>>> {
        let database = match Database::open(&self.folder.0) {
            Err(error) if error.is::<InUse>() => return Ok(None),
            opened => opened?,
        };
        tracing::info!("revisions are kept in {}", self.folder.0.display());
        self.folder.advertise(&self.advertised);
        Ok(Some(load_as_newcomer(self.options.clone(), &self.files, database).await?.into()))
    }

    async fn wait(self, role: &watch::Sender<Role>) -> Result<Arc<State>> {
        tracing::warn!(
            "another controller is the primary for this fabric file, and has its store in {}; this \
             one takes over when it stops. To run one apart from it, give --state",
            self.folder.0.display()
        );
        loop {
            tokio::time::sleep(POLL).await;
            if let Some(state) = self.take_over().await? {
                // Its files may be days older than the store.
                state.compare_files(&self.files).await;
                role.send_replace(Role::Leader(state.clone()));
                return Ok(state);
            }
            role.send_replace(self.role());
        }
    }
}
