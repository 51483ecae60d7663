//! A plan as agents get it.

use std::collections::HashMap;

use ipnet::IpNet;
use prost::Message;
use prost::bytes::Bytes;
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
    /// An encoded `AgentSettings` that has only `prefixes`. All streams send this one copy, since
    /// a copy for each would grow with the square of the number of hosts.
    pub prefixes: Bytes,
}

impl Settings {
    pub fn new(plan: &Plan, fabric: &Fabric) -> Self {
        let positions = fabric.switches.iter().map(|switch| switch.mac).zip(0..).collect();
        let subnets = |host: &Host| host.subnets.iter().map(ToString::to_string).collect();
        let shared = v1::AgentSettings { prefixes: Some(prefixes(fabric)), ..Default::default() };
        Self {
            reactions: plan.reactions.iter().map(|one| for_agents(one, &positions)).collect(),
            subnets: fabric.hosts.iter().map(subnets).collect(),
            prefixes: shared.encode_to_vec().into(),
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
            prefixes: None,
        }
    }
}

fn prefixes(fabric: &Fabric) -> v1::Prefixes {
    let addresses = fabric.hosts.iter().flat_map(Host::ips).map(IpNet::from);
    // A default route leads out of the fabric.
    let subnets = fabric.hosts.iter().flat_map(|host| &host.subnets).filter(|s| s.prefix_len() > 0);
    let mut packed = v1::Prefixes::default();
    for prefix in IpNet::aggregate(&addresses.chain(subnets.copied()).collect()) {
        let length = [prefix.prefix_len()];
        match prefix {
            IpNet::V4(prefix) => packed.ipv4.extend(prefix.addr().octets().iter().chain(&length)),
            IpNet::V6(prefix) => packed.ipv6.extend(prefix.addr().octets().iter().chain(&length)),
        }
    }
    packed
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

#[cfg(test)]
mod tests {
    use quench_policy::Source;

    use super::*;

    #[test]
    fn the_prefixes_are_aggregated_and_leave_out_default_routes() {
        let text = "version: 1
switches: [{name: s, address: 'a:1', target: embedded, ports: [{id: 1}]}]
hosts:
- {name: a, mac: '02:00:00:00:00:01', ip: 10.0.0.2, subnets: [0.0.0.0/0, '::/0']}
- {name: b, mac: '02:00:00:00:00:02', ip: [10.0.0.3, 10.1.2.3], subnets: [10.1.0.0/16, 'fd00::/8']}";
        let packed = prefixes(&Fabric::parse(&Source::new("fabric", text)).unwrap());
        assert_eq!(packed.ipv4, [10, 0, 0, 2, 31, 10, 1, 0, 0, 16]);
        assert_eq!(packed.ipv6, [&[0xfd][..], &[0; 15], &[8]].concat());
    }
}
