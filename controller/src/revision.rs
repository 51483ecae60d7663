//! A policy on a fabric, and which one each device is meant to hold.

use std::sync::Arc;

use quench_api::v1::{self, Device};
use quench_policy::pipeline::Contents;
use quench_policy::plan::ReactionPlan;
use quench_policy::policy::Sender;
use quench_policy::{Plan, Policy, Problems, Source};

use crate::devices::{DeviceCell, holds};
use crate::layout::{Layout, meaning};
use crate::rollout::Progress;

pub struct Revision {
    pub number: u64,
    pub layout: Arc<Layout>,
    pub source: Source,
    pub policy: Policy,
    /// It is the same for files that mean the same.
    pub meaning: [u8; 32],
    pub plan: Plan,
    /// Those of the plan, as agents get them.
    reactions: Vec<v1::Reaction>,
}

fn for_agents(reaction: &ReactionPlan, layout: &Layout) -> v1::Reaction {
    let mut points: Vec<v1::CongestionPoints> = Vec::new();
    for of_switch in &reaction.points {
        let ports: Vec<u32> = of_switch.ports.iter().copied().map(u32::from).collect();
        let alike = points.iter().position(|alike| alike.ports == ports).unwrap_or_else(|| {
            points.push(v1::CongestionPoints { switches: Vec::new(), ports });
            points.len() - 1
        });
        let (runs, at) = (&mut points[alike].switches, layout.mac_index[&of_switch.switch]);
        match runs.last_mut().filter(|run| run.first + run.count == at) {
            Some(run) => run.count += 1,
            None => runs.push(v1::congestion_points::Run { first: at, count: 1 }),
        }
    }
    v1::Reaction { dscp: reaction.dscp.0, points, qcn: Some(reaction.constants.into()) }
}

impl Revision {
    pub fn new(number: u64, source: Source, layout: Arc<Layout>) -> Result<Self, Problems> {
        let (policy, plan) = Plan::read(&source, &layout.fabric)?;
        let reactions =
            plan.reactions.iter().map(|reaction| for_agents(reaction, &layout)).collect();
        Ok(Self { number, layout, source, meaning: meaning(&policy), policy, plan, reactions })
    }

    pub fn contents(&self, switch: usize) -> Contents {
        let forwarding = &self.layout.forwarding[switch];
        Contents::new(&self.plan.switches[switch], forwarding, self.plan.packet_size)
    }

    /// `listed` is the fabric whose switches the agent has been told, by its meaning.
    pub fn settings(&self, host: usize, listed: Option<[u8; 32]>) -> v1::AgentSettings {
        let host = &self.plan.hosts[host];
        let sender = |sender: Sender| v1::Sender {
            algorithm: sender.algorithm().into(),
            g: sender.gain().map(Into::into),
        };
        let all = self.plan.reactions.iter().zip(&self.reactions);
        let own = all.filter(|(planned, _)| planned.is_for(&host.name));
        v1::AgentSettings {
            revision: self.number,
            link_bps: host.rate.unwrap_or_default().0,
            sender: host.sender.map(sender),
            reactions: own.map(|(_, reaction)| reaction.clone()).collect(),
            switches: match listed == Some(self.layout.meaning) {
                true => Vec::new(),
                false => self.layout.fabric.switches.iter().map(|s| s.mac.to_bits()).collect(),
            },
        }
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

    pub fn layout(&self) -> &Arc<Layout> {
        &self.current.layout
    }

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
