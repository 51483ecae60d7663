//! Watches one stage of a rollout, or the period before the first.

use std::collections::BTreeMap;
use std::sync::Arc;

use quench_api::v1::{Device, SwitchCounters};
use quench_yaml::Source;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;

use super::coverage::{Connections, Coverage, Evidence};
use super::scope::Scope;
use super::survey::{Survey, byte_counts};
use super::{Progress, persist};
use crate::changes::store_failed;
use crate::devices::{DeviceCell, ask_agents, holds};
use crate::history::Blob;
use crate::layout::Layout;
use crate::revision::{Desired, Revision};
use crate::state::{PATIENCE, State};

pub enum Verdict {
    /// The period before is over. Only the devices that were well in it are judged.
    Measured {
        warnings: Vec<String>,
        baseline: Source,
    },
    /// No guard has failed.
    Watched(Coverage),
    Failed(String),
}

pub struct Stage<'a> {
    pub state: &'a State,
    pub desired: &'a Desired,
    pub progress: &'a Progress,
    /// How often each switch had been lost when the stage began.
    pub losses: &'a [u64],
}

/// Waits until `is_done`, and otherwise says why the device has not confirmed.
async fn await_device(
    cell: &DeviceCell,
    deadline: Instant,
    is_done: impl FnMut(&Device) -> bool,
) -> Result<(), String> {
    if timeout_at(deadline, cell.0.subscribe().wait_for(is_done)).await.is_ok() {
        return Ok(());
    }
    let device = cell.0.borrow();
    let why = if device.error.is_empty() { "it is slow" } else { &device.error };
    Err(format!("{} did not confirm the revision: {why}", device.name))
}

impl Stage<'_> {
    fn layout(&self) -> &Layout {
        self.desired.layout()
    }

    pub async fn watch(&self) -> Verdict {
        let Some(blob) = &self.progress.baseline else { return self.measure().await };
        let baseline = persist(self.state, "go on", || self.baseline(blob)).await;
        self.judge(&baseline).await.map_or_else(Verdict::Failed, Verdict::Watched)
    }

    async fn baseline(&self, blob: &Blob) -> Result<Survey, Status> {
        let stored = self.state.history.source(blob).await.map_err(store_failed)?;
        serde_json::from_str(stored.text())
            .map_err(|error| Status::internal(format!("its baseline cannot be read: {error}")))
    }

    async fn measure(&self) -> Verdict {
        let all = &self.layout().fabric.switches;
        let survey = self.survey((0..all.len()).collect()).await;
        let is_silent = |name: &&String| !survey.switches.contains_key(*name);
        if let Some(name) = self.progress.canaries.iter().find(is_silent) {
            return Verdict::Failed(format!("the canary {name} does not answer"));
        }
        if survey.switches.is_empty() {
            return Verdict::Failed("no switch answers".into());
        }
        let silent = all.iter().map(|switch| &switch.name).filter(is_silent);
        let warnings = silent.map(|name| format!("{name} did not answer, and is not judged"));
        let text = serde_json::to_string(&survey).expect("it is plain data");
        Verdict::Measured { warnings: warnings.collect(), baseline: Source::new("baseline", &text) }
    }

    /// An error is the reason to roll back.
    async fn judge(&self, before: &Survey) -> Result<Coverage, String> {
        let (layout, progress) = (self.layout(), self.progress);
        let judged = progress.reached().filter(|name| before.switches.contains_key(*name));
        let judged = Vec::from_iter(judged);
        let cell = |name: &String| &layout.switches[layout.switch_index[name]];
        let deadline = Instant::now() + progress.soak().max(PATIENCE);
        for name in &judged {
            await_device(&cell(name).device, deadline, |d| holds(d, progress.revision)).await?;
        }
        self.await_agents(before, deadline).await?;

        let current = &self.desired.current;
        let previous = self.desired.previous.as_ref().expect("a rollout has a previous revision");
        let (old, new, stage) = (previous.clone(), current.clone(), progress.clone());
        let scope = spawn_blocking(move || Scope::new(&old, &new, &stage)).await;
        let scope = scope.map_err(|error| format!("the controller failed: {error}"))?;
        let surveyed = self.switches_to_survey(before);
        let (after, connections) =
            tokio::join!(self.survey(surveyed), self.connections(&scope, previous));
        for name in &judged {
            let losses = self.losses[layout.switch_index[*name]];
            if !after.switches.contains_key(*name) || cell(name).work.borrow().losses != losses {
                let error = &cell(name).device.0.borrow().last_error;
                return Err(format!("{name} stopped answering: {error}"));
            }
        }
        let gaps = progress.guards.judge(before, &after, &judged)?;
        let warnings = self.await_agents(before, Instant::now() + PATIENCE).await?;

        let ids = |&at: &usize| (at, layout.switches[at].supplement.borrow().ids);
        let (counters, scope, after) = (scope.ports.keys().map(ids).collect(), &scope, &after);
        let evidence =
            Evidence { progress, previous, current, scope, before, after, counters, connections };
        let mut coverage = evidence.coverage();
        coverage.gaps.extend(gaps);
        coverage.warnings.extend(warnings);
        Ok(coverage)
    }

    /// Those that have the revision, and for the host guard the others that have hosts. One that
    /// is away would only hold up the readings.
    fn switches_to_survey(&self, before: &Survey) -> Vec<usize> {
        let Layout { fabric, switches, .. } = self.layout();
        let is_needed = |&at: &usize| {
            let has_hosts = || fabric.switches[at].ports.iter().any(|port| port.host().is_some());
            before.switches.contains_key(&fabric.switches[at].name)
                && switches[at].device.0.borrow().connected
                && (self.desired.for_switch(at).number == self.progress.revision
                    || (self.progress.guards.max_host_fall.is_some() && has_hosts()))
        };
        (0..switches.len()).filter(is_needed).collect()
    }

    /// The connections of the hosts that get a new sender, in the middle of the soak and at its end.
    /// It keeps the higher counts, so the new sender must have run for half of the soak at least.
    async fn connections(
        &self,
        scope: &Scope,
        previous: &Revision,
    ) -> BTreeMap<usize, Connections> {
        let sender = |of: &Revision, at: usize| of.plan.hosts[at].sender;
        let is_new = |at: &usize| sender(previous, *at) != sender(&self.desired.current, *at);
        let hosts = Vec::from_iter(scope.hosts.iter().copied().filter(is_new));
        let cells = Vec::from_iter(hosts.iter().map(|&at| self.layout().hosts[at].clone()));
        let mut most = BTreeMap::<_, Connections>::new();
        for _ in 0..2 {
            sleep(self.progress.soak() / 2).await;
            for (&at, activity) in hosts.iter().zip(ask_agents(&cells, PATIENCE).await) {
                let Some(activity) = activity else { continue };
                let known = most.entry(at).or_default();
                for (algorithm, count) in activity.connections {
                    known.entry(algorithm).and_modify(|it| *it = count.max(*it)).or_insert(count);
                }
            }
        }
        most
    }

    /// In a large fabric some host is always restarting, so an agent that has gone away fails only
    /// the first stage. Later it gives a warning.
    async fn await_agents(
        &self,
        before: &Survey,
        deadline: Instant,
    ) -> Result<Vec<String>, String> {
        let (layout, revision, mut warnings) = (self.layout(), self.progress.revision, Vec::new());
        for (at, host) in layout.fabric.hosts.iter().enumerate() {
            if self.desired.for_host(at).number == revision && before.agents.contains(&host.name) {
                let cell = &layout.hosts[at].device;
                let may_be_away = |agent: &Device| self.progress.stage > 1 && !agent.connected;
                await_device(cell, deadline, |d| holds(d, revision) || may_be_away(d)).await?;
                if !cell.0.borrow().connected {
                    warnings.push(format!("the agent of {} has gone away", host.name));
                }
            }
        }
        Ok(warnings)
    }

    /// Reads some switches, each with what is `known` of it. Those that do not answer are left out.
    async fn read<T>(&self, known: Vec<(usize, T)>) -> Vec<(usize, (T, Arc<SwitchCounters>))> {
        let cells = Vec::from_iter(known.iter().map(|(at, _)| self.layout().switches[*at].clone()));
        let readings = self.state.read_counters(&cells, PATIENCE).await;
        let both = known.into_iter().zip(readings);
        both.filter_map(|((at, known), reading)| Some((at, (known, reading?)))).collect()
    }

    /// Watches some switches for the soak.
    async fn survey(&self, switches: Vec<usize>) -> Survey {
        let (Layout { fabric, hosts, .. }, half) = (self.layout(), self.progress.soak() / 2);
        let started = self.read(switches.into_iter().map(|at| (at, ())).collect()).await;
        sleep(half).await;
        let halfway = self.read(started).await.into_iter();
        let halfway =
            halfway.map(|(at, (((), first), middle))| (at, (first, byte_counts(&middle))));
        let halfway = halfway.collect();
        sleep(half).await;
        let mut survey = Survey::default();
        for (at, ((first, middle), last)) in self.read(halfway).await {
            survey.add(&fabric.switches[at], [&first, &middle, &last], fabric.packet_size);
        }
        let agents = hosts.iter().map(|cell| cell.device.0.borrow());
        survey.agents = agents.filter(|it| holds(it, 1)).map(|it| it.name.clone()).collect();
        survey
    }
}
