//! What the tasks of a leading controller share.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quench_api::v1::{Rollout, SwitchCounters};
use quench_units::Time;
use quench_yaml::names;
use tokio::sync::{Mutex, watch};

use crate::devices::SwitchCell;
use crate::history::History;
use crate::mandate::Mandate;
use crate::revision::Desired;
use crate::switch::turns::Turns;

/// How long devices are waited for, unless a caller says otherwise.
pub const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone)]
pub struct Options {
    pub fabric: PathBuf,
    /// The policy for a store that has none. A default store also follows its changes.
    pub policy: Option<PathBuf>,
    /// How often each switch is compared with what it should hold.
    pub sweep: Duration,
}

pub struct State {
    pub options: Options,
    pub mandate: Mandate,
    pub history: History,
    pub desired: watch::Sender<Arc<Desired>>,
    pub turns: Turns,
    /// Whoever holds it may commit.
    pub pen: Mutex<()>,
    /// The warning for each trouble that lasts.
    pub troubles: watch::Sender<BTreeMap<Trouble, String>>,
    pub started: Instant,
}

/// What can be wrong with the controller itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    /// The history ends with this process.
    Volatile,
    /// The fabric in force is not that of the file.
    Fabric,
    /// The `--policy` file could not be used.
    Policy,
    /// The rollout that runs cannot read or write the store.
    Rollout,
}

/// What a controller is at present.
#[derive(Clone)]
pub enum Role {
    Leader(Arc<State>),
    /// Of the controller at this address, which is empty while none is known.
    Follower(String),
}

impl Role {
    /// A leader whose lease has run out is none, even before it has noticed.
    pub fn leading(&self) -> Result<Arc<State>, tonic::Status> {
        match self {
            Self::Leader(state) => state.mandate.check().map(|()| state.clone()),
            Self::Follower(leader) => Err(tonic::Status::unavailable(match &**leader {
                "" => "this controller does not lead, and knows of no leader".into(),
                _ => format!("this controller does not lead; ask {leader}"),
            })),
        }
    }
}

impl State {
    /// The time since the controller began to lead.
    pub fn now(&self) -> Time {
        self.started.elapsed().into()
    }

    pub fn desired(&self) -> Arc<Desired> {
        self.desired.borrow().clone()
    }

    /// Logs a warning if it is new, and shows it to callers until it is [cleared](Self::clear).
    pub fn warn(&self, trouble: Trouble, warning: String) {
        self.troubles.send_modify(|all| {
            if all.get(&trouble) != Some(&warning) {
                tracing::warn!("{warning}");
            }
            all.insert(trouble, warning);
        });
    }

    pub fn clear(&self, trouble: Trouble) {
        self.troubles.send_modify(|all| _ = all.remove(&trouble));
    }

    /// What is wrong with the controller itself.
    pub fn warnings(&self) -> Vec<String> {
        let desired = self.desired();
        let layout = desired.layout();
        let refusing = layout.rounds.refused_by();
        let routes = (!refusing.is_empty()).then(|| {
            format!(
                "the change of routes waits for {}, which refused the new ones; mend what its error \
                 names, or take it out of the fabric",
                names::list(refusing.iter().map(|&at| &layout.fabric.switches[at].name))
            )
        });
        let troubles = Vec::from_iter(self.troubles.borrow().values().cloned());
        desired.no_policy_warning().into_iter().chain(troubles).chain(routes).collect()
    }

    /// The rollout of `desired` that runs, or else its last.
    pub fn rollout(&self, desired: &Desired) -> Option<Rollout> {
        let stalled = desired.running().and(self.troubles.borrow().get(&Trouble::Rollout).cloned());
        Some(Rollout { stalled: stalled.unwrap_or_default(), ..desired.rollout.as_ref()?.report() })
    }

    /// Reads the counters of all at once. A switch that does not answer in time has `None`.
    pub async fn read_counters(
        &self,
        switches: &[Arc<SwitchCell>],
        patience: Duration,
    ) -> Vec<Option<Arc<SwitchCounters>>> {
        let (asked, deadline) = (self.now(), tokio::time::Instant::now() + patience);
        switches.iter().for_each(|switch| switch.wanted.notify_one());
        let is_fresh = move |latest: &Option<Arc<SwitchCounters>>| {
            latest.as_ref().is_some_and(|counters| counters.time_ns >= asked.0)
        };
        // Each is taken as it comes, or those behind a dead switch would be taken at the deadline.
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
