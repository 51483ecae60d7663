//! What the tasks of a leading controller share.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quench_api::v1::SwitchCounters;
use quench_congestion::units::Time;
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
    /// What a new history begins with.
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
    /// Why the fabric in force is not that of the file.
    pub stale_fabric: watch::Sender<Option<String>>,
    /// Whether the history ends with this process.
    pub is_volatile: bool,
    pub started: Instant,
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

    /// What is wrong with the controller itself.
    pub fn warnings(&self) -> Vec<String> {
        let volatile = "the controller has no --state, so it forgets its revisions when it stops";
        let volatile = self.is_volatile.then(|| volatile.into());
        volatile.into_iter().chain(self.stale_fabric.borrow().clone()).collect()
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
