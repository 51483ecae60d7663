//! One spell of leading: from reading the store until the mandate ends.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use quench_policy::{Problems, Source};
use tokio::sync::{Mutex, watch};
use tokio::task::{AbortHandle, JoinSet};
use tonic::Code;

use crate::changes::Asker;
use crate::history::{Cause, Head, History};
use crate::layout::Layout;
use crate::mandate::Mandate;
use crate::revision::{Desired, Revision};
use crate::state::{Options, State};
use crate::store::Unusable;
use crate::{rollout, switch};

/// The files that the controller was started with.
pub struct Files {
    fabric: Source,
    policy: Option<Source>,
}

impl Files {
    pub fn read(options: &Options) -> Result<Self, Problems> {
        let policy = options.policy.as_deref().map(Source::read).transpose()?;
        Ok(Self { fabric: Source::read(&options.fabric)?, policy })
    }

    /// Finds the errors that they have in any case. Whether the policy fits matters only if it is
    /// the first.
    pub fn check(&self) -> Result<(), Problems> {
        let policy = self.policy.as_ref().and_then(|file| quench_policy::Policy::parse(file).err());
        let all = quench_policy::Fabric::parse(&self.fabric).err().into_iter().chain(policy);
        all.reduce(Problems::merge).map_or(Ok(()), Err)
    }

    async fn first_revision(&self, history: &History) -> Result<Desired> {
        let policy = self.policy.clone().unwrap_or_else(|| Source::new("policy", "version: 1\n"));
        let first = Revision::new(1, policy, Arc::new(Layout::read(&self.fabric, None)?))?;
        let record = Asker::quench("").record(Cause::Start, &first);
        let head = Head { revision: 1, rollout: None };
        if self.policy.is_none() {
            tracing::warn!(
                "no revision is stored and there is no --policy, so all ports get tail drop"
            );
        }
        history.commit(&head, Some(&record), &[&first.source, &self.fabric]).await?;
        Ok(Desired::new(Arc::new(first), None, None))
    }
}

async fn stored(history: &History, head: Head) -> Result<Desired> {
    let unreadable = |problems| {
        Unusable(format!("this release cannot use what {} holds:\n{problems}", history.0.name()))
    };
    let fabric = history.source(&history.record(head.revision).await?.fabric).await?;
    let layout = tokio::task::spawn_blocking(move || Layout::read(&fabric, None)).await?;
    let layout = Arc::new(layout.map_err(unreadable)?);
    let is_staged = head.rollout.as_ref().is_some_and(rollout::Progress::is_running);
    let mut revisions = Vec::new();
    for number in head.revision - u64::from(is_staged)..=head.revision {
        let (policy, layout) = (history.record(number).await?.policy, layout.clone());
        let policy = history.source(&policy).await?;
        let read = tokio::task::spawn_blocking(move || Revision::new(number, policy, layout));
        revisions.push(Arc::new(read.await?.map_err(unreadable)?));
    }
    let current = revisions.pop().expect("the range holds the head");
    Ok(Desired::new(current, head.rollout, revisions.pop()))
}

impl State {
    /// Takes up the stored history, or begins one. A controller with no peers has no `mandate` yet.
    pub async fn load(
        options: Options,
        files: &Files,
        history: History,
        mandate: Option<Mandate>,
    ) -> Result<Self> {
        let desired = match history.head().await? {
            Some(head) => stored(&history, head).await?,
            None => files.first_revision(&history).await?,
        };
        let current = &desired.current;
        let given = files.policy.as_ref().and_then(|file| quench_policy::Policy::parse(file).ok());
        if given.is_some_and(|policy| crate::layout::meaning(&policy) != current.meaning) {
            tracing::warn!(
                "--policy only begins a history, so the stored revision {} stands",
                current.number
            );
        }
        let began = history.record(1).await?.time;
        Ok(Self {
            options,
            mandate: mandate.unwrap_or_else(|| Mandate::sole(began)),
            history,
            desired: watch::Sender::new(Arc::new(desired)),
            turns: Default::default(),
            pen: Mutex::default(),
            stale_fabric: watch::Sender::default(),
            is_volatile: false,
            started: Instant::now(),
        })
    }

    fn keep_stored_fabric(&self, why: &str) {
        let warning = format!(
            "the stored fabric is in force, and not {}: {why}",
            self.options.fabric.display()
        );
        tracing::warn!("{warning}");
        self.stale_fabric.send_replace(Some(warning));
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

    /// Peers may have different files, so an election never changes the fabric.
    pub async fn compare_fabric(&self) {
        match self.edited_fabric().await {
            Ok(None) => {}
            Ok(Some(_)) => self.keep_stored_fabric("to use the file, run `quench fabric reload`"),
            Err(refusal) => self.keep_stored_fabric(refusal.message()),
        }
    }

    /// Looks after the switches and the rollouts, until the future is dropped.
    pub async fn lead(self: &Arc<Self>) -> Result<Infallible> {
        let warnings = self.desired().current.warnings();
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
            tokio::select! {
                _ = desired.changed() => {}
                Some(Err(ended)) = tasks.join_next() => {
                    anyhow::ensure!(ended.is_cancelled(), "a task of the controller failed: {ended}");
                }
            }
        }
    }
}
