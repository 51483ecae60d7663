//! Takes a revision through its stages. It undoes the revision if a stage fails, and holds the
//! rollout if the guards cannot judge one.

mod coverage;
mod guards;
mod host_guard;
mod progress;
mod scope;
mod stage;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tonic::Status;

pub use self::progress::{Progress, Resumption};
use self::stage::{Stage, Verdict};
use crate::changes::{Asker, store_failed};
use crate::history::{Blob, Cause, Hold};
use crate::revision::Desired;
use crate::state::{State, Trouble};

/// All that it goes by is stored, so another leader carries on, from the start of the stage.
pub async fn conduct(state: Arc<State>) {
    let mut news = state.desired.subscribe();
    let count_losses = |desired: &Desired| -> Vec<u64> {
        desired.layout().switches.iter().map(|cell| cell.work.borrow().losses).collect()
    };
    let mut losses = count_losses(&state.desired());
    loop {
        state.clear(Trouble::Rollout);
        let desired = news.borrow_and_update().clone();
        let Some(progress) = desired.running().filter(|rollout| !rollout.is_held()) else {
            drop(news.changed().await);
            // A switch that restarted during a hold has not failed the stage after it.
            losses = count_losses(&state.desired());
            continue;
        };
        let stage = Stage { state: &state, desired: &desired, progress, losses: &losses };
        let verdict = tokio::select! {
            verdict = stage.watch() => verdict,
            _ = news.changed() => continue,
        };
        losses = count_losses(&desired);
        let task = match &verdict {
            Verdict::Failed(reason) => format!("be rolled back, though {reason}"),
            _ => "go on".into(),
        };
        persist(&state, &task, || conclude(&state, &desired, progress, &verdict)).await;
    }
}

/// Tries until the store works again. Meanwhile the rollout shows as stalled, and unable to do its
/// `task`.
async fn persist<T, F>(state: &State, task: &str, attempt: impl Fn() -> F) -> T
where
    F: Future<Output = Result<T, Status>>,
{
    loop {
        match attempt().await {
            Ok(done) => {
                state.clear(Trouble::Rollout);
                return done;
            }
            Err(error) => {
                let warning = format!("the rollout cannot {task}: {}", error.message());
                state.warn(Trouble::Rollout, warning);
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// It does nothing if an operator has ended the rollout meanwhile.
async fn conclude(
    state: &State,
    watched: &Arc<Desired>,
    progress: &Progress,
    verdict: &Verdict,
) -> Result<(), Status> {
    let pen = state.pen.lock().await;
    if !Arc::ptr_eq(watched, &state.desired()) {
        return Ok(());
    }
    let (next, baseline) = match verdict {
        Verdict::Failed(reason) => {
            drop(pen);
            let asker = Asker { expected: progress.revision, ..Asker::quench(reason) };
            return state.roll_back(0, Cause::Guard, asker).await.map(drop);
        }
        Verdict::Measured { warnings, baseline } => {
            (progress.begun(warnings, Blob::of(baseline)), Some(baseline))
        }
        Verdict::Watched(coverage) => (progress.watched(coverage), None),
    };
    let (news, is_held, mut record) = (next.report(), next.is_held(), None);
    if is_held {
        let (stage, time, reason) = (next.stage, Timestamp::now(), news.reason.clone());
        let stored = state.history.record(next.revision).await.map_err(store_failed)?;
        record.insert(stored).add_hold(Hold { stage, time, reason, continuation: None });
    }
    state.commit(watched.at(next), record.as_ref(), &Vec::from_iter(baseline)).await?;
    for warning in news.warnings.iter().skip(progress.report().warnings.len()) {
        tracing::warn!("{warning}");
    }
    match is_held {
        true => tracing::warn!("{news}"),
        false => tracing::info!("{news}"),
    }
    Ok(())
}
