//! A plan as agents get it.

use std::collections::HashMap;

use quench_api::v1;
use quench_congestion::ethernet::Mac;
use quench_policy::fabric::{Host, Switch};
use quench_policy::plan::ReactionPlan;
use quench_policy::{Fabric, Plan};

use crate::revision::Revision;

pub struct Settings {
    /// The plan's, in the form that all hosts share.
    reactions: Vec<v1::Reaction>,
    /// Those of each host.
    subnets: Vec<Vec<String>>,
}

impl Settings {
    pub fn new(plan: &Plan, fabric: &Fabric) -> Self {
        let positions = fabric.switches.iter().map(|switch| switch.mac).zip(0..).collect();
        let subnets = |host: &Host| host.subnets.iter().map(ToString::to_string).collect();
        Self {
            reactions: plan.reactions.iter().map(|one| for_agents(one, &positions)).collect(),
            subnets: fabric.hosts.iter().map(subnets).collect(),
        }
    }

    /// `switches` is the fabric's, or empty for an agent that has been told them.
    pub fn of_host(&self, plan: &Plan, host: usize, switches: &[Switch]) -> v1::AgentSettings {
        let (subnets, host) = (self.subnets[host].clone(), &plan.hosts[host]);
        let all = plan.reactions.iter().zip(&self.reactions);
        let own = all.filter(|(planned, _)| planned.is_for(&host.name));
        v1::AgentSettings {
            revision: 0,
            link_bps: host.rate.unwrap_or_default().0,
            sender: host.sender.map(Into::into),
            reactions: own.map(|(_, reaction)| reaction.clone()).collect(),
            switches: switches.iter().map(|switch| switch.mac.to_bits()).collect(),
            switch_names: switches.iter().flat_map(|switch| [&switch.name, "\n"]).collect(),
            is_question: false,
            subnets,
        }
    }
}

fn for_agents(reaction: &ReactionPlan, positions: &HashMap<Mac, u32>) -> v1::Reaction {
    let mut points: Vec<v1::CongestionPoints> = Vec::new();
    for of_switch in &reaction.points {
        let ports: Vec<u32> = of_switch.ports.iter().copied().map(u32::from).collect();
        let alike = points.iter().position(|alike| alike.ports == ports).unwrap_or_else(|| {
            points.push(v1::CongestionPoints { switches: Vec::new(), ports });
            points.len() - 1
        });
        let (runs, at) = (&mut points[alike].switches, positions[&of_switch.switch]);
        match runs.last_mut().filter(|run| run.first + run.count == at) {
            Some(run) => run.count += 1,
            None => runs.push(v1::congestion_points::Run { first: at, count: 1 }),
        }
    }
    v1::Reaction {
        dscp: reaction.dscp.0,
        won_dscp: reaction.won.0,
        per: reaction.per.word().into(),
        points,
        qcn: Some(reaction.constants.into()),
    }
}

impl Revision {
    /// `listed` is the fabric whose switches the agent has been told, by its meaning.
    pub fn settings(&self, host: usize, listed: Option<[u8; 32]>) -> v1::AgentSettings {
        let is_listed = listed == Some(self.layout.meaning);
        let switches = if is_listed { &[][..] } else { &self.layout.fabric.switches };
        let settings = self.settings.of_host(&self.plan, host, switches);
        v1::AgentSettings { revision: self.number, ..settings }
    }
}
