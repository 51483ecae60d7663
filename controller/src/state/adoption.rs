//! Decides when the `--fabric` and `--policy` files replace what is stored.
//!
//! A file that cannot be used gives a warning, and the stored revision stays in force.

use quench_policy::Policy;
use quench_yaml::Source;
use tonic::{Code, Status};

use super::changes::ChangeRequest;
use super::errors::store_error;
use super::files::{Files, Parsed};
use super::{LeaderState, WarningKind};
use crate::desired::layout::canonical_hash;

/// When the `--policy` file is applied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PolicyFileMode {
    /// The file is applied only while the store has no policy.
    First,
    /// The file is also applied whenever it has changed since the last start. Only a default store
    /// does this.
    Tracked,
}

impl LeaderState {
    /// Applies the files that have changed, when a standalone controller starts.
    pub async fn adopt_files(&self, files: &Files) {
        self.adopt_policy(files, self.policy_file_mode, true).await;
        self.adopt_fabric("the fabric file had changed when the controller started").await;
    }

    /// Warns a new leader of files that differ from the store. Peers may have different files, so
    /// an election never changes the fabric or a stored policy.
    pub async fn compare_files(&self, files: &Files) {
        self.adopt_policy(files, PolicyFileMode::First, false).await;
        match self.edited_fabric().await {
            Ok(None) => {}
            Ok(Some(_)) => self.keep_stored_fabric("to use the file, run `quench fabric reload`"),
            Err(refusal) => self.keep_stored_fabric(refusal.message()),
        }
    }

    /// Makes the file's fabric current, or else warns. `occasion` becomes the revision's message.
    pub async fn adopt_fabric(&self, occasion: &str) {
        match self.reload_fabric(ChangeRequest::from_controller(occasion)).await {
            Ok(_) => {}
            // The warning stays after the rollout has ended, so its text must be true then too.
            Err(refusal) if refusal.code() == Code::FailedPrecondition => self.keep_stored_fabric(
                "the file changed during a rollout; once that has ended, run `quench fabric reload`",
            ),
            Err(refusal) => self.keep_stored_fabric(refusal.message()),
        }
    }

    fn keep_stored_fabric(&self, why: &str) {
        let path = self.options.fabric.display();
        self.warn(
            WarningKind::Fabric,
            format!("the stored fabric is in force, and not {path}: {why}"),
        );
    }

    /// `with_fabric` lets a changed fabric file into the same revision, because the new policy and
    /// the new fabric may fit only each other.
    async fn adopt_policy(&self, files: &Files, mode: PolicyFileMode, with_fabric: bool) {
        let (Some(path), Some(file)) = (&self.options.policy, &files.policy) else { return };
        let adopted = match file {
            Ok(file) => self.try_policy(file, mode, with_fabric).await,
            Err(problems) => Err(Status::invalid_argument(problems.to_string())),
        };
        if let Err(refusal) = adopted {
            let (path, why) = (path.display(), refusal.message());
            self.warn(WarningKind::Policy, format!("the controller started without {path}: {why}"));
        }
    }

    async fn try_policy(
        &self,
        file: &Parsed<Policy>,
        mode: PolicyFileMode,
        with_fabric: bool,
    ) -> Result<(), Status> {
        let current = self.desired().current.clone();
        let is_tracked = mode == PolicyFileMode::Tracked;
        let is_changed = is_tracked && {
            let last = self.history.policy_file().await.map_err(store_error)?;
            !last.is_some_and(|last| file.is_equivalent_to(&last))
        };
        let is_current = canonical_hash(&file.value) == current.canonical_hash;
        let outcome = if current.no_policy.is_none() && is_current {
            Ok(())
        } else if current.no_policy.is_some() || is_changed {
            self.start_with(file, with_fabric).await
        } else {
            let why = match mode {
                PolicyFileMode::First => "--policy only gives a store its first policy",
                PolicyFileMode::Tracked => "--policy has not changed since the last start",
            };
            tracing::warn!("{why}, so the stored revision {} stands", current.number);
            Ok(())
        };
        // A file that does not fit is tried again at the next start, since the fabric may be mended
        // by then. A file that was left for the operator to apply is recorded as seen, so that a
        // later start does not undo what the operator applied.
        let is_settled =
            outcome.as_ref().err().is_none_or(|refusal| refusal.code() == Code::FailedPrecondition);
        if is_changed && is_settled {
            self.history.set_policy_file(&file.source).await.map_err(store_error)?;
        }
        outcome
    }

    async fn start_with(&self, file: &Parsed<Policy>, with_fabric: bool) -> Result<(), Status> {
        if self.desired().running().is_some() {
            let why = "it changed during a rollout; once that has ended, use `quench policy apply`";
            return Err(Status::failed_precondition(why));
        }
        if let Some((number, _)) =
            self.rolled_back_policy().await?.filter(|(_, it)| file.is_equivalent_to(it))
        {
            return Err(Status::failed_precondition(format!(
                "it is the policy of revision {number}, whose rollout was rolled back; to try it \
                 again, use `quench policy apply`"
            )));
        }
        let fabric = if with_fabric { self.edited_fabric().await.unwrap_or(None) } else { None };
        let request =
            ChangeRequest::from_controller("the controller was started with this --policy");
        self.replace(file.source.clone(), fabric, request).await
    }

    /// Gives the last rollout's revision and policy, if that rollout was rolled back.
    async fn rolled_back_policy(&self) -> Result<Option<(u64, Source)>, Status> {
        let desired = self.desired();
        let Some(rollout) = desired.rollout.as_ref().filter(|it| it.is_rolled_back()) else {
            return Ok(None);
        };
        let record = self.history.record(rollout.revision).await.map_err(store_error)?;
        let source = self.history.source(&record.policy).await.map_err(store_error)?;
        Ok(Some((rollout.revision, source)))
    }
}
