//! Translates a plan and a fabric into the messages for host agents.

use std::collections::HashMap;

use ipnet::IpNet;
use prost::Message;
use prost::bytes::Bytes;
use quench_api::v1;
use quench_congestion::connectx;
use quench_congestion::reaction::RunsIn;
use quench_fabric::{Fabric, Host, Switch};
use quench_policy::Plan;
use quench_policy::plan::ReactionPlan;
use quench_units::QueueSet;
use quench_units::ethernet::Mac;
use sha2::{Digest, Sha256};

/// The parts of the agents' messages that are translated once for each revision.
pub struct Settings {
    /// The plan's reactions, translated once for all hosts.
    reactions: Vec<v1::Reaction>,
    /// The subnets of each host.
    subnets: Vec<Vec<String>>,
    nic_priorities: QueueSet,
}

/// The lists that every agent gets: the fabric's switches and its prefixes.
///
/// They are kept as two encoded `AgentSettings`, one after the other. All streams send this one
/// copy, because a copy for each would make memory grow with the square of the fabric's size.
#[derive(Clone, Default)]
pub struct FabricLists {
    encoded: Bytes,
    /// The offset in `encoded` at which the prefixes begin.
    split: usize,
    /// The hashes of the two lists.
    hashes: [[u8; 32]; 2],
}

impl FabricLists {
    pub fn new(fabric: &Fabric) -> Self {
        let prefixes = v1::AgentSettings { prefixes: Some(prefixes(fabric)), ..Default::default() };
        let both = [switch_list(&fabric.switches), prefixes].map(|list| list.encode_to_vec());
        let hashes = both.each_ref().map(|list| Sha256::digest(list).into());
        Self { encoded: both.concat().into(), split: both[0].len(), hashes }
    }

    /// Gives the lists that differ from those that an agent was already `sent`.
    pub fn changed_since(&self, sent: &Self) -> Bytes {
        let [switches, prefixes] = [0, 1].map(|list| self.hashes[list] != sent.hashes[list]);
        let start = if switches { 0 } else { self.split };
        self.encoded.slice(start..if prefixes { self.encoded.len() } else { self.split })
    }
}

impl Settings {
    pub fn new(plan: &Plan, fabric: &Fabric) -> Self {
        let positions = fabric.switches.iter().map(|switch| switch.mac).zip(0..).collect();
        let subnets = |host: &Host| host.subnets.iter().map(ToString::to_string).collect();
        Self {
            reactions: plan.reactions.iter().map(|one| to_api_reaction(one, &positions)).collect(),
            subnets: fabric.hosts.iter().map(subnets).collect(),
            nic_priorities: plan.nic_priorities(),
        }
    }

    /// Gives a host's own settings, without the [`FabricLists`].
    pub fn of_host(&self, plan: &Plan, host: usize) -> v1::AgentSettings {
        let (subnets, host) = (self.subnets[host].clone(), &plan.hosts[host]);
        let all = plan.reactions.iter().zip(&self.reactions);
        let all = all.filter(|(it, _)| it.constants.algorithm.runs_in() == RunsIn::Agent);
        let own = all.filter(|(planned, _)| planned.is_for(&host.name));
        v1::AgentSettings {
            link_bps: host.rate.unwrap_or_default().0,
            sender: host.sender.map(Into::into),
            reactions: own.map(|(_, reaction)| reaction.clone()).collect(),
            subnets,
            nic: plan.nic_reaction(&host.name).map(|reaction| v1::NicSettings {
                parameters: connectx::parameters(&reaction.constants)
                    .map(|(key, it)| (key.into(), it))
                    .collect(),
                priorities: self.nic_priorities.0.into(),
            }),
            ..Default::default()
        }
    }
}

fn switch_list(switches: &[Switch]) -> v1::AgentSettings {
    v1::AgentSettings {
        switches: switches.iter().map(|switch| switch.mac.to_bits()).collect(),
        switch_names: switches.iter().flat_map(|switch| [&switch.name, "\n"]).collect(),
        ..Default::default()
    }
}

/// Aggregates the hosts' addresses and subnets, which are where the policy's `sender` applies.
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

/// Switches with the same ports share one `CongestionPoints`, and are given as runs of `positions`,
/// which keeps the message small.
fn to_api_reaction(reaction: &ReactionPlan, positions: &HashMap<Mac, u32>) -> v1::Reaction {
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
        per: reaction.per.name().into(),
        points,
        qcn: Some(reaction.constants.into()),
    }
}

#[cfg(test)]
mod tests {
    use quench_yaml::Source;

    use super::*;

    #[test]
    fn the_prefixes_are_aggregated_and_leave_out_default_routes() {
        let text = "version: 1
switches: [{name: s, address: 'a:1', target: embedded, ports: [{id: 1}]}]
hosts:
- {name: a, mac: '02:00:00:00:00:01', ip: 10.0.0.2, subnets: [0.0.0.0/0, '::/0']}
- {name: b, mac: '02:00:00:00:00:02', ip: [10.0.0.3, 10.1.2.3], subnets: [10.1.0.0/16, 'fd00::/8']}";
        let packed = prefixes(&quench_targets::read_fabric(&Source::new("fabric", text)).unwrap());
        assert_eq!(packed.ipv4, [10, 0, 0, 2, 31, 10, 1, 0, 0, 16]);
        assert_eq!(packed.ipv6, [&[0xfd][..], &[0; 15], &[8]].concat());
    }
}
