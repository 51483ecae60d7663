//! A revision as agents get it.

use quench_api::v1;
use quench_policy::plan::ReactionPlan;

use crate::layout::Layout;
use crate::revision::Revision;

pub fn for_agents(reaction: &ReactionPlan, layout: &Layout) -> v1::Reaction {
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
        let host = &self.plan.hosts[host];
        let all = self.plan.reactions.iter().zip(&self.reactions);
        let own = all.filter(|(planned, _)| planned.is_for(&host.name));
        let is_listed = listed == Some(self.layout.meaning);
        let switches = if is_listed { &[][..] } else { &self.layout.fabric.switches };
        v1::AgentSettings {
            revision: self.number,
            link_bps: host.rate.unwrap_or_default().0,
            sender: host.sender.map(Into::into),
            reactions: own.map(|(_, reaction)| reaction.clone()).collect(),
            switches: switches.iter().map(|switch| switch.mac.to_bits()).collect(),
            switch_names: switches.iter().flat_map(|switch| [&switch.name, "\n"]).collect(),
        }
    }
}
