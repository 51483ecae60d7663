//! When the controller's files take the place of what is stored. A file that cannot be used gives a
//! warning, and the stored revision stays in force.

use quench_policy::Policy;
use quench_yaml::Source;
use tokio::task::spawn_blocking;
use tonic::{Code, Status};

use crate::changes::{Asker, store_failed};
use crate::files::{self, Files, Parsed};
use crate::state::{State, Trouble};

/// What `--policy` is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PolicyFile {
    /// It counts only while the store has no policy.
    First,
    /// It also counts whenever it has changed since the last start.
    Tracked,
}

impl State {
    /// What a controller with no peers does at its start.
    pub async fn adopt_files(&self, files: &Files, role: PolicyFile) {
        self.adopt_policy(files, role, true).await;
        self.adopt_fabric("the fabric file had changed when the controller started").await;
    }

    /// What a new leader does. Peers may have different files, so an election never changes the
    /// fabric, or a policy that is stored.
    pub async fn compare_files(&self, files: &Files) {
        self.adopt_policy(files, PolicyFile::First, false).await;
        match self.edited_fabric().await {
            Ok(None) => {}
            Ok(Some(_)) => self.keep_stored_fabric("to use the file, run `quench fabric reload`"),
            Err(refusal) => self.keep_stored_fabric(refusal.message()),
        }
    }

    /// Makes the file's fabric current if it can.
    pub async fn adopt_fabric(&self, occasion: &str) {
        match self.reload_fabric(Asker::quench(occasion)).await {
            Ok(_) => {}
            // The warning outlasts the rollout, so it must stay true after it.
            Err(refusal) if refusal.code() == Code::FailedPrecondition => self.keep_stored_fabric(
                "the file changed during a rollout; once that has ended, run `quench fabric reload`",
            ),
            Err(refusal) => self.keep_stored_fabric(refusal.message()),
        }
    }

    /// If `applied` is the `--policy` file's, the next start must not apply that again, since the
    /// operator may have replaced it or rolled it back by then.
    pub async fn note_applied(&self, applied: &Source) {
        self.clear(Trouble::Policy);
        let Some(path) = self.options.policy.clone().filter(|_| !self.mandate.is_elected()) else {
            return;
        };
        let applied = applied.clone();
        let read = move || files::read(&path, Policy::parse).ok().filter(|it| it.means(&applied));
        if let Ok(Some(file)) = spawn_blocking(read).await
            && let Err(error) = self.history.set_policy_file(&file.source).await
        {
            tracing::warn!("cannot note that --policy has been applied: {error:#}");
        }
    }

    fn keep_stored_fabric(&self, why: &str) {
        let path = self.options.fabric.display();
        self.warn(Trouble::Fabric, format!("the stored fabric is in force, and not {path}: {why}"));
    }

    /// `with_fabric` lets a changed fabric file come in the same revision, since each of the two
    /// may fit only the other.
    async fn adopt_policy(&self, files: &Files, role: PolicyFile, with_fabric: bool) {
        let (Some(path), Some(file)) = (&self.options.policy, &files.policy) else { return };
        let adopted = match file {
            Ok(file) => self.try_policy(file, role, with_fabric).await,
            Err(problems) => Err(Status::invalid_argument(problems.to_string())),
        };
        if let Err(refusal) = adopted {
            let (path, why) = (path.display(), refusal.message());
            self.warn(Trouble::Policy, format!("the controller started without {path}: {why}"));
        }
    }

    async fn try_policy(
        &self,
        file: &Parsed<Policy>,
        role: PolicyFile,
        with_fabric: bool,
    ) -> Result<(), Status> {
        let current = self.desired().current.clone();
        let is_tracked = role == PolicyFile::Tracked;
        let is_changed = is_tracked && {
            let last = self.history.policy_file().await.map_err(store_failed)?;
            !last.is_some_and(|last| file.means(&last))
        };
        let outcome = if current.no_policy.is_none() && file.means(&current.source) {
            Ok(())
        } else if current.no_policy.is_some() || is_changed {
            self.start_with(file, with_fabric).await
        } else {
            let why = match role {
                PolicyFile::First => "--policy only gives a store its first policy",
                PolicyFile::Tracked => "--policy has not changed since the last start",
            };
            tracing::warn!("{why}, so the stored revision {} stands", current.number);
            Ok(())
        };
        // A file that does not fit is tried again at the next start, as the fabric may be mended
        // by then. One that is left to the operator must not undo what the operator applies.
        let is_settled =
            outcome.as_ref().err().is_none_or(|refusal| refusal.code() == Code::FailedPrecondition);
        if is_changed && is_settled {
            self.history.set_policy_file(&file.source).await.map_err(store_failed)?;
        }
        outcome
    }

    async fn start_with(&self, file: &Parsed<Policy>, with_fabric: bool) -> Result<(), Status> {
        if self.desired().running().is_some() {
            let why = "it changed during a rollout; once that has ended, use `quench policy apply`";
            return Err(Status::failed_precondition(why));
        }
        if let Some((number, _)) = self.undone_policy().await?.filter(|(_, it)| file.means(it)) {
            return Err(Status::failed_precondition(format!(
                "it is the policy of revision {number}, whose rollout was rolled back; to try it \
                 again, use `quench policy apply`"
            )));
        }
        let fabric = if with_fabric { self.edited_fabric().await.unwrap_or(None) } else { None };
        let asker = Asker::quench("the controller was started with this --policy");
        self.replace(file.source.clone(), fabric, asker).await
    }

    /// The revision of the last rollout and its policy, if that rollout was rolled back.
    async fn undone_policy(&self) -> Result<Option<(u64, Source)>, Status> {
        let desired = self.desired();
        let Some(rollout) = desired.rollout.as_ref().filter(|it| it.is_undone()) else {
            return Ok(None);
        };
        let record = self.history.record(rollout.revision).await.map_err(store_failed)?;
        let source = self.history.source(&record.policy).await.map_err(store_failed)?;
        Ok(Some((rollout.revision, source)))
    }
}
