//! The changes that make a new revision: apply, roll back and reload. Each is stored before any
//! device is told of it.

use std::sync::Arc;

use jiff::Timestamp;
use quench_api::v1::RolloutOptions;
use quench_fabric::Fabric;
use quench_policy::{DerivedConstants, Policy};
use quench_yaml::{Source, printable};
use tokio::task::spawn_blocking;
use tonic::Status;

use super::adoption::PolicyFileMode;
use super::errors::{run_blocking, store_error};
use super::files::{self, Parsed};
use super::{LeaderState, WarningKind};
use crate::desired::DesiredState;
use crate::desired::layout::{Layout, canonical_hash};
use crate::desired::revision::Revision;
use crate::store::history::{
    Blob, Cause, Continuation, Head, History, NoPolicy, Record, derived_text,
};
use crate::store::progress::{ResumeOptions, RolloutProgress};

/// Who asks for a change, and why.
#[derive(Debug, Default)]
pub struct ChangeRequest {
    /// `user` and `author` are as in [`Record`].
    pub user: String,
    pub author: String,
    pub message: String,
    /// The change is refused unless this revision is current. 0 accepts any.
    pub expected: u64,
}

pub struct ChangeOutcome {
    pub desired: Arc<DesiredState>,
    /// It is false if the request meant the same as the current revision, and nothing was stored.
    pub changed: bool,
    /// The revision whose policy a rollback has brought back.
    pub restores: Option<u64>,
    /// Whether the change passed the last stage of a rollout.
    pub completes_rollout: bool,
    pub warning: Option<String>,
}

impl ChangeRequest {
    /// Makes a request from the controller itself.
    pub fn from_controller(message: impl Into<String>) -> Self {
        let user = "the controller".into();
        Self { user, author: "quench".into(), message: message.into(), expected: 0 }
    }

    pub fn record(self, cause: Cause, revision: &Revision) -> Record {
        Record {
            revision: revision.number,
            time: Timestamp::now(),
            user: self.user,
            author: self.author,
            message: self.message,
            cause,
            restores: None,
            ends_rollout: false,
            policy: Blob::of(&revision.source),
            fabric: revision.layout.file.clone(),
            derived: derived_text(&revision.derived).as_ref().map(Blob::of),
            no_policy: revision.no_policy.clone(),
            holds: Vec::new(),
        }
    }
}

/// Names a caller for the log: the verified user, and the author too if that differs.
pub(super) fn caller_name(user: &str, author: &str) -> String {
    let verified = if user.is_empty() { "an unverified caller" } else { &printable(user, 200) };
    if author == user {
        verified.into()
    } else {
        format!("{verified} ({})", printable(author, 200))
    }
}

/// Resolves the revision that `source` would become after `base`. If `strict` is set, any fault
/// that the models find is an error, and so is a setting that they cannot judge.
pub async fn next_revision(
    base: &DesiredState,
    source: (Source, DerivedConstants),
    strict: bool,
    no_policy: Option<NoPolicy>,
) -> Result<Revision, Status> {
    let (number, layout) = (base.current.number + 1, base.layout().clone());
    let read = move || {
        let next = Revision::new(number, source, layout, no_policy)?;
        if strict { next.review.deny_findings().map(|()| next) } else { Ok(next) }
    };
    run_blocking(read).await
}

impl DesiredState {
    fn refuse_during_rollout(&self) -> Result<(), Status> {
        let Some(rollout) = self.running() else { return Ok(()) };
        let RolloutProgress { revision, stage, .. } = rollout;
        Err(Status::failed_precondition(match rollout.is_held() {
            true => format!(
                "revision {revision} is being rolled out, and is held at stage {stage}; go on with \
                 `quench policy continue`, or end it with `quench policy rollback`"
            ),
            false => format!(
                "revision {revision} is being rolled out; wait for it, or end it with `quench \
                 policy rollback`"
            ),
        }))
    }

    /// If the running rollout began from no policy, gives the state that a rollback returns to. It
    /// gives `None` once the rollout has reached every device, because then all get tail drop.
    fn no_policy_after_rollback(&self) -> Option<NoPolicy> {
        let rollout = self.running().filter(|rollout| !rollout.is_at_last_stage())?;
        let mut no_policy = self.previous.as_ref()?.no_policy.clone()?;
        no_policy.cleared.extend(rollout.reached().cloned());
        Some(no_policy)
    }

    /// Resolves the next revision of `policy`, on `fabric` if one is given.
    async fn next_with_fabric(
        &self,
        policy: (Source, DerivedConstants),
        no_policy: Option<NoPolicy>,
        fabric: Option<Parsed<Fabric>>,
    ) -> Result<Revision, Status> {
        let (number, earlier) = (self.current.number + 1, self.layout().clone());
        run_blocking(move || {
            let layout = fabric.map(|file| Layout::new(file.value, &file.source, Some(&earlier)));
            Revision::new(number, policy, layout.map_or(earlier, Arc::new), no_policy)
        })
        .await
    }

    fn unchanged(self: Arc<Self>) -> ChangeOutcome {
        ChangeOutcome {
            desired: self,
            changed: false,
            restores: None,
            completes_rollout: false,
            warning: None,
        }
    }
}

/// Reads the record of a revision that a caller has named, and which may not exist.
pub async fn requested_record(
    history: &History,
    revision: u64,
    newest: u64,
) -> Result<Record, Status> {
    if !(1..=newest).contains(&revision) {
        let cause = format!("there is no revision {revision}; the newest is {newest}");
        return Err(Status::not_found(cause));
    }
    history.record(revision).await.map_err(store_error)
}

/// Finds the latest revision whose policy or derived constants differ from `current`'s. It skips
/// revisions whose rollout was rolled back.
async fn last_other_policy(
    history: &History,
    current: &Revision,
) -> anyhow::Result<Option<Record>> {
    let mut later = history.record(current.number).await?;
    for number in (1..current.number).rev() {
        let record = history.record(number).await?;
        if !later.ends_rollout {
            let (text, derived) = history.policy(&record).await?;
            let is_same = |policy| canonical_hash(&policy) == current.canonical_hash;
            if !Policy::parse(&text).is_ok_and(is_same) || derived.contradicts(&current.derived) {
                return Ok(Some(record));
            }
        }
        later = record;
    }
    Ok(None)
}

/// These must not be cancelled halfway, so the API runs them as tasks of their own.
impl LeaderState {
    /// Gives the state that a change starts from. The caller must hold `commit_lock`.
    pub(super) fn base(&self, request: &ChangeRequest) -> Result<Arc<DesiredState>, Status> {
        self.lease.check()?;
        let (desired, expected) = (self.desired(), request.expected);
        let current = desired.current.number;
        if expected != 0 && expected != current {
            return Err(Status::aborted(format!(
                "the current revision is {current}, and not {expected}; see what changed with \
                 `quench policy history` and `quench policy diff`"
            )));
        }
        Ok(desired)
    }

    /// Stores `desired` with its `record` and new `texts`, and then publishes it to all tasks. The
    /// caller must hold `commit_lock`.
    pub async fn commit(
        &self,
        desired: DesiredState,
        record: Option<&Record>,
        texts: &[&Source],
    ) -> Result<ChangeOutcome, Status> {
        let head = Head { revision: desired.current.number, rollout: desired.rollout.clone() };
        let derived = record.and_then(|_| derived_text(&desired.current.derived));
        let texts = Vec::from_iter(texts.iter().copied().chain(&derived));
        self.history.commit(&head, record, &texts).await.map_err(store_error)?;
        let record = record.filter(|record| record.revision > self.desired().current.number);
        if let Some(Record { revision, user, author, message, .. }) = record {
            let who = caller_name(user, author);
            tracing::info!("revision {revision} is stored, by {who}: {message:?}");
        }
        let desired = Arc::new(desired);
        self.desired.send_replace(desired.clone());
        let restores = record.and_then(|record| record.restores);
        Ok(ChangeOutcome {
            desired,
            changed: true,
            restores,
            completes_rollout: false,
            warning: None,
        })
    }

    /// Makes `source` the policy, in stages if `staging` is given. An equivalent policy changes
    /// nothing.
    pub async fn apply(
        &self,
        source: Source,
        strict: bool,
        staging: Option<RolloutOptions>,
        request: ChangeRequest,
    ) -> Result<ChangeOutcome, Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let base = self.base(&request)?;
        let next =
            Arc::new(next_revision(&base, (source, Default::default()), strict, None).await?);
        let staged =
            staging.map(|options| RolloutProgress::new(&options, next.number, &next.layout.fabric));
        let staged = staged.transpose().map_err(Status::invalid_argument)?;
        // The same policy with other rollout options counts as a change, and is refused below.
        let restages =
            base.running().zip(staged.as_ref()).is_some_and(|(a, b)| !a.has_same_options(b));
        let outcome = if next.is_equivalent_to(&base.current) && !restages {
            base.unchanged()
        } else {
            base.refuse_during_rollout()?;
            let rollout = staged.or(base.rollout.clone());
            let desired = DesiredState::new(next.clone(), rollout, Some(base.current.clone()));
            self.commit(desired, Some(&request.record(Cause::Apply, &next)), &[&next.source])
                .await?
        };
        self.note_applied(next.canonical_hash).await;
        Ok(outcome)
    }

    /// Records that an operator has applied the policy with this hash. If that is the tracked
    /// `--policy` file's, the next start must not apply the file again, because the operator may
    /// have replaced it or rolled it back by then.
    async fn note_applied(&self, hash: [u8; 32]) {
        self.clear(WarningKind::Policy);
        let is_tracked = self.policy_file_mode == PolicyFileMode::Tracked;
        let Some(path) = self.options.policy.clone().filter(|_| is_tracked) else { return };
        let is_applied = move |file: &Parsed<Policy>| canonical_hash(&file.value) == hash;
        let read = move || files::read(&path, Policy::parse).ok().filter(is_applied);
        if let Ok(Some(file)) = spawn_blocking(read).await
            && let Err(error) = self.history.set_policy_file(&file.source).await
        {
            tracing::warn!("cannot note that --policy has been applied: {error:#}");
        }
    }

    /// Applies the policy of revision `to` as a new revision. 0 means the last different policy.
    pub async fn roll_back(
        &self,
        to: u64,
        cause: Cause,
        request: ChangeRequest,
    ) -> Result<ChangeOutcome, Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let base = self.base(&request)?;
        let target = match (to, &base.previous) {
            (0, Some(previous)) => {
                requested_record(&self.history, previous.number, previous.number).await?
            }
            (0, None) => {
                let found =
                    last_other_policy(&self.history, &base.current).await.map_err(store_error)?;
                found.ok_or_else(|| {
                    Status::failed_precondition("there is no earlier policy to go back to")
                })?
            }
            _ => requested_record(&self.history, to, base.current.number).await?,
        };
        let source = self.history.policy(&target).await.map_err(store_error)?;
        let no_policy = base.no_policy_after_rollback().filter(|_| to == 0);
        let next = next_revision(&base, source, false, no_policy).await.map_err(|refusal| {
            let (revision, problems) = (target.revision, refusal.message());
            Status::new(refusal.code(), format!("revision {revision} no longer fits:\n{problems}"))
        })?;
        let next = Arc::new(next);
        if next.is_equivalent_to(&base.current) {
            return base.refuse_during_rollout().map(|()| base.unchanged());
        }
        let reason = match cause {
            Cause::Guard => request.message.clone(),
            _ => format!("{} ended it", caller_name(&request.user, &request.author)),
        };
        let rollout =
            base.running().map(|running| running.rolled_back(reason)).or(base.rollout.clone());
        let (restores, ends_rollout) = (Some(target.revision), base.running().is_some());
        let record = Record { restores, ends_rollout, ..request.record(cause, &next) };
        let warning = (target.no_policy.is_some() && next.no_policy.is_none()).then(|| {
            format!(
                "revision {} had no policy, so every port now gets {}",
                target.revision,
                base.layout().without_policy()
            )
        });
        let outcome =
            self.commit(DesiredState::new(next, rollout, None), Some(&record), &[]).await?;
        Ok(ChangeOutcome { warning, ..outcome })
    }

    pub async fn continue_rollout(
        &self,
        how: ResumeOptions,
        request: ChangeRequest,
    ) -> Result<ChangeOutcome, Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let base = self.base(&request)?;
        let Some(held) = base.running().filter(|rollout| rollout.is_held()) else {
            let last = base.rollout.as_ref().map(|last| format!(" {}", last.report()));
            let cause = format!("no rollout is held.{}", last.unwrap_or_default());
            return Err(Status::failed_precondition(cause.trim_end_matches('.')));
        };
        let mut record = self.history.record(held.revision).await.map_err(store_error)?;
        let ChangeRequest { user, author, message, .. } = request;
        let who = caller_name(&user, &author);
        let log_line = format!("{who} continued the rollout at stage {}: {message:?}", held.stage);
        if let Some(hold) = record.holds.last_mut() {
            let (time, retry) = (Timestamp::now(), how.retry);
            hold.continuation = Some(Continuation { time, user, author, message, retry });
        }
        let outcome =
            self.commit(base.with_progress(held.resumed(how)), Some(&record), &[]).await?;
        tracing::info!("{log_line}");
        Ok(ChangeOutcome { completes_rollout: outcome.desired.running().is_none(), ..outcome })
    }

    /// Reads the fabric file, and gives it if it differs in meaning from the fabric in force.
    pub(super) async fn edited_fabric(&self) -> Result<Option<Parsed<Fabric>>, Status> {
        let (path, held) = (self.options.fabric.clone(), self.desired().layout().clone());
        run_blocking(move || {
            let source = Source::read(&path)?;
            if Blob::of(&source).sha256 == held.file.sha256 {
                return Ok(None);
            }
            let value = quench_targets::read_fabric(&source)?;
            Ok((canonical_hash(&value) != held.canonical_hash).then_some(Parsed { source, value }))
        })
        .await
    }

    pub async fn reload_fabric(&self, request: ChangeRequest) -> Result<ChangeOutcome, Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let base = self.base(&request)?;
        let Some(file) = self.edited_fabric().await? else {
            self.clear(WarningKind::Fabric);
            return Ok(base.unchanged());
        };
        base.refuse_during_rollout()?;
        let Revision { source, derived, no_policy, .. } = &*base.current;
        let (policy, no_policy) = ((source.clone(), derived.clone()), no_policy.clone());
        let text = file.source.clone();
        let next = base.next_with_fabric(policy, no_policy, Some(file)).await.map_err(|refusal| {
            let lead =
                "the current policy does not fit the new fabric; first apply one that fits both";
            Status::new(refusal.code(), format!("{lead}:\n{}", refusal.message()))
        })?;
        let outcome = self.commit_at_once(next, request, Cause::Fabric, &[&text]).await?;
        self.clear(WarningKind::Fabric);
        Ok(outcome)
    }

    /// Commits one revision with `policy`, and with `fabric` if one is given. The caller has
    /// checked that no rollout runs.
    pub(super) async fn replace(
        &self,
        policy: Source,
        fabric: Option<Parsed<Fabric>>,
        request: ChangeRequest,
    ) -> Result<(), Status> {
        let _commit_lock = self.commit_lock.lock().await;
        let base = self.base(&request)?;
        let text = fabric.as_ref().map(|file| file.source.clone());
        let next =
            base.next_with_fabric((policy.clone(), Default::default()), None, fabric).await?;
        let texts = Vec::from_iter(text.iter().chain([&policy]));
        self.commit_at_once(next, request, Cause::Start, &texts).await.map(drop)
    }

    /// Commits `next` for all devices, with no stages. The caller must hold `commit_lock`.
    async fn commit_at_once(
        &self,
        next: Revision,
        request: ChangeRequest,
        cause: Cause,
        texts: &[&Source],
    ) -> Result<ChangeOutcome, Status> {
        let record = request.record(cause, &next);
        let desired = DesiredState::new(Arc::new(next), self.desired().rollout.clone(), None);
        self.commit(desired, Some(&record), texts).await
    }
}
