//! One spell of leading: from reading the store until the mandate ends.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use quench_yaml::Source;
use tokio::sync::{Mutex, watch};
use tokio::task::{AbortHandle, JoinSet, spawn_blocking};

use crate::changes::Asker;
use crate::files::Files;
use crate::history::{Cause, Head, History, NoPolicy, Record};
use crate::layout::Layout;
use crate::mandate::Mandate;
use crate::revision::{Desired, Revision};
use crate::state::{Options, State};
use crate::store::Unusable;
use crate::{rollout, switch};

/// Stores revision 1. Without a policy file it has no policy.
async fn begin(history: &History, files: &Arc<Files>) -> Result<Desired> {
    let (fabric, policy) = files.valid()?;
    let no_policy = policy.is_none().then(NoPolicy::default);
    let policy = policy.map_or(Source::new("policy", "version: 1\n"), |file| file.source.clone());
    let file = fabric.clone();
    let layout = move || Arc::new(Layout::new(file.value, &file.source, None));
    let first = spawn_blocking(|| Revision::new(1, policy, layout())).await??;
    let first = Revision { no_policy, ..first };
    let record = Asker::quench("").record(Cause::Start, &first);
    let head = Head { revision: 1, rollout: None };
    history.commit(&head, Some(&record), &[&first.source, &fabric.source]).await?;
    Ok(Desired::new(Arc::new(first), None, None))
}

async fn stored(history: &History, head: Head, files: &Arc<Files>) -> Result<Desired> {
    let unreadable = |problems| {
        Unusable(format!("this release cannot use what {} holds:\n{problems}", history.0.name()))
    };
    let (source, files) =
        (history.source(&history.record(head.revision).await?.fabric).await?, files.clone());
    let read = move || files.parse_fabric(&source).map(|fabric| Layout::new(fabric, &source, None));
    let layout = Arc::new(spawn_blocking(read).await?.map_err(unreadable)?);
    let is_staged = head.rollout.as_ref().is_some_and(rollout::Progress::is_running);
    let mut revisions = Vec::new();
    for number in head.revision - u64::from(is_staged)..=head.revision {
        let Record { policy, no_policy, .. } = history.record(number).await?;
        let (policy, layout) = (history.source(&policy).await?, layout.clone());
        let read = spawn_blocking(move || Revision::new(number, policy, layout));
        revisions.push(Arc::new(Revision { no_policy, ..read.await?.map_err(unreadable)? }));
    }
    let current = revisions.pop().expect("the range holds the head");
    Ok(Desired::new(current, head.rollout, revisions.pop()))
}

impl State {
    /// Takes up the stored history, or begins one. Without a `mandate`, it ranks by the history's age.
    pub async fn load(
        options: Options,
        files: &Arc<Files>,
        history: History,
        mandate: Option<Mandate>,
    ) -> Result<Self> {
        let desired = match history.head().await? {
            Some(head) => stored(&history, head, files).await?,
            None => begin(&history, files).await?,
        };
        let began = history.record(1).await?.time;
        Ok(Self {
            options,
            mandate: mandate.unwrap_or_else(|| Mandate::sole(began)),
            history,
            desired: watch::Sender::new(Arc::new(desired)),
            turns: Default::default(),
            pen: Mutex::default(),
            troubles: watch::Sender::default(),
            started: Instant::now(),
        })
    }

    /// Looks after the switches and the rollouts, until the future is dropped.
    pub async fn lead(self: &Arc<Self>) -> Result<Infallible> {
        let mut warnings = self.desired().current.warnings();
        warnings.extend(self.desired().no_policy_warning());
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if let Some(held) = self.desired().running().filter(|rollout| rollout.is_held()) {
            tracing::warn!("{}", held.report());
        }
        let (mut tasks, mut desired) = (JoinSet::new(), self.desired.subscribe());
        tasks.spawn(rollout::conduct(self.clone()));
        let mut managers: HashMap<String, (_, AbortHandle)> = HashMap::new();
        loop {
            let layout = desired.borrow_and_update().layout().clone();
            managers.retain(|name, (cell, task)| {
                let listed = layout.switch_index.get(name).map(|&at| &layout.switches[at]);
                let stays = listed.is_some_and(|listed| Arc::ptr_eq(listed, cell));
                if !stays {
                    task.abort();
                }
                stays
            });
            for (switch, cell) in layout.fabric.switches.iter().zip(&layout.switches) {
                if !managers.contains_key(&switch.name) {
                    let task = tasks.spawn(switch::manage(self.clone(), cell.clone()));
                    managers.insert(switch.name.clone(), (cell.clone(), task));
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
}
