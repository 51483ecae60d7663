//! Takes a revision through its stages, and undoes it if one fails.

mod guards;
mod progress;
mod stage;

use std::sync::Arc;
use std::time::Duration;

use tonic::Status;

pub use self::progress::Progress;
use self::stage::{Stage, Verdict};
use crate::changes::Asker;
use crate::history::{Blob, Cause};
use crate::revision::Desired;
use crate::state::State;

/// All that it goes by is stored, so another leader carries on, from the start of the stage.
pub async fn conduct(state: Arc<State>) {
    let mut news = state.desired.subscribe();
    let count_losses = |desired: &Desired| -> Vec<u64> {
        desired.layout().switches.iter().map(|cell| cell.work.borrow().losses).collect()
    };
    let mut losses = count_losses(&state.desired());
    loop {
        let desired = news.borrow_and_update().clone();
        let Some(progress) = desired.running() else {
            drop(news.changed().await);
            continue;
        };
        let stage = Stage { state: &state, desired: &desired, progress, losses: &losses };
        let verdict = tokio::select! {
            verdict = persist(|| stage.watch()) => verdict,
            _ = news.changed() => continue,
        };
        losses = count_losses(&desired);
        persist(|| conclude(&state, &desired, progress, &verdict)).await;
    }
}

/// Tries until the store works again.
async fn persist<T, F: Future<Output = Result<T, Status>>>(attempt: impl Fn() -> F) -> T {
    loop {
        match attempt().await {
            Ok(done) => return done,
            Err(error) => tracing::warn!("the rollout is held up: {}", error.message()),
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
    match verdict {
        Verdict::Failed(reason) => {
            drop(pen);
            let asker = Asker { expected: progress.revision, ..Asker::quench(reason) };
            state.roll_back(0, Cause::Guard, asker).await.map(drop)
        }
        Verdict::Passed { warnings, baseline } => {
            let next = progress.advanced(warnings.clone(), baseline.as_ref().map(Blob::of));
            let news = next.report();
            let desired =
                Desired::new(watched.current.clone(), Some(next), watched.previous.clone());
            state.commit(desired, None, &Vec::from_iter(baseline)).await?;
            tracing::info!("{news}");
            Ok(())
        }
    }
}
