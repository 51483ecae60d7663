//! Each host's sender, and the reactions that hosts choose from.

use std::collections::{BTreeMap, HashMap};

use quench_congestion::ethernet::Mac;
use quench_congestion::qcn::Constants;
use quench_congestion::units::Rate;
use serde::Serialize;

use crate::policy::{DscpSet, Qcn, Sender};
use crate::{Fabric, Policy, Problem};

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct HostPlan {
    pub name: String,
    /// The rate of its link. If the fabric gives none, it is that of the fastest port.
    pub rate: Option<Rate>,
    /// `None` leaves the host's TCP as it is.
    pub sender: Option<Sender>,
}

/// One rule's reaction to the congestion points of one rate.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ReactionPlan {
    pub profile: String,
    /// The hosts that react, sorted. `None` is all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hosts: Option<Vec<String>>,
    #[serde(skip_serializing_if = "DscpSet::is_all")]
    pub dscp: DscpSet,
    /// The rate of the ports, from which the constants were derived.
    pub rate: Rate,
    pub points: Vec<Points>,
    #[serde(flatten)]
    pub constants: Constants,
}

/// Congestion points on one switch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Points {
    pub switch: Mac,
    pub ports: Vec<u16>,
}

impl ReactionPlan {
    pub fn is_for(&self, host: &str) -> bool {
        self.hosts
            .as_ref()
            .is_none_or(|hosts| hosts.binary_search_by(|h| h.as_str().cmp(host)).is_ok())
    }
}

pub fn resolve(policy: &Policy, fabric: &Fabric, problems: &mut Vec<Problem>) -> Vec<HostPlan> {
    let rates: HashMap<&str, Rate> =
        fabric.ports().filter_map(|(_, port)| port.host().zip(port.rate)).collect();
    let fastest = fabric.ports().filter_map(|(_, port)| port.rate).max();
    let senders: Vec<_> =
        policy.bindings().filter_map(|(rule, profile)| Some((rule, profile.sender?))).collect();
    let mut clashes = BTreeMap::new();
    let mut hosts = Vec::new();
    for name in fabric.hosts.iter().map(|host| &host.name) {
        let mut given = senders.iter().filter(|(rule, _)| rule.selects_host(name));
        let first = given.next();
        if let Some((earlier, sender)) = first
            && let Some((later, other)) = given.find(|(_, other)| other != sender)
        {
            clashes.entry(&later.place).or_insert_with(|| {
                let cause = format!(
                    "host {name} gets the sender `{other}` from this rule (profile `{}`), and `{sender}` from the rule at {} (profile `{}`)",
                    later.profile, earlier.place, earlier.profile,
                );
                later.place.problem(cause, "a host has one sender: make them equal, or give the rules separate `hosts`")
            });
        }
        hosts.push(HostPlan {
            name: name.clone(),
            rate: rates.get(&**name).copied().or(fastest),
            sender: first.map(|(_, s)| *s),
        });
    }
    problems.extend(clashes.into_values());
    hosts
}

pub fn reactions(policy: &Policy, fabric: &Fabric) -> Vec<ReactionPlan> {
    let mut plans = Vec::new();
    for (rule, profile) in policy.bindings() {
        let Some(reaction) = profile.reaction else { continue };
        let mut by_rate: BTreeMap<Rate, Vec<Points>> = BTreeMap::new();
        for (switch, port) in
            fabric.ports().filter(|(switch, port)| rule.selects_port(switch, port))
        {
            let Some(points) = port.rate.map(|rate| by_rate.entry(rate).or_default()) else {
                continue;
            };
            match points.last_mut().filter(|last| last.switch == switch.mac) {
                Some(last) => last.ports.push(port.id),
                None => points.push(Points { switch: switch.mac, ports: vec![port.id] }),
            }
        }
        let sampling = profile.qcn.as_ref().and_then(Qcn::equivalent_base);
        plans.extend(by_rate.into_iter().map(|(rate, points)| {
            ReactionPlan {
                profile: rule.profile.clone(),
                hosts: rule
                    .hosts
                    .as_ref()
                    .map(|hosts| hosts.iter().map(|host| host.value.clone()).collect()),
                dscp: rule.dscp,
                rate,
                points,
                constants: reaction.over(Constants::derive(rate, fabric.loop_delay(), sampling)),
            }
        }));
    }
    plans
}
