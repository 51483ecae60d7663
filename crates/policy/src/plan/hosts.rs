//! Resolves each host's sender, and the reactions from which hosts choose.

use std::collections::BTreeMap;

use quench_congestion::flow::Scope;
use quench_congestion::reaction::Constants;
use quench_congestion::telemetry::Telemetry;
use quench_fabric::{Fabric, Host};
use quench_units::Rate;
use quench_units::ethernet::Mac;
use quench_yaml::{Problem, ProblemSet, SourceLocation};
use serde::Serialize;

use super::SwitchPlan;
use super::selection::{Binding, VisitBudget};
use crate::{DscpSet, Sender};

#[derive(Debug, Clone, Serialize)]
pub struct HostPlan {
    pub name: String,
    /// The rate of the host's link. If the fabric gives none, this is the fastest port's rate.
    pub rate: Option<Rate>,
    /// `None` leaves the host's TCP as it is.
    pub sender: Option<Sender>,
    /// The congestion control of the host's RoCE flows, in place of a reaction.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roce_sender: Option<Sender>,
}

/// One rule's reaction to the congestion points of one rate. A receiver's notifications name no
/// congestion point, so a reaction to marks has no `points`, and takes the rule's slowest rate.
#[derive(Debug, Clone, Serialize)]
pub struct ReactionPlan {
    pub profile: String,
    /// The hosts that react, sorted. `None` stands for all hosts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hosts: Option<Vec<String>>,
    #[serde(skip_serializing_if = "DscpSet::is_all")]
    pub dscp: DscpSet,
    /// The DSCPs for which this rule is the last match on at least one port.
    #[serde(skip)]
    pub won: DscpSet,
    /// The rate of the ports, from which the constants were derived.
    pub rate: Rate,
    pub points: Vec<Points>,
    pub per: Scope,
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

pub fn resolve(
    bindings: &[Binding<'_>],
    fabric: &Fabric,
    problems: &mut ProblemSet,
) -> Vec<HostPlan> {
    let (rates, fastest) = (fabric.link_rates(), fabric.max_port_rate());
    let plan = |(host, (sender, roce_sender)): (&Host, _)| HostPlan {
        name: host.name.clone(),
        rate: rates.get(&*host.name).copied().or(fastest),
        sender,
        roce_sender,
    };
    let [tcp, roce] = [false, true].map(|for_roce| senders(bindings, for_roce, fabric, problems));
    fabric.hosts.iter().zip(tcp.into_iter().zip(roce)).map(plan).collect()
}

/// Finds where a rule's profile has a sender whose packets carry HPCC's header.
pub fn hpcc_location<'a>(bindings: &[Binding<'a>]) -> Option<&'a SourceLocation> {
    let needs_stamps = |sender: Sender| sender.telemetry() == Some(Telemetry::Hpcc);
    let mut profiles = bindings.iter().filter_map(|binding| binding.profile);
    profiles.find(|profile| profile.sender.is_some_and(needs_stamps))?.location("sender")
}

/// Gives each host the sender of the first rule that has one for it, and reports rules that disagree.
/// A host has one sender for RoCE, and another for TCP.
fn senders(
    bindings: &[Binding<'_>],
    for_roce: bool,
    fabric: &Fabric,
    problems: &mut ProblemSet,
) -> Vec<Option<Sender>> {
    let with_senders = || {
        let readable = bindings.iter().filter(|binding| !binding.rule.has_invalid_selector);
        let all = readable.filter_map(|binding| Some((binding, binding.profile?.sender?)));
        all.filter(|(_, sender)| sender.is_for_roce() == for_roce)
    };
    let mut first = vec![None; fabric.hosts.len()];
    for (binding, sender) in with_senders() {
        let mut assign = |host: usize| _ = first[host].get_or_insert((binding.rule, sender));
        let Some(hosts) = &binding.hosts else {
            (0..fabric.hosts.len()).for_each(assign);
            break;
        };
        hosts.iter().for_each(|&host| assign(host));
    }
    let senders: Vec<_> = first.iter().map(|given| given.map(|(_, sender)| sender)).collect();

    // A rule for all hosts is compared with just two: the first host, and the first whose sender
    // differs from that one's. If the rule conflicts with any host, it conflicts with one of them.
    let different = senders.iter().position(|sender| *sender != senders[0]);
    let samples: Vec<usize> = (0..senders.len()).take(1).chain(different).collect();
    for (binding, other) in with_senders() {
        let hosts = binding.hosts.as_ref().unwrap_or(&samples);
        let mut given = hosts.iter().filter_map(|&host| Some((host, first[host]?)));
        if let Some((host, (earlier, sender))) = given.find(|(_, (_, sender))| *sender != other) {
            let later = binding.rule;
            let cause = format!(
                "host {} gets the sender `{other}` from this rule (profile `{}`), and `{sender}` from the rule at {} (profile `{}`)",
                fabric.hosts[host].name, later.profile, earlier.location, earlier.profile,
            );
            let fix = "a host has one sender: make them equal, or give the rules separate `hosts`";
            problems.push(later.location.problem(cause, fix));
        }
    }
    senders
}

pub fn reactions(
    bindings: &[Binding<'_>],
    fabric: &Fabric,
    switches: &[SwitchPlan],
    budget: &mut VisitBudget,
) -> Result<Vec<ReactionPlan>, Problem> {
    let mut plans = Vec::new();
    for Binding { rule, profile, selection, hosts } in bindings {
        let Some(profile) = profile.filter(|_| !rule.has_invalid_selector) else { continue };
        let Some(reaction) = profile.reaction else { continue };
        budget.spend(selection.ports().len(), rule)?;
        let mut by_rate: BTreeMap<Rate, Vec<Points>> = BTreeMap::new();
        let mut won = DscpSet(0);
        for (switch, port) in selection.ports() {
            let classes = &switches[switch].ports[port].classes;
            won.0 |=
                classes.iter().find(|class| class.rule == rule.location).map_or(0, |c| c.dscp.0);
            let switch = &fabric.switches[switch];
            let port = &switch.ports[port];
            let Some(points) = port.rate.map(|rate| by_rate.entry(rate).or_default()) else {
                continue;
            };
            match points.last_mut().filter(|last| last.switch == switch.mac) {
                Some(last) => last.ports.push(port.id),
                None => points.push(Points { switch: switch.mac, ports: vec![port.id] }),
            }
        }
        if reaction.algorithm.reacts_to_marks() {
            by_rate = by_rate.into_keys().take(1).map(|rate| (rate, Vec::new())).collect();
        }
        budget.spend(by_rate.len() * hosts.as_ref().map_or(0, Vec::len), rule)?;
        let hosts = hosts.as_ref().map(|hosts| {
            let mut names = Vec::from_iter(hosts.iter().map(|&at| fabric.hosts[at].name.clone()));
            names.sort_unstable();
            names
        });
        plans.extend(by_rate.into_iter().filter_map(|(rate, points)| {
            Some(ReactionPlan {
                profile: rule.profile.clone(),
                hosts: hosts.clone(),
                dscp: rule.dscp,
                won,
                rate,
                points,
                per: reaction.per,
                constants: profile.constants(rate, fabric.loop_delay())?,
            })
        }));
    }
    Ok(plans)
}
