//! Watches one stage of a rollout, or measures the baseline before the first stage.

use std::collections::BTreeMap;
use std::sync::Arc;

use quench_api::v1::{Device, SwitchCounters};
use quench_yaml::Source;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;

use super::coverage::{Connections, Coverage, Evidence};
use super::scope::StageScope;
use super::traffic::{TrafficSummary, byte_counts};
use super::{guards, retry_until_stored};
use crate::desired::DesiredState;
use crate::desired::devices::{DEVICE_TIMEOUT, DeviceHandle, ask_agents, has_revision};
use crate::desired::layout::Layout;
use crate::desired::revision::Revision;
use crate::drivers::SLOWEST_WRITE;
use crate::state::LeaderState;
use crate::state::errors::store_error;
use crate::store::history::Blob;
use crate::store::progress::RolloutProgress;

pub enum Verdict {
    /// The baseline has been measured. Only the devices that were healthy during it will be judged.
    Measured { warnings: Vec<String>, baseline: Source },
    /// No guard has failed.
    Watched(Coverage),
    /// The revision must be rolled back, for this reason.
    Failed(String),
}

pub struct Stage<'a> {
    pub state: &'a LeaderState,
    pub desired: &'a DesiredState,
    pub progress: &'a RolloutProgress,
    /// Each switch's count of disconnects when the stage began.
    pub disconnects: &'a [u64],
}

/// Waits until `is_done`. At the deadline it fails with the reason why the device has not
/// confirmed.
async fn await_device(
    handle: &DeviceHandle,
    deadline: Instant,
    is_done: impl FnMut(&Device) -> bool,
) -> Result<(), String> {
    if timeout_at(deadline, handle.0.subscribe().wait_for(is_done)).await.is_ok() {
        return Ok(());
    }
    let device = handle.0.borrow();
    let why = if device.error.is_empty() { "it is slow" } else { &device.error };
    Err(format!("{} did not confirm the revision: {why}", device.name))
}

impl Stage<'_> {
    fn layout(&self) -> &Layout {
        self.desired.layout()
    }

    pub async fn watch(&self) -> Verdict {
        let Some(blob) = &self.progress.baseline else { return self.measure_baseline().await };
        let baseline = retry_until_stored(self.state, "go on", || self.baseline(blob)).await;
        self.judge(&baseline).await.map_or_else(Verdict::Failed, Verdict::Watched)
    }

    async fn baseline(&self, blob: &Blob) -> Result<TrafficSummary, Status> {
        let stored = self.state.history.source(blob).await.map_err(store_error)?;
        serde_json::from_str(stored.text())
            .map_err(|error| Status::internal(format!("its baseline cannot be read: {error}")))
    }

    async fn measure_baseline(&self) -> Verdict {
        let all = &self.layout().fabric.switches;
        let traffic = self.measure_traffic((0..all.len()).collect()).await;
        let is_silent = |name: &&String| !traffic.switches.contains_key(*name);
        if let Some(name) = self.progress.canaries.iter().find(is_silent) {
            return Verdict::Failed(format!("the canary {name} does not answer"));
        }
        if traffic.switches.is_empty() {
            return Verdict::Failed("no switch answers".into());
        }
        let silent = all.iter().map(|switch| &switch.name).filter(is_silent);
        let warnings = silent.map(|name| format!("{name} did not answer, and is not judged"));
        let text = serde_json::to_string(&traffic).expect("it is plain data");
        Verdict::Measured { warnings: warnings.collect(), baseline: Source::new("baseline", &text) }
    }

    /// Waits for the stage's devices, watches them for the soak, and applies the guards. An error
    /// is the reason to roll back.
    async fn judge(&self, before: &TrafficSummary) -> Result<Coverage, String> {
        let (layout, progress) = (self.layout(), self.progress);
        let judged = progress.reached().filter(|name| before.switches.contains_key(*name));
        let judged = Vec::from_iter(judged);
        let handle = |name: &String| &layout.switches[layout.switch_index[name]];
        let deadline = Instant::now() + progress.soak().max(DEVICE_TIMEOUT);
        for name in &judged {
            let (device, confirms) =
                (&handle(name).device, |d: &Device| has_revision(d, progress.revision));
            // SONiC takes tens of seconds to apply a change, so it may be late while it has no error.
            if layout.fabric.switches[layout.switch_index[*name]].target.is_fixed_function {
                await_device(device, deadline + SLOWEST_WRITE, |d| {
                    confirms(d) || !d.error.is_empty()
                })
                .await?;
            }
            await_device(device, deadline, confirms).await?;
        }
        self.await_agents(before, deadline).await?;

        let current = &self.desired.current;
        let previous = self.desired.previous.as_ref().expect("a rollout has a previous revision");
        let (old, new, stage) = (previous.clone(), current.clone(), progress.clone());
        let scope = spawn_blocking(move || StageScope::new(&old, &new, &stage)).await;
        let scope = scope.map_err(|error| format!("the controller failed: {error}"))?;
        let measured = self.switches_to_measure(before);
        let (after, connections) =
            tokio::join!(self.measure_traffic(measured), self.connections(&scope, previous));
        for name in &judged {
            let disconnects = self.disconnects[layout.switch_index[*name]];
            if !after.switches.contains_key(*name)
                || handle(name).stats.borrow().disconnects != disconnects
            {
                let error = &handle(name).device.0.borrow().last_error;
                return Err(format!("{name} stopped answering: {error}"));
            }
        }
        let gaps = guards::judge(&progress.guards, before, &after, &judged)?;
        let warnings = self.await_agents(before, Instant::now() + DEVICE_TIMEOUT).await?;

        let available = |&at: &usize| (at, layout.switches[at].counter_details.borrow().available);
        let (counters, scope, after) =
            (scope.ports.keys().map(available).collect(), &scope, &after);
        let periods =
            |&at: &usize| Some((at, layout.switches[at].counter_details.borrow().poll_periods?));
        let poll_periods = scope.ports.keys().filter_map(periods).collect();
        let evidence = Evidence {
            progress,
            previous,
            current,
            scope,
            before,
            after,
            counters,
            poll_periods,
            connections,
        };
        let mut coverage = evidence.coverage();
        coverage.gaps.extend(gaps);
        coverage.warnings.extend(warnings);
        Ok(coverage)
    }

    /// Gives the switches that have the revision. For the host guard it adds the other switches
    /// that have hosts. A disconnected switch is left out, because it would only delay the
    /// readings.
    fn switches_to_measure(&self, before: &TrafficSummary) -> Vec<usize> {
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

    /// Counts the connections of the hosts that get a new sender, in the middle of the soak and at
    /// its end. It keeps the higher counts, so a stage passes only if the new sender ran for at
    /// least half of the soak.
    async fn connections(
        &self,
        scope: &StageScope,
        previous: &Revision,
    ) -> BTreeMap<usize, Connections> {
        let sender = |of: &Revision, at: usize| of.plan.hosts[at].sender;
        let is_new = |at: &usize| sender(previous, *at) != sender(&self.desired.current, *at);
        let hosts = Vec::from_iter(scope.hosts.iter().copied().filter(is_new));
        let handles = Vec::from_iter(hosts.iter().map(|&at| self.layout().hosts[at].clone()));
        let mut highest = BTreeMap::<_, Connections>::new();
        for _ in 0..2 {
            sleep(self.progress.soak() / 2).await;
            for (&at, activity) in hosts.iter().zip(ask_agents(&handles, DEVICE_TIMEOUT).await) {
                let Some(activity) = activity else { continue };
                let known = highest.entry(at).or_default();
                for (algorithm, count) in activity.connections {
                    known.entry(algorithm).and_modify(|it| *it = count.max(*it)).or_insert(count);
                }
            }
        }
        highest
    }

    /// Waits for the agents to confirm, and gives warnings. In a large fabric some host is always
    /// restarting, so an agent that has disconnected fails only the first stage.
    async fn await_agents(
        &self,
        before: &TrafficSummary,
        deadline: Instant,
    ) -> Result<Vec<String>, String> {
        let (layout, revision, mut warnings) = (self.layout(), self.progress.revision, Vec::new());
        for (at, host) in layout.fabric.hosts.iter().enumerate() {
            if self.desired.for_host(at).number == revision && before.agents.contains(&host.name) {
                let handle = &layout.hosts[at].device;
                let may_be_away = |agent: &Device| self.progress.stage > 1 && !agent.connected;
                await_device(handle, deadline, |d| has_revision(d, revision) || may_be_away(d))
                    .await?;
                if !handle.0.borrow().connected {
                    warnings.push(format!("the agent of {} has gone away", host.name));
                }
            }
        }
        Ok(warnings)
    }

    /// Reads the counters of some switches, and pairs each reading with what was `known` of that
    /// switch. Those that do not answer are left out.
    async fn read<T>(&self, known: Vec<(usize, T)>) -> Vec<(usize, (T, Arc<SwitchCounters>))> {
        let handles =
            Vec::from_iter(known.iter().map(|(at, _)| self.layout().switches[*at].clone()));
        let readings = self.state.read_counters(&handles, DEVICE_TIMEOUT).await;
        let both = known.into_iter().zip(readings);
        both.filter_map(|((at, known), reading)| Some((at, (known, reading?)))).collect()
    }

    /// Measures the traffic of `switches` for the length of the soak.
    async fn measure_traffic(&self, switches: Vec<usize>) -> TrafficSummary {
        let (Layout { fabric, hosts, .. }, half) = (self.layout(), self.progress.soak() / 2);
        let started = self.read(switches.into_iter().map(|at| (at, ())).collect()).await;
        sleep(half).await;
        let halfway = self.read(started).await.into_iter();
        let halfway =
            halfway.map(|(at, (((), first), middle))| (at, (first, byte_counts(&middle))));
        let halfway = halfway.collect();
        sleep(half).await;
        let mut traffic = TrafficSummary::default();
        for (at, ((first, middle), last)) in self.read(halfway).await {
            traffic.add(&fabric.switches[at], [&first, &middle, &last], fabric.packet_size);
        }
        let agents = hosts.iter().map(|handle| handle.device.0.borrow());
        traffic.agents =
            agents.filter(|it| has_revision(it, 1)).map(|it| it.name.clone()).collect();
        traffic
    }
}
