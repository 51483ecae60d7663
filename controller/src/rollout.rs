//! Takes a revision through its stages, and undoes it if a guard fails.

mod guards;
mod progress;

use std::sync::Arc;
use std::time::Duration;

use quench_api::v1::device::Kind;
use quench_policy::Source;
use tonic::Status;

use self::guards::{Figures, Survey};
pub use self::progress::Progress;
use crate::changes::{Asker, store_failed};
use crate::history::{Blob, Cause};
use crate::layout::Layout;
use crate::revision::Desired;
use crate::state::{PATIENCE, State};

/// How a stage ended.
enum Verdict {
    Passed { warnings: Vec<String>, baseline: Option<Source> },
    Failed(String),
}

/// All that it goes by is stored, so another leader carries on, from the start of the stage.
pub async fn conduct(state: Arc<State>) {
    let mut news = state.desired.subscribe();
    loop {
        let desired = news.borrow_and_update().clone();
        let Some(progress) = desired.running() else {
            drop(news.changed().await);
            continue;
        };
        let verdict = tokio::select! {
            verdict = watch_stage(&state, &desired, progress) => verdict,
            _ = news.changed() => continue,
        };
        let concluded = async { conclude(&state, &desired, progress, verdict?).await };
        if let Err(error) = concluded.await {
            tracing::warn!("the rollout stays at this stage: {}", error.message());
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

async fn watch_stage(
    state: &State,
    desired: &Desired,
    progress: &Progress,
) -> Result<Verdict, Status> {
    let layout = desired.layout();
    let Some(baseline) = &progress.baseline else {
        let all: Vec<_> = layout.fabric.switches.iter().map(|switch| &switch.name).collect();
        let before = survey(state, layout, &all, progress.soak()).await;
        if let Some(name) = progress.canaries.iter().find(|name| !before.contains_key(*name)) {
            return Ok(Verdict::Failed(format!("the canary {name} does not answer")));
        }
        if before.is_empty() {
            return Ok(Verdict::Failed("no switch answers".into()));
        }
        let silent = all.into_iter().filter(|name| !before.contains_key(*name));
        let warnings = silent.map(|name| format!("{name} did not answer, and is not judged"));
        let text = serde_json::to_string(&before).expect("it is plain data");
        let baseline = Some(Source::new("baseline", &text));
        return Ok(Verdict::Passed { warnings: warnings.collect(), baseline });
    };
    let baseline = state.history.source(baseline).await.map_err(store_failed)?;
    let before: Survey = serde_json::from_str(baseline.text())
        .map_err(|error| Status::internal(format!("its baseline cannot be read: {error}")))?;
    if let Some(refusal) = refusal(desired, &before, progress.soak().max(PATIENCE)).await {
        return Ok(Verdict::Failed(refusal));
    }
    let judged: Vec<_> = progress.reached().filter(|name| before.contains_key(*name)).collect();
    let after = survey(state, layout, &judged, progress.soak()).await;
    if let Some(name) = judged.iter().find(|name| !after.contains_key(**name)) {
        return Ok(Verdict::Failed(format!("{name} stopped answering")));
    }
    if let Some(breach) = progress.guards.judge(&before, &after) {
        return Ok(Verdict::Failed(breach));
    }
    let mut ports = progress.switches().iter().filter_map(|name| after.get(name)).flatten();
    let idle = ports.all(|(_, figures)| figures.packets == 0);
    let warning = format!("stage {} carried no traffic for the guards to judge", progress.stage);
    Ok(Verdict::Passed { warnings: idle.then_some(warning).into_iter().collect(), baseline: None })
}

/// Waits for the devices that have been reached, and names one that does not take the revision.
/// Switches that were silent before, and agents that are away, do not count.
async fn refusal(desired: &Desired, before: &Survey, patience: Duration) -> Option<String> {
    let deadline = tokio::time::Instant::now() + patience;
    let revision = desired.current.number;
    for (cell, wanted) in desired.cells() {
        let was_silent = {
            let device = cell.0.borrow();
            device.kind() == Kind::Switch && !before.contains_key(&device.name)
        };
        if wanted == revision
            && !was_silent
            && tokio::time::timeout_at(deadline, cell.confirmed(revision)).await.is_err()
        {
            let device = cell.0.borrow();
            let why = if device.error.is_empty() { "it is slow" } else { &device.error };
            return Some(format!("{} did not confirm the revision: {why}", device.name));
        }
    }
    None
}

/// Watches some switches for a `span`. Those that do not answer are left out.
async fn survey(state: &State, layout: &Layout, names: &[&String], span: Duration) -> Survey {
    let indexes: Vec<_> = names.iter().map(|name| layout.switch_index[*name]).collect();
    let cells: Vec<_> = indexes.iter().map(|&at| layout.switches[at].clone()).collect();
    let first = state.read_counters(&cells).await;
    let answering = indexes.into_iter().zip(first).filter_map(|(at, from)| Some((at, from?)));
    let answering: Vec<_> = answering.collect();
    tokio::time::sleep(span).await;
    let cells: Vec<_> = answering.iter().map(|(at, _)| layout.switches[*at].clone()).collect();
    let last = state.read_counters(&cells).await;
    let of_switch = answering.into_iter().zip(last).filter_map(|((at, from), to)| {
        let (switch, to) = (&layout.fabric.switches[at], to?);
        let ports = switch.ports.iter().zip(to.since(&from));
        let figures = ports.map(|(port, window)| (port.id, Figures::of(&window, port.rate)));
        Some((switch.name.clone(), figures.collect()))
    });
    of_switch.collect()
}

async fn conclude(
    state: &State,
    watched: &Arc<Desired>,
    progress: &Progress,
    verdict: Verdict,
) -> Result<(), Status> {
    let revision = progress.revision;
    match verdict {
        Verdict::Failed(reason) => {
            let asker = Asker { expected: revision, ..Asker::quench(reason) };
            state.roll_back(0, Cause::Guard, asker).await.map(drop)
        }
        Verdict::Passed { warnings, baseline } => {
            let _turn = state.turn.lock().await;
            if !Arc::ptr_eq(watched, &state.desired()) {
                return Ok(());
            }
            let next = progress.advanced(warnings, baseline.as_ref().map(Blob::of));
            let news = next.report();
            let desired =
                Desired::new(watched.current.clone(), Some(next), watched.previous.clone());
            state.commit(desired, None, &Vec::from_iter(&baseline)).await?;
            tracing::info!("{news}");
            Ok(())
        }
    }
}
