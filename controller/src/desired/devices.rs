//! The live status of each switch and agent.
//!
//! Each device has a handle, which the task that talks to the device writes and all other tasks
//! watch. A handle survives a change of the fabric that keeps its device's name.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use quench_api::v1::device::Kind;
use quench_api::v1::{AgentActivity, AttachedPort, Device, SwitchCounters};
use quench_yaml::printable;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use crate::counters::CounterDetails;
use crate::samples::RecentSamples;

/// How long the controller waits for a device, unless a caller gives another timeout.
pub const DEVICE_TIMEOUT: Duration = Duration::from_secs(10);

pub const NO_AGENT: &str = "no agent is connected";

/// An error or a warning of a device is cut to this length.
const MAX_MESSAGE_CHARS: usize = 600;

/// A device's status, as `quench status` shows it.
pub struct DeviceHandle(pub watch::Sender<Device>);

pub struct SwitchHandle {
    pub device: DeviceHandle,
    pub stats: watch::Sender<SwitchStats>,
    pub counters: watch::Sender<Option<Arc<SwitchCounters>>>,
    pub counter_details: watch::Sender<Arc<CounterDetails>>,
    pub samples: watch::Sender<RecentSamples>,
    /// Asks the switch's task to read the counters before the next regular reading.
    pub read_now: Notify,
    /// The ports that the switch has, or `None` while they cannot be listed.
    pub ports: watch::Sender<Option<Vec<AttachedPort>>>,
    /// Asks for a new list of `ports`.
    pub list_now: Notify,
    /// When the reading of its probes' counters began, while that has not been answered.
    pub unanswered_since: watch::Sender<Option<tokio::time::Instant>>,
}

/// What the controller has done for a switch, for the metrics and the rollout's guards.
#[derive(Debug, Clone, Copy, Default)]
pub struct SwitchStats {
    pub pushes: u64,
    pub writes: u64,
    /// How many established connections to the switch have failed.
    pub disconnects: u64,
    /// When the last successful pass ended, and how long it took.
    pub reconciled: Option<(Timestamp, Duration)>,
    pub counters_read: Option<Timestamp>,
}

pub struct HostHandle {
    pub device: DeviceHandle,
    pub stream: watch::Sender<AgentStream>,
    /// Asks the agent's session to request the agent's activity.
    pub activity_request: Notify,
    /// The agent's latest answer to that request.
    pub activity: watch::Sender<AgentActivity>,
}

/// An agent's newest stream. A session ends when it sees a `number` other than its own.
#[derive(Debug, Clone, Default)]
pub struct AgentStream {
    pub number: u64,
    pub metrics: Option<ScrapeTarget>,
}

/// Where Prometheus can scrape an agent.
#[derive(Debug, Clone)]
pub struct ScrapeTarget {
    pub scheme: &'static str,
    pub address: String,
}

/// Formats a time as the API gives it: RFC 3339, in whole seconds.
pub fn format_time(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// Whether the device has confirmed `revision` or a later one, and has no error.
pub fn has_revision(device: &Device, revision: u64) -> bool {
    device.revision >= revision && device.error.is_empty()
}

impl DeviceHandle {
    fn new(name: &str, kind: Kind, error: &str) -> Self {
        let (name, kind, error) = (name.into(), kind.into(), error.into());
        Self(watch::Sender::new(Device { name, kind, error, ..Device::default() }))
    }

    /// Changes the status, and logs the first confirmation and any new error or warning.
    pub fn update(&self, change: impl FnOnce(&mut Device)) {
        self.0.send_if_modified(|device| {
            let before = device.clone();
            change(device);
            device.error = printable(&device.error, MAX_MESSAGE_CHARS);
            device.warning = printable(&device.warning, MAX_MESSAGE_CHARS);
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
                device.last_error_time = format_time(Timestamp::now());
            }
            *device != before
        });
    }

    /// Whether the controller can write to the device at present.
    pub fn is_reachable(&self) -> bool {
        let device = self.0.borrow();
        device.connected && !device.backup
    }

    pub fn disconnect(&self, error: &str) {
        self.update(|device| {
            (device.connected, device.backup, device.revision) = (false, false, 0);
            (device.error, device.warning) = (error.into(), String::new());
        });
    }

    /// Waits until the device holds `revision`. It does not wait for a disconnected agent, because
    /// a host may have no agent at all.
    pub async fn confirmed(&self, revision: u64) {
        let done =
            |d: &Device| has_revision(d, revision) || (d.kind() == Kind::Host && !d.connected);
        drop(self.0.subscribe().wait_for(done).await);
    }
}

impl SwitchHandle {
    pub fn new(name: &str) -> Self {
        Self {
            device: DeviceHandle::new(name, Kind::Switch, "connecting"),
            stats: watch::Sender::default(),
            counters: watch::Sender::default(),
            counter_details: watch::Sender::default(),
            samples: watch::Sender::default(),
            read_now: Notify::new(),
            ports: watch::Sender::default(),
            list_now: Notify::new(),
            unanswered_since: watch::Sender::default(),
        }
    }
}

impl HostHandle {
    pub fn new(name: &str) -> Self {
        let device = DeviceHandle::new(name, Kind::Host, NO_AGENT);
        let (stream, activity_request, activity) = Default::default();
        Self { device, stream, activity_request, activity }
    }
}

/// Gives each agent's activity, or `None` for one that does not answer in time. All agents are
/// asked before any is waited for.
pub async fn ask_agents(
    hosts: &[Arc<HostHandle>],
    timeout: Duration,
) -> Vec<Option<AgentActivity>> {
    let ask = |host: &Arc<HostHandle>| {
        let is_connected = host.device.0.borrow().connected;
        is_connected.then(|| {
            let answer = host.activity.subscribe();
            host.activity_request.notify_one();
            answer
        })
    };
    let awaited = Vec::from_iter(hosts.iter().map(ask));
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
