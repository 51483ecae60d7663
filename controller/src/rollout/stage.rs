//! Watches one stage of a rollout, or the period before the first.

use std::collections::BTreeSet;

use quench_api::v1::Device;
use quench_policy::Source;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use super::Progress;
use super::guards::{Figures, Survey};
use crate::changes::store_failed;
use crate::devices::{DeviceCell, holds};
use crate::layout::Layout;
use crate::revision::Desired;
use crate::state::{PATIENCE, State};

pub enum Verdict {
    Passed { warnings: Vec<String>, baseline: Option<Source> },
    Failed(String),
}

/// The period before. Only the devices that were well then are judged. This is stored.
#[derive(Serialize, Deserialize)]
struct Baseline {
    switches: Survey,
    agents: BTreeSet<String>,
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

    pub async fn watch(&self) -> Result<Verdict, Status> {
        let Some(blob) = &self.progress.baseline else { return Ok(self.measure().await) };
        let stored = self.state.history.source(blob).await.map_err(store_failed)?;
        let baseline = serde_json::from_str(stored.text())
            .map_err(|error| Status::internal(format!("its baseline cannot be read: {error}")))?;
        Ok(match self.judge(&baseline).await {
            Ok(warnings) => Verdict::Passed { warnings, baseline: None },
            Err(reason) => Verdict::Failed(reason),
        })
    }

    async fn measure(&self) -> Verdict {
        let all = &self.layout().fabric.switches;
        let switches = self.survey((0..all.len()).collect()).await;
        let is_silent = |name: &&String| !switches.contains_key(*name);
        if let Some(name) = self.progress.canaries.iter().find(is_silent) {
            return Verdict::Failed(format!("the canary {name} does not answer"));
        }
        if switches.is_empty() {
            return Verdict::Failed("no switch answers".into());
        }
        let silent = all.iter().map(|switch| &switch.name).filter(is_silent);
        let warnings = silent.map(|name| format!("{name} did not answer, and is not judged"));
        let warnings = warnings.collect();
        let agents = self.layout().hosts.iter().map(|cell| cell.device.0.borrow().clone());
        let agents = agents.filter(|agent| holds(agent, 1)).map(|agent| agent.name).collect();
        let text = serde_json::to_string(&Baseline { switches, agents }).expect("it is plain data");
        Verdict::Passed { warnings, baseline: Some(Source::new("baseline", &text)) }
    }

    /// Gives the warnings, or the reason to roll back.
    async fn judge(&self, before: &Baseline) -> Result<Vec<String>, String> {
        let (layout, revision) = (self.layout(), self.progress.revision);
        let judged = self.progress.reached().filter(|name| before.switches.contains_key(*name));
        let judged: Vec<_> = judged.map(|name| layout.switch_index[name]).collect();
        let deadline = Instant::now() + self.progress.soak().max(PATIENCE);
        for &at in &judged {
            await_device(&layout.switches[at].device, deadline, |d| holds(d, revision)).await?;
        }
        self.await_agents(before, deadline).await?;

        let after = self.survey(judged.clone()).await;
        for at in judged {
            let (name, cell) = (&layout.fabric.switches[at].name, &layout.switches[at]);
            if !after.contains_key(name) || cell.work.borrow().losses != self.losses[at] {
                return Err(format!(
                    "{name} stopped answering: {}",
                    cell.device.0.borrow().last_error
                ));
            }
        }
        self.progress.guards.judge(&before.switches, &after).map_or(Ok(()), Err)?;
        let mut warnings = self.await_agents(before, Instant::now() + PATIENCE).await?;
        let ports = self.progress.switches().iter().filter_map(|name| after.get(name));
        if ports.flatten().all(|(_, figures)| figures.packets == 0) {
            let stage = self.progress.stage;
            warnings.push(format!("stage {stage} carried no traffic for the guards to judge"));
        }
        Ok(warnings)
    }

    /// In a large fabric some host is always restarting, so an agent that has gone away fails only
    /// the first stage. Later it gives a warning.
    async fn await_agents(
        &self,
        before: &Baseline,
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

    /// Watches some switches for the soak. Those that do not answer are left out.
    async fn survey(&self, switches: Vec<usize>) -> Survey {
        let layout = self.layout();
        let cells: Vec<_> = switches.iter().map(|&at| layout.switches[at].clone()).collect();
        let first = self.state.read_counters(&cells, PATIENCE).await;
        let answering = switches.into_iter().zip(first).filter_map(|(at, from)| Some((at, from?)));
        let answering: Vec<_> = answering.collect();
        tokio::time::sleep(self.progress.soak()).await;
        let cells: Vec<_> = answering.iter().map(|(at, _)| layout.switches[*at].clone()).collect();
        let last = self.state.read_counters(&cells, PATIENCE).await;
        let of_switch = answering.into_iter().zip(last).filter_map(|((at, from), to)| {
            let (switch, to) = (&layout.fabric.switches[at], to?);
            let ports = switch.ports.iter().zip(to.since(&from));
            let figures = ports.map(|(port, window)| (port.id, Figures::of(&window, port.rate)));
            Some((switch.name.clone(), figures.collect()))
        });
        of_switch.collect()
    }
}
