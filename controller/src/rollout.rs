//! Takes a revision through the stages of a rollout.
//!
//! The rollout first measures the traffic as a baseline. It then gives the revision to one stage of
//! switches at a time, and compares their traffic with that baseline. If a guard fails, the
//! revision is rolled back. If the guards cannot judge a stage, the rollout is held for an
//! operator.

mod coverage;
mod guards;
mod host_guard;
mod scope;
mod stage;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tonic::Status;

use self::stage::{Stage, Verdict};
use crate::desired::DesiredState;
use crate::state::changes::ChangeRequest;
use crate::state::errors::store_error;
use crate::state::{LeaderState, WarningKind};
use crate::store::history::{Blob, Cause, Hold};
use crate::store::progress::RolloutProgress;

/// Runs each rollout as it appears. All of its state is stored, so a new leader carries on from the
/// start of the current stage.
pub async fn run(state: Arc<LeaderState>) {
    let mut updates = state.desired.subscribe();
    let count_disconnects = |desired: &DesiredState| -> Vec<u64> {
        desired.layout().switches.iter().map(|handle| handle.stats.borrow().disconnects).collect()
    };
    let mut disconnects = count_disconnects(&state.desired());
    loop {
        state.clear(WarningKind::Rollout);
        let desired = updates.borrow_and_update().clone();
        let Some(progress) = desired.running().filter(|rollout| !rollout.is_held()) else {
            drop(updates.changed().await);
            // A switch that restarted during a hold has not failed the stage after it.
            disconnects = count_disconnects(&state.desired());
            continue;
        };
        let stage = Stage { state: &state, desired: &desired, progress, disconnects: &disconnects };
        let verdict = tokio::select! {
            verdict = stage.watch() => verdict,
            _ = updates.changed() => continue,
        };
        disconnects = count_disconnects(&desired);
        let task = match &verdict {
            Verdict::Failed(reason) => format!("be rolled back, though {reason}"),
            Verdict::Measured { .. } | Verdict::Watched(_) => "go on".into(),
        };
        retry_until_stored(&state, &task, || record_verdict(&state, &desired, progress, &verdict))
            .await;
    }
}

/// Retries `attempt` until the store works again. Meanwhile the rollout shows as stalled, with a
/// warning that it cannot do its `task`.
async fn retry_until_stored<T, F>(state: &LeaderState, task: &str, attempt: impl Fn() -> F) -> T
where
    F: Future<Output = Result<T, Status>>,
{
    loop {
        match attempt().await {
            Ok(done) => {
                state.clear(WarningKind::Rollout);
                return done;
            }
            Err(error) => {
                let warning = format!("the rollout cannot {task}: {}", error.message());
                state.warn(WarningKind::Rollout, warning);
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Commits what follows from a stage's verdict. It does nothing if an operator has ended the
/// rollout meanwhile.
async fn record_verdict(
    state: &LeaderState,
    watched: &Arc<DesiredState>,
    progress: &RolloutProgress,
    verdict: &Verdict,
) -> Result<(), Status> {
    let commit_lock = state.commit_lock.lock().await;
    if !Arc::ptr_eq(watched, &state.desired()) {
        return Ok(());
    }
    let (next, baseline) = match verdict {
        Verdict::Failed(reason) => {
            drop(commit_lock);
            let request = ChangeRequest {
                expected: progress.revision,
                ..ChangeRequest::from_controller(reason)
            };
            return state.roll_back(0, Cause::Guard, request).await.map(drop);
        }
        Verdict::Measured { warnings, baseline } => {
            (progress.with_baseline(warnings, Blob::of(baseline)), Some(baseline))
        }
        Verdict::Watched(coverage) => {
            (progress.after_stage(&coverage.gaps, &coverage.warnings), None)
        }
    };
    let (report, is_held, mut record) = (next.report(), next.is_held(), None);
    if is_held {
        let (stage, time, reason) = (next.stage, Timestamp::now(), report.reason.clone());
        let stored = state.history.record(next.revision).await.map_err(store_error)?;
        record.insert(stored).add_hold(Hold { stage, time, reason, continuation: None });
    }
    state.commit(watched.with_progress(next), record.as_ref(), &Vec::from_iter(baseline)).await?;
    for warning in report.warnings.iter().skip(progress.report().warnings.len()) {
        tracing::warn!("{warning}");
    }
    match is_held {
        true => tracing::warn!("{report}"),
        false => tracing::info!("{report}"),
    }
    Ok(())
}
