//! What the controller's tasks share: the current revision, and what is known of each device.

use std::sync::Arc;
use std::time::Instant;

use quench_api::v1::device::Kind;
use quench_api::v1::{Device, SwitchCounters};
use quench_congestion::units::Time;
use quench_policy::fabric::Forwarding;
use quench_policy::{Fabric, Plan, Policy, Problems};
use tokio::sync::{Notify, watch};

pub const NO_AGENT: &str = "no agent is connected";

pub struct Revision {
    pub number: u64,
    /// The policy in its one canonical form.
    pub text: String,
    pub plan: Plan,
}

pub struct State {
    pub fabric: Fabric,
    pub forwarding: Vec<Forwarding>,
    pub revision: watch::Sender<Arc<Revision>>,
    /// The switches in the fabric's order, and then the hosts.
    pub devices: watch::Sender<Vec<Device>>,
    /// One for each switch.
    pub telemetry: Vec<Telemetry>,
    /// For each host, the number of its newest stream. A stream that was superseded ends.
    pub streams: Vec<watch::Sender<u64>>,
    started: Instant,
}

#[derive(Default)]
pub struct Telemetry {
    pub latest: watch::Sender<Option<SwitchCounters>>,
    /// Asks for a reading ahead of the next regular one.
    pub wanted: Notify,
}

impl Revision {
    fn new(number: u64, policy: &Policy, fabric: &Fabric) -> Result<Self, Problems> {
        let text = serde_saphyr::to_string(policy).expect("a policy is plain data");
        Ok(Self { number, text, plan: Plan::new(policy, fabric)? })
    }
}

impl State {
    pub fn new(fabric: Fabric, policy: &Policy) -> Result<Self, Problems> {
        let device = |name: &String, kind: Kind, error: &str| Device {
            name: name.clone(),
            kind: kind.into(),
            error: error.into(),
            ..Device::default()
        };
        let switches = fabric.switches.iter().map(|s| device(&s.name, Kind::Switch, "connecting"));
        let hosts = fabric.hosts.iter().map(|host| device(&host.name, Kind::Host, NO_AGENT));
        Ok(Self {
            revision: watch::Sender::new(Arc::new(Revision::new(1, policy, &fabric)?)),
            devices: watch::Sender::new(switches.chain(hosts).collect()),
            telemetry: fabric.switches.iter().map(|_| Telemetry::default()).collect(),
            streams: fabric.hosts.iter().map(|_| watch::Sender::new(0)).collect(),
            forwarding: fabric.forwarding(),
            fabric,
            started: Instant::now(),
        })
    }

    /// The time since the controller started.
    pub fn now(&self) -> Time {
        self.started.elapsed().into()
    }

    pub fn current(&self) -> Arc<Revision> {
        self.revision.borrow().clone()
    }

    /// Makes `policy` current. Gives its revision, and whether that is a new one.
    pub fn adopt(&self, policy: &Policy) -> Result<(Arc<Revision>, bool), Problems> {
        let mut candidate = Revision::new(0, policy, &self.fabric)?;
        let mut adopted = self.current();
        let changed = self.revision.send_if_modified(|current| {
            let changed = current.text != candidate.text;
            if changed {
                candidate.number = current.number + 1;
                *current = Arc::new(candidate);
            }
            adopted = current.clone();
            changed
        });
        Ok((adopted, changed))
    }

    /// Changes what is known of a device, and logs the news.
    pub fn update(&self, index: usize, change: impl FnOnce(&mut Device)) {
        self.devices.send_if_modified(|devices| {
            let device = &mut devices[index];
            let before = device.clone();
            change(device);
            if device.revision != before.revision && device.revision != 0 {
                tracing::info!("{} holds revision {}", device.name, device.revision);
            }
            for (now, was) in [(&device.error, &before.error), (&device.warning, &before.warning)] {
                if now != was && !now.is_empty() {
                    tracing::warn!("{}: {now}", device.name);
                }
            }
            *device != before
        });
    }
}
