//! What a controller does while it leads: it loads the store, and runs the tasks of the rollout, the
//! routes and the switches.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use quench_yaml::Source;
use tokio::sync::{Mutex, watch};
use tokio::task::{AbortHandle, JoinSet, spawn_blocking};

use crate::desired::DesiredState;
use crate::desired::layout::Layout;
use crate::desired::links::LinkTable;
use crate::desired::revision::Revision;
use crate::lease::LeaderLease;
use crate::rerouting;
use crate::rollout;
use crate::state::adoption::PolicyFileMode;
use crate::state::changes::ChangeRequest;
use crate::state::files::Files;
use crate::state::{LeaderState, Options};
use crate::store::UnusableStore;
use crate::store::history::{Cause, Head, History, NoPolicy, derived_text};
use crate::store::links::UnusedLinks;
use crate::store::progress::RolloutProgress;
use crate::switches::{self, ConcurrencyLimit};

/// Stores revision 1 from the files. Without a policy file, that revision has no policy.
async fn create_history(history: &History, files: &Arc<Files>) -> Result<DesiredState> {
    let (fabric, policy) = files.valid()?;
    let no_policy = policy.is_none().then(NoPolicy::default);
    let policy = policy.map_or(Source::new("policy", "version: 1\n"), |file| file.source.clone());
    let file = fabric.clone();
    let layout = move || Arc::new(Layout::new(file.value, &file.source, None));
    let first =
        spawn_blocking(|| Revision::new(1, (policy, Default::default()), layout(), no_policy))
            .await??;
    let record = ChangeRequest::from_controller("").record(Cause::Start, &first);
    let head = Head { revision: 1, rollout: None };
    let derived = derived_text(&first.derived);
    let texts = Vec::from_iter(derived.iter().chain([&first.source, &fabric.source]));
    history.commit(&head, Some(&record), &texts).await?;
    Ok(DesiredState::new(Arc::new(first), None, None))
}

/// Resolves the current revision, and the previous one too if a rollout runs.
async fn load_history(history: &History, head: Head, files: &Arc<Files>) -> Result<DesiredState> {
    let unreadable = |problems| {
        UnusableStore(format!(
            "this release cannot use what {} holds:\n{problems}",
            history.0.name()
        ))
    };
    let (source, files) =
        (history.source(&history.record(head.revision).await?.fabric).await?, files.clone());
    let UnusedLinks { failed, out_of_use } = history.unused_links().await?;
    let links = LinkTable::restored(history.drains().await?, failed);
    let read = move || {
        files.parse_fabric(&source).map(|it| Layout::restored(it, &source, links, &out_of_use))
    };
    let layout = Arc::new(spawn_blocking(read).await?.map_err(unreadable)?);
    let is_staged = head.rollout.as_ref().is_some_and(RolloutProgress::is_running);
    let mut revisions = Vec::new();
    for number in head.revision - u64::from(is_staged)..=head.revision {
        let record = history.record(number).await?;
        let (policy, layout, no_policy) =
            (history.policy(&record).await?, layout.clone(), record.no_policy);
        let read = spawn_blocking(move || Revision::new(number, policy, layout, no_policy));
        revisions.push(Arc::new(read.await?.map_err(unreadable)?));
    }
    let current = revisions.pop().expect("the range holds the head");
    Ok(DesiredState::new(current, head.rollout, revisions.pop()))
}

/// Loads the stored history, or begins one. Without a `lease`, the controller's election ids follow
/// from the history's age.
pub async fn load(
    options: Options,
    files: &Arc<Files>,
    history: History,
    lease: Option<LeaderLease>,
    policy_file_mode: PolicyFileMode,
) -> Result<LeaderState> {
    let desired = match history.head().await? {
        Some(head) => load_history(&history, head, files).await?,
        None => create_history(&history, files).await?,
    };
    let began = history.record(1).await?.time;
    Ok(LeaderState {
        options,
        lease: lease.unwrap_or_else(|| LeaderLease::standalone(began)),
        history: Arc::new(history),
        desired: watch::Sender::new(Arc::new(desired)),
        policy_file_mode,
        commit_lock: Mutex::default(),
        active_warnings: watch::Sender::default(),
        started: Instant::now(),
    })
}

/// Runs the tasks of the rollout and the routes, and one task for each switch of the current fabric,
/// until the future is dropped.
pub async fn run(state: &Arc<LeaderState>) -> Result<Infallible> {
    let mut warnings = state.desired().current.warnings();
    warnings.extend(state.desired().no_policy_warning());
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if let Some(held) = state.desired().running().filter(|rollout| rollout.is_held()) {
        tracing::warn!("{}", held.report());
    }
    let (mut tasks, mut desired) = (JoinSet::new(), state.desired.subscribe());
    tasks.spawn(rollout::run(state.clone()));
    tasks.spawn(rerouting::run(state.clone()));
    let limit = Arc::new(ConcurrencyLimit::default());
    let mut switch_tasks: HashMap<String, (_, AbortHandle)> = HashMap::new();
    loop {
        let layout = desired.borrow_and_update().layout().clone();
        switch_tasks.retain(|name, (handle, task)| {
            let listed = layout.switch_index.get(name).map(|&at| &layout.switches[at]);
            let stays = listed.is_some_and(|listed| Arc::ptr_eq(listed, handle));
            if !stays {
                task.abort();
            }
            stays
        });
        for (switch, handle) in layout.fabric.switches.iter().zip(&layout.switches) {
            if !switch_tasks.contains_key(&switch.name) {
                let task = tasks.spawn(switches::run(state.clone(), handle.clone(), limit.clone()));
                switch_tasks.insert(switch.name.clone(), (handle.clone(), task));
            }
        }
        loop {
            tokio::select! {
                _ = desired.changed() => break,
                Some(Err(ended)) = tasks.join_next() => {
                    anyhow::ensure!(ended.is_cancelled(), "a task of the controller failed: {ended}");
                }
            }
        }
    }
}
