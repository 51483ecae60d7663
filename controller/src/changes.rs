//! The ways to a new revision. Each is stored before any device hears of it.

use std::sync::Arc;

use jiff::Timestamp;
use quench_api::v1::RolloutOptions;
use quench_fabric::Fabric;
use quench_policy::Policy;
use quench_service::describe;
use quench_yaml::{Problems, Source, printable};
use tonic::Status;

use crate::files::Parsed;
use crate::history::{Blob, Cause, Continuation, Head, History, NoPolicy, Record};
use crate::layout::{Layout, meaning};
use crate::revision::{Desired, Revision};
use crate::rollout::{Progress, Resumption};
use crate::state::{State, Trouble};

/// Who asks for a change, and why.
#[derive(Debug, Default)]
pub struct Asker {
    /// These two are as in [`Record`].
    pub user: String,
    pub author: String,
    pub message: String,
    /// The revision that must be current, or 0.
    pub expected: u64,
}

pub struct Outcome {
    pub desired: Arc<Desired>,
    pub changed: bool,
    pub restores: Option<u64>,
    /// Whether it passed the last stage of a rollout.
    pub completes_rollout: bool,
    pub warning: Option<String>,
}

impl Asker {
    /// The controller itself.
    pub fn quench(message: impl Into<String>) -> Self {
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
            no_policy: revision.no_policy.clone(),
            holds: Vec::new(),
        }
    }
}

/// The verified user, and beside it the author if that says something else.
fn signature(user: &str, author: &str) -> String {
    let verified = if user.is_empty() { "an unverified caller" } else { &printable(user, 200) };
    if author == user {
        verified.into()
    } else {
        format!("{verified} ({})", printable(author, 200))
    }
}

pub fn store_failed(error: anyhow::Error) -> Status {
    error.downcast().unwrap_or_else(|error| Status::internal(describe(&error)))
}

/// Reads files away from the threads that do I/O.
pub async fn checked<T: Send + 'static>(
    read: impl FnOnce() -> Result<T, Problems> + Send + 'static,
) -> Result<T, Status> {
    let outcome = tokio::task::spawn_blocking(read).await;
    let outcome = outcome.map_err(|error| Status::internal(error.to_string()))?;
    outcome.map_err(|problems| Status::invalid_argument(abridged(&problems)))
}

/// A status travels in metadata, of which most gRPC clients take 8 KiB.
fn abridged(problems: &Problems) -> String {
    const MAX_ESCAPED_BYTES: usize = 7000;
    let (mut lines, mut bytes) = (Vec::new(), 0);
    for text in problems.iter().map(ToString::to_string) {
        bytes += text.bytes().map(|b| if b.is_ascii_alphanumeric() { 1 } else { 3 }).sum::<usize>();
        if bytes > MAX_ESCAPED_BYTES && !lines.is_empty() {
            lines.push(format!("and {} more", problems.len() - lines.len()));
            break;
        }
        lines.push(text);
    }
    lines.join("\n")
}

impl Desired {
    /// The revision that `source` would become. If `strict`, the models must find no fault.
    pub async fn next(&self, source: Source, strict: bool) -> Result<Revision, Status> {
        let (number, layout) = (self.current.number + 1, self.layout().clone());
        let read = move || {
            let next = Revision::new(number, source, layout)?;
            if strict { next.review.strictly().map(|()| next) } else { Ok(next) }
        };
        checked(read).await
    }

    fn refuse_during_rollout(&self) -> Result<(), Status> {
        let Some(rollout) = self.running() else { return Ok(()) };
        let Progress { revision, stage, .. } = rollout;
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

    /// What undoing the rollout that runs comes to, if there was no policy before it. Once it has
    /// reached every device, that is plain tail drop.
    fn no_policy_after_undoing(&self) -> Option<NoPolicy> {
        let rollout = self.running().filter(|rollout| !rollout.is_at_last_stage())?;
        let mut no_policy = self.previous.as_ref()?.no_policy.clone()?;
        no_policy.cleared.extend(rollout.reached().cloned());
        Some(no_policy)
    }

    /// The layout of a fabric file that is to follow this one.
    async fn next_layout(&self, file: Parsed<Fabric>) -> Result<(Source, Arc<Layout>), Status> {
        let (Parsed { source, value }, earlier) = (file, self.layout().clone());
        checked(move || {
            let layout = Layout::new(value, &source, Some(&earlier));
            Ok((source, Arc::new(layout)))
        })
        .await
    }

    fn unchanged(self: Arc<Self>) -> Outcome {
        Outcome {
            desired: self,
            changed: false,
            restores: None,
            completes_rollout: false,
            warning: None,
        }
    }
}

impl History {
    /// The record of a revision that a caller names.
    pub async fn named(&self, revision: u64, newest: u64) -> Result<Record, Status> {
        if !(1..=newest).contains(&revision) {
            let cause = format!("there is no revision {revision}; the newest is {newest}");
            return Err(Status::not_found(cause));
        }
        self.record(revision).await.map_err(store_failed)
    }

    /// The latest revision with another policy than `current`, but for undone rollouts.
    async fn last_other(&self, current: &Revision) -> anyhow::Result<Option<Record>> {
        let mut later = self.record(current.number).await?;
        for number in (1..current.number).rev() {
            let record = self.record(number).await?;
            if !later.ends_rollout {
                let policy = Policy::parse(&self.source(&record.policy).await?);
                if !policy.is_ok_and(|policy| meaning(&policy) == current.meaning) {
                    return Ok(Some(record));
                }
            }
            later = record;
        }
        Ok(None)
    }
}

/// A caller that hangs up must not stop one of these halfway, so run them as tasks.
impl State {
    /// What is current. The caller holds the pen.
    fn base(&self, asker: &Asker) -> Result<Arc<Desired>, Status> {
        self.mandate.check()?;
        let (desired, expected) = (self.desired(), asker.expected);
        let current = desired.current.number;
        if expected != 0 && expected != current {
            return Err(Status::aborted(format!(
                "the current revision is {current}, and not {expected}; see what changed with \
                 `quench policy history` and `quench policy diff`"
            )));
        }
        Ok(desired)
    }

    /// The caller holds the pen.
    pub async fn commit(
        &self,
        desired: Desired,
        record: Option<&Record>,
        texts: &[&Source],
    ) -> Result<Outcome, Status> {
        let head = Head { revision: desired.current.number, rollout: desired.rollout.clone() };
        self.history.commit(&head, record, texts).await.map_err(store_failed)?;
        let record = record.filter(|record| record.revision > self.desired().current.number);
        if let Some(Record { revision, user, author, message, .. }) = record {
            let who = signature(user, author);
            tracing::info!("revision {revision} is stored, by {who}: {message:?}");
        }
        let desired = Arc::new(desired);
        self.desired.send_replace(desired.clone());
        let restores = record.and_then(|record| record.restores);
        Ok(Outcome { desired, changed: true, restores, completes_rollout: false, warning: None })
    }

    pub async fn apply(
        &self,
        source: Source,
        strict: bool,
        staging: Option<RolloutOptions>,
        asker: Asker,
    ) -> Result<Outcome, Status> {
        let _pen = self.pen.lock().await;
        let base = self.base(&asker)?;
        let next = Arc::new(base.next(source, strict).await?);
        let staged =
            staging.map(|options| Progress::new(&options, next.number, &next.layout.fabric));
        let staged = staged.transpose().map_err(Status::invalid_argument)?;
        let restages = base.running().zip(staged.as_ref()).is_some_and(|(a, b)| !a.is_like(b));
        let outcome = if next.means_the_same(&base.current) && !restages {
            base.unchanged()
        } else {
            base.refuse_during_rollout()?;
            let rollout = staged.or(base.rollout.clone());
            let desired = Desired::new(next.clone(), rollout, Some(base.current.clone()));
            self.commit(desired, Some(&asker.record(Cause::Apply, &next)), &[&next.source]).await?
        };
        self.note_applied(&next.source).await;
        Ok(outcome)
    }

    /// `to` is a revision, or 0 for the last other policy.
    pub async fn roll_back(&self, to: u64, cause: Cause, asker: Asker) -> Result<Outcome, Status> {
        let _pen = self.pen.lock().await;
        let base = self.base(&asker)?;
        let target = match (to, &base.previous) {
            (0, Some(previous)) => self.history.named(previous.number, previous.number).await?,
            (0, None) => {
                let found = self.history.last_other(&base.current).await.map_err(store_failed)?;
                found.ok_or_else(|| {
                    Status::failed_precondition("there is no earlier policy to go back to")
                })?
            }
            _ => self.history.named(to, base.current.number).await?,
        };
        let source = self.history.source(&target.policy).await.map_err(store_failed)?;
        let next = base.next(source, false).await.map_err(|refusal| {
            let (revision, problems) = (target.revision, refusal.message());
            Status::new(refusal.code(), format!("revision {revision} no longer fits:\n{problems}"))
        })?;
        let no_policy = base.no_policy_after_undoing().filter(|_| to == 0);
        let next = Arc::new(Revision { no_policy, ..next });
        if next.means_the_same(&base.current) {
            return base.refuse_during_rollout().map(|()| base.unchanged());
        }
        let reason = match cause {
            Cause::Guard => asker.message.clone(),
            _ => format!("{} ended it", signature(&asker.user, &asker.author)),
        };
        let rollout = base.running().map(|running| running.undone(reason)).or(base.rollout.clone());
        let (restores, ends_rollout) = (Some(target.revision), base.running().is_some());
        let record = Record { restores, ends_rollout, ..asker.record(cause, &next) };
        let warning = (target.no_policy.is_some() && next.no_policy.is_none()).then(|| {
            format!("revision {} had no policy, so every port now gets tail drop", target.revision)
        });
        let outcome = self.commit(Desired::new(next, rollout, None), Some(&record), &[]).await?;
        Ok(Outcome { warning, ..outcome })
    }

    pub async fn continue_rollout(&self, how: Resumption, asker: Asker) -> Result<Outcome, Status> {
        let _pen = self.pen.lock().await;
        let base = self.base(&asker)?;
        let Some(held) = base.running().filter(|rollout| rollout.is_held()) else {
            let last = base.rollout.as_ref().map(|last| format!(" {}", last.report()));
            let cause = format!("no rollout is held.{}", last.unwrap_or_default());
            return Err(Status::failed_precondition(cause.trim_end_matches('.')));
        };
        let mut record = self.history.record(held.revision).await.map_err(store_failed)?;
        let Asker { user, author, message, .. } = asker;
        let who = signature(&user, &author);
        let news = format!("{who} continued the rollout at stage {}: {message:?}", held.stage);
        if let Some(hold) = record.holds.last_mut() {
            let (time, retry) = (Timestamp::now(), how.retry);
            hold.continuation = Some(Continuation { time, user, author, message, retry });
        }
        let outcome = self.commit(base.at(held.resumed(how)), Some(&record), &[]).await?;
        tracing::info!("{news}");
        Ok(Outcome { completes_rollout: outcome.desired.running().is_none(), ..outcome })
    }

    /// The fabric file, if it means something else than the fabric in force.
    pub async fn edited_fabric(&self) -> Result<Option<Parsed<Fabric>>, Status> {
        let (path, held) = (self.options.fabric.clone(), self.desired().layout().clone());
        checked(move || {
            let source = Source::read(&path)?;
            if Blob::of(&source).sha256 == held.file.sha256 {
                return Ok(None);
            }
            let value = quench_targets::read_fabric(&source)?;
            Ok((meaning(&value) != held.meaning).then_some(Parsed { source, value }))
        })
        .await
    }

    pub async fn reload_fabric(&self, asker: Asker) -> Result<Outcome, Status> {
        let _pen = self.pen.lock().await;
        let base = self.base(&asker)?;
        let Some(file) = self.edited_fabric().await? else {
            self.clear(Trouble::Fabric);
            return Ok(base.unchanged());
        };
        base.refuse_during_rollout()?;
        let (file, layout) = base.next_layout(file).await?;
        let (number, policy) = (base.current.number + 1, base.current.source.clone());
        let next = checked(move || Revision::new(number, policy, layout)).await.map_err(|refusal| {
            let lead =
                "the current policy does not fit the new fabric; first apply one that fits both";
            Status::new(refusal.code(), format!("{lead}:\n{}", refusal.message()))
        })?;
        let next = Arc::new(Revision { no_policy: base.current.no_policy.clone(), ..next });
        let record = asker.record(Cause::Fabric, &next);
        let desired = Desired::new(next, base.rollout.clone(), None);
        let outcome = self.commit(desired, Some(&record), &[&file]).await?;
        self.clear(Trouble::Fabric);
        Ok(outcome)
    }

    /// Makes one revision of `policy`, and of `fabric` if there is one. No rollout runs.
    pub async fn replace(
        &self,
        policy: Source,
        fabric: Option<Parsed<Fabric>>,
        asker: Asker,
    ) -> Result<(), Status> {
        let _pen = self.pen.lock().await;
        let base = self.base(&asker)?;
        let (file, layout) = match fabric {
            Some(file) => base.next_layout(file).await.map(|(file, new)| (Some(file), new))?,
            None => (None, base.layout().clone()),
        };
        let number = base.current.number + 1;
        let next = Arc::new(checked(move || Revision::new(number, policy, layout)).await?);
        let record = asker.record(Cause::Start, &next);
        let texts = Vec::from_iter(file.iter().chain([&next.source]));
        let desired = Desired::new(next.clone(), base.rollout.clone(), None);
        self.commit(desired, Some(&record), &texts).await.map(drop)
    }
}
