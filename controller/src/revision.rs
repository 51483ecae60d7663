//! A policy on a fabric, and which one each device is meant to hold.

use std::borrow::Cow;
use std::sync::Arc;

use quench_analysis::review::Review;
use quench_api::v1::{Device, PortSettings, Setting};
use quench_describe::Resolved;
use quench_policy::{Plan, Policy};
use quench_targets::entries::PipelineEntries;
use quench_yaml::{Problems, Source, names};

use crate::devices::{DeviceCell, holds};
use crate::history::NoPolicy;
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
    pub no_policy: Option<NoPolicy>,
    pub plan: Plan,
    pub review: Review,
    pub settings: Settings,
}

impl Revision {
    pub fn new(number: u64, source: Source, layout: Arc<Layout>) -> Result<Self, Problems> {
        let (policy, plan) = quench_targets::read_policy(&source, &layout.fabric)?;
        let settings = Settings::new(&plan, &layout.fabric);
        let (meaning, review) = (meaning(&policy), Review::new(&policy, &layout.fabric, &plan));
        Ok(Self {
            number,
            layout,
            source,
            meaning,
            no_policy: None,
            policy,
            plan,
            review,
            settings,
        })
    }

    /// Whether the two ask the same of every device, on the same fabric.
    pub fn means_the_same(&self, other: &Self) -> bool {
        self.meaning == other.meaning && self.no_policy.is_none() && other.no_policy.is_none()
    }

    /// Whether it decides the switch's congestion settings. Otherwise they stay as they are.
    pub fn manages_switch(&self, switch: usize) -> bool {
        let name = &self.layout.fabric.switches[switch].name;
        self.no_policy.as_ref().is_none_or(|it| it.cleared.contains(name))
    }

    /// The same for a host's agent.
    pub fn manages_host(&self, host: usize) -> bool {
        self.layout.homes[host].map_or(self.no_policy.is_none(), |home| self.manages_switch(home))
    }

    /// The settings of a switch's ports, for people to read.
    pub fn ports(&self, switch: usize) -> Vec<PortSettings> {
        let mut ports = quench_describe::ports(self.resolved(), switch);
        if !self.manages_switch(switch) {
            let unknown = Setting { key: "no policy".into(), value: "left as found".into() };
            ports.iter_mut().for_each(|port| port.settings.push(unknown.clone()));
        }
        ports
    }

    pub fn resolved(&self) -> Resolved<'_> {
        Resolved { policy: &self.policy, plan: &self.plan, fabric: &self.layout.fabric }
    }

    pub fn warnings(&self) -> Vec<String> {
        let warnings = quench_targets::warnings(&self.plan, &self.layout.fabric);
        warnings.into_iter().chain(self.review.warnings()).collect()
    }

    /// With a `round`, the routes are those of that round of the layout's transition.
    pub fn contents(&self, switch: usize, round: Option<usize>) -> PipelineEntries {
        let mut forwarding = Cow::Borrowed(&self.layout.forwarding[switch]);
        if let Some(router) = round.and_then(|round| self.layout.rounds.router(round, switch)) {
            forwarding.to_mut().router = Some(router.clone());
        }
        let own = &self.layout.fabric.switches[switch];
        PipelineEntries::new(own, &self.plan.switches[switch], &forwarding, self.plan.packet_size)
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

    /// What an operator must know while some devices have no policy from this controller.
    pub fn no_policy_warning(&self) -> Option<String> {
        if self.previous.as_ref().is_some_and(|previous| previous.no_policy.is_some()) {
            return Some(
                "the controller had no policy before this rollout, so it cannot bring one back: if \
                 the rollout is undone, the devices that it has reached get tail drop"
                    .into(),
            );
        }
        let cleared = &self.current.no_policy.as_ref()?.cleared;
        let exception = match cleared.is_empty() {
            true => String::new(),
            false => format!(
                ", but for {}, which an undone rollout left with tail drop",
                names::list(cleared)
            ),
        };
        Some(format!(
            "the controller has no policy, so it leaves the congestion settings of switches and \
             agents as it finds them{exception}; give it one with `quench policy apply`, or check \
             its --state"
        ))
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
