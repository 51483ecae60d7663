//! The state that the leader's tasks share, and the changes that commit a new revision to it.

pub mod adoption;
pub mod changes;
mod drains;
pub mod errors;
pub mod files;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quench_api::v1::{Rollout, SwitchCounters};
use quench_units::Time;
use quench_yaml::names;
use tokio::sync::{Mutex, watch};

use self::adoption::PolicyFileMode;
use crate::desired::DesiredState;
use crate::desired::devices::SwitchHandle;
use crate::desired::layout::Layout;
use crate::desired::rounds::Reason;
use crate::lease::LeaderLease;
use crate::store::history::History;

/// The controller's settings from its command line.
#[derive(Debug, Clone)]
pub struct Options {
    pub fabric: PathBuf,
    /// The policy for a store that has none. A default store also follows its changes.
    pub policy: Option<PathBuf>,
    /// How often each switch is compared with what it should hold.
    pub sweep: Duration,
}

/// One term of leadership has one of these. Tasks watch `desired`, and only
/// [`commit`](Self::commit) changes it.
pub struct LeaderState {
    pub options: Options,
    pub lease: LeaderLease,
    pub history: Arc<History>,
    pub desired: watch::Sender<Arc<DesiredState>>,
    pub policy_file_mode: PolicyFileMode,
    /// A change holds this lock from reading the current revision until it has committed the next.
    pub commit_lock: Mutex<()>,
    /// The warnings about the controller itself that still apply.
    pub active_warnings: watch::Sender<BTreeMap<WarningKind, String>>,
    /// When this controller began to lead.
    pub started: Instant,
}

/// What can be wrong with the controller itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum WarningKind {
    /// The store is in memory, so the history ends with this process.
    InMemoryStore,
    /// The fabric in force is not that of the file.
    Fabric,
    /// The `--policy` file could not be used.
    Policy,
    /// The rollout that runs cannot read or write the store.
    Rollout,
}

impl LeaderState {
    /// Gives the time since the controller began to lead, which is the clock of counter readings.
    pub fn now(&self) -> Time {
        self.started.elapsed().into()
    }

    pub fn desired(&self) -> Arc<DesiredState> {
        self.desired.borrow().clone()
    }

    /// Waits until the fabric in force is no longer that of `layout`.
    pub async fn fabric_replaced(&self, layout: &Arc<Layout>) {
        drop(self.desired.subscribe().wait_for(|it| !Arc::ptr_eq(it.layout(), layout)).await);
    }

    /// Logs a warning if it is new, and shows it to callers until it is [cleared](Self::clear).
    pub fn warn(&self, kind: WarningKind, warning: String) {
        self.active_warnings.send_modify(|all| {
            if all.get(&kind) != Some(&warning) {
                tracing::warn!("{warning}");
            }
            all.insert(kind, warning);
        });
    }

    pub fn clear(&self, kind: WarningKind) {
        self.active_warnings.send_modify(|all| _ = all.remove(&kind));
    }

    /// Gives the warnings about the controller itself, as opposed to its policy or devices.
    pub fn warnings(&self) -> Vec<String> {
        let desired = self.desired();
        let active_warnings = Vec::from_iter(self.active_warnings.borrow().values().cloned());
        let own = desired.no_policy_warning().into_iter().chain(active_warnings);
        own.chain(self.route_warnings()).collect()
    }

    /// Names the switches for which a change of routes waits with no limit.
    pub fn route_warnings(&self) -> Vec<String> {
        let layout = self.desired().layout().clone();
        let change = layout.routes().change;
        let open = change.open.borrow();
        let is_away = |at: &&usize| {
            change.reason == Reason::Planned && !layout.switches[**at].device.is_reachable()
        };
        let causes = [
            (Vec::from_iter(&open.refused), "refused the new ones"),
            (open.pending.iter().filter(is_away).collect(), "the controller cannot reach"),
        ];
        let warning = |(switches, cause): (Vec<&usize>, &str)| {
            format!(
                "the change of routes waits for {}, which {cause}; mend what its error names, or \
                 take it out of the fabric",
                names::list(switches.into_iter().map(|&at| &layout.fabric.switches[at].name))
            )
        };
        causes.into_iter().filter(|(switches, _)| !switches.is_empty()).map(warning).collect()
    }

    /// Reports the rollout of `desired` that runs, or else its last one.
    pub fn rollout(&self, desired: &DesiredState) -> Option<Rollout> {
        let stalled = desired
            .running()
            .and(self.active_warnings.borrow().get(&WarningKind::Rollout).cloned());
        Some(Rollout { stalled: stalled.unwrap_or_default(), ..desired.rollout.as_ref()?.report() })
    }

    /// Has all `switches` read their counters at once. One that does not answer in time gives
    /// `None`.
    pub async fn read_counters(
        &self,
        switches: &[Arc<SwitchHandle>],
        timeout: Duration,
    ) -> Vec<Option<Arc<SwitchCounters>>> {
        let (asked, deadline) = (self.now(), tokio::time::Instant::now() + timeout);
        switches.iter().for_each(|switch| switch.read_now.notify_one());
        let is_fresh = move |latest: &Option<Arc<SwitchCounters>>| {
            latest.as_ref().is_some_and(|counters| counters.time_ns >= asked.0)
        };
        // Each reading has its own task. Awaited in turn, those after a dead switch would only be
        // taken at the deadline.
        let mut readings = Vec::new();
        for switch in switches {
            let mut latest = switch.counters.subscribe();
            readings.push(tokio::spawn(async move {
                let fresh = tokio::time::timeout_at(deadline, latest.wait_for(is_fresh)).await;
                fresh.ok()?.ok()?.clone()
            }));
        }
        let mut all = Vec::new();
        for reading in readings {
            all.push(reading.await.ok().flatten());
        }
        all
    }
}
