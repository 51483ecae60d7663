//! A policy on a fabric, and which one each device is meant to hold.

use std::borrow::Cow;
use std::sync::Arc;

use quench_analysis::review::Review;
use quench_api::v1::Device;
use quench_policy::pipeline::Contents;
use quench_policy::{Plan, Policy, Problems, Source};

use crate::describe::Resolved;
use crate::devices::{DeviceCell, holds};
use crate::layout::{Layout, meaning};
use crate::rollout::Progress;
use crate::settings::Settings;

pub struct Revision {
    pub number: u64,
    pub layout: Arc<Layout>,
    pub source: Source,
    pub policy: Policy,
    /// It is the same for files that mean the same.
    pub meaning: [u8; 32],
    pub plan: Plan,
    pub review: Review,
    pub settings: Settings,
}

impl Revision {
    pub fn new(number: u64, source: Source, layout: Arc<Layout>) -> Result<Self, Problems> {
        let (policy, plan) = Plan::read(&source, &layout.fabric)?;
        let settings = Settings::new(&plan, &layout.fabric);
        let (meaning, review) = (meaning(&policy), Review::new(&policy, &layout.fabric, &plan));
        Ok(Self { number, layout, source, meaning, policy, plan, review, settings })
    }

    pub fn resolved(&self) -> Resolved<'_> {
        Resolved { policy: &self.policy, plan: &self.plan, fabric: &self.layout.fabric }
    }

    pub fn warnings(&self) -> Vec<String> {
        self.plan.warnings.iter().cloned().chain(self.review.warnings()).collect()
    }

    /// With a `round`, the routes are those of that round of the layout's transition.
    pub fn contents(&self, switch: usize, round: Option<usize>) -> Contents {
        let mut forwarding = Cow::Borrowed(&self.layout.forwarding[switch]);
        if let Some(router) = round.and_then(|round| self.layout.rounds.router(round, switch)) {
            forwarding.to_mut().router = Some(router.clone());
        }
        let own = &self.layout.fabric.switches[switch];
        Contents::new(own, &self.plan.switches[switch], &forwarding, self.plan.packet_size)
    }
}

pub struct Desired {
    pub current: Arc<Revision>,
    /// The one that runs, or else the last.
    pub rollout: Option<Progress>,
    /// While one runs, what the devices that it has not reached keep. It has the same layout.
    pub previous: Option<Arc<Revision>>,
    reached: Vec<bool>,
}

impl Desired {
    pub fn new(
        current: Arc<Revision>,
        rollout: Option<Progress>,
        previous: Option<Arc<Revision>>,
    ) -> Self {
        let running = rollout.as_ref().filter(|rollout| rollout.is_running());
        let mut reached = vec![false; current.layout.switches.len()];
        for name in running.iter().flat_map(|rollout| rollout.reached()) {
            current.layout.switch_index.get(name).into_iter().for_each(|&at| reached[at] = true);
        }
        Self { previous: previous.filter(|_| running.is_some()), current, rollout, reached }
    }

    /// The same revisions, with their rollout at another point.
    pub fn at(&self, progress: Progress) -> Self {
        Self::new(self.current.clone(), Some(progress), self.previous.clone())
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.current.layout
    }

    /// A rollout that is held counts as running, since it has not ended.
    pub fn running(&self) -> Option<&Progress> {
        self.rollout.as_ref().filter(|rollout| rollout.is_running())
    }

    fn choose(&self, is_reached: bool) -> &Arc<Revision> {
        self.previous.as_ref().filter(|_| !is_reached).unwrap_or(&self.current)
    }

    pub fn for_switch(&self, switch: usize) -> &Arc<Revision> {
        self.choose(self.reached[switch])
    }

    /// A host changes with its switch, or in the last stage if it has none.
    pub fn for_host(&self, host: usize) -> &Arc<Revision> {
        match self.layout().homes[host] {
            Some(switch) => self.for_switch(switch),
            None => self.choose(self.running().is_some_and(Progress::is_at_last_stage)),
        }
    }

    /// The switches and then the hosts, each with the revision that is meant for it.
    pub fn cells(&self) -> impl Iterator<Item = (&DeviceCell, u64)> + Send {
        let Layout { switches, hosts, .. } = &**self.layout();
        let switch = |at: usize| (&switches[at].device, self.for_switch(at).number);
        let host = |at: usize| (&hosts[at].device, self.for_host(at).number);
        (0..switches.len()).map(switch).chain((0..hosts.len()).map(host))
    }

    pub fn devices(&self) -> impl Iterator<Item = Device> {
        self.cells()
            .map(|(cell, wanted_revision)| Device { wanted_revision, ..cell.0.borrow().clone() })
    }

    /// Waits for the devices, and gives those that do not hold their revision by then.
    pub async fn unconfirmed(&self, patience: std::time::Duration) -> Vec<Device> {
        let all = async {
            for (cell, wanted) in self.cells() {
                cell.confirmed(wanted).await;
            }
        };
        let _ = tokio::time::timeout(patience, all).await;
        self.devices().filter(|device| !holds(device, device.wanted_revision)).collect()
    }
}
