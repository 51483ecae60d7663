//! What is known of each device. A cell outlasts a change of the fabric that keeps its device.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use quench_api::v1::device::Kind;
use quench_api::v1::{AgentActivity, Device, SwitchCounters};
use quench_yaml::printable;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use crate::counters::Supplement;

pub const NO_AGENT: &str = "no agent is connected";

/// How much of an error or a warning is kept.
const MAX_LETTERS: usize = 600;

pub struct DeviceCell(pub watch::Sender<Device>);

pub struct SwitchCell {
    pub device: DeviceCell,
    pub work: watch::Sender<Work>,
    pub counters: watch::Sender<Option<Arc<SwitchCounters>>>,
    pub supplement: watch::Sender<Arc<Supplement>>,
    /// Asks for a reading ahead of the next regular one.
    pub wanted: Notify,
}

/// What the controller has done for a switch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Work {
    pub pushes: u64,
    pub writes: u64,
    /// How often a connection on which it was the primary has ended.
    pub losses: u64,
    /// When the last pass that succeeded ended, and how long it took.
    pub reconciled: Option<(Timestamp, Duration)>,
    pub counters_read: Option<Timestamp>,
}

pub struct HostCell {
    pub device: DeviceCell,
    pub stream: watch::Sender<Stream>,
    /// Asks the agent for its activity.
    pub question: Notify,
    /// Its latest answer.
    pub activity: watch::Sender<AgentActivity>,
}

/// An agent's newest stream. One that was superseded ends.
#[derive(Debug, Clone, Default)]
pub struct Stream {
    pub number: u64,
    pub metrics: Option<crate::server::discovery::Target>,
}

/// A time as the API gives it.
pub fn in_seconds(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// Whether it is known to hold `revision` or a later one.
pub fn holds(device: &Device, revision: u64) -> bool {
    device.revision >= revision && device.error.is_empty()
}

impl DeviceCell {
    fn new(name: &str, kind: Kind, error: &str) -> Self {
        let (name, kind, error) = (name.into(), kind.into(), error.into());
        Self(watch::Sender::new(Device { name, kind, error, ..Device::default() }))
    }

    /// Changes what is known, and logs the news.
    pub fn update(&self, change: impl FnOnce(&mut Device)) {
        self.0.send_if_modified(|device| {
            let before = device.clone();
            change(device);
            device.error = printable(&device.error, MAX_LETTERS);
            device.warning = printable(&device.warning, MAX_LETTERS);
            if before.revision == 0 && device.revision != 0 {
                tracing::info!("{} holds revision {}", device.name, device.revision);
            }
            for (now, was) in [(&device.error, &before.error), (&device.warning, &before.warning)] {
                if now != was && !now.is_empty() {
                    tracing::warn!("{}: {now}", device.name);
                }
            }
            if device.error != before.error && !device.error.is_empty() {
                device.last_error.clone_from(&device.error);
                device.last_error_time = in_seconds(Timestamp::now());
            }
            *device != before
        });
    }

    pub fn disconnect(&self, error: &str) {
        self.update(|device| {
            (device.connected, device.backup, device.revision) = (false, false, 0);
            (device.error, device.warning) = (error.into(), String::new());
        });
    }

    /// Waits until it holds `revision`. A host may have no agent at all, so an agent that is away
    /// is not waited for.
    pub async fn confirmed(&self, revision: u64) {
        let done = |d: &Device| holds(d, revision) || (d.kind() == Kind::Host && !d.connected);
        drop(self.0.subscribe().wait_for(done).await);
    }
}

impl SwitchCell {
    pub fn new(name: &str) -> Self {
        Self {
            device: DeviceCell::new(name, Kind::Switch, "connecting"),
            work: watch::Sender::default(),
            counters: watch::Sender::default(),
            supplement: watch::Sender::default(),
            wanted: Notify::new(),
        }
    }
}

impl HostCell {
    pub fn new(name: &str) -> Self {
        let device = DeviceCell::new(name, Kind::Host, NO_AGENT);
        let (stream, question, activity) = Default::default();
        Self { device, stream, question, activity }
    }
}

/// What each agent is doing, if it answers in time. All are asked before any is waited for.
pub async fn ask_agents(hosts: &[Arc<HostCell>], timeout: Duration) -> Vec<Option<AgentActivity>> {
    let question = |host: &Arc<HostCell>| {
        let is_connected = host.device.0.borrow().connected;
        is_connected.then(|| {
            let answer = host.activity.subscribe();
            host.question.notify_one();
            answer
        })
    };
    let awaited = Vec::from_iter(hosts.iter().map(question));
    let (deadline, mut answers) = (Instant::now() + timeout, Vec::new());
    for answer in awaited {
        let arrival = async {
            let mut answer = answer?;
            timeout_at(deadline, answer.changed()).await.ok()?.ok()?;
            Some(answer.borrow().clone())
        };
        answers.push(arrival.await);
    }
    answers
}
