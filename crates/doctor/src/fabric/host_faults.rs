//! What keeps a host from reacting to marks or notifications, and the advice for each fault.

use std::collections::{BTreeMap, BTreeSet};

use quench_api::v1::{AgentActivity, HostObservation};
use quench_units::Rate;
use quench_yaml::names;

use super::Host;
use super::finding::Cause;

pub const RECONNECT_FIX: &str = "restart those connections; if that changes nothing, look for TCP_CONGESTION, a peer that refuses ECN, or the agent's --cgroup";

/// A host that sends data, and its rate.
pub struct SendingHost<'a> {
    pub host: &'a Host<'a>,
    pub rate: Rate,
}

/// What keeps one host from reacting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum HostFault {
    NoAgent,
    NoEcnSender,
    OtherAlgorithm,
    NoTcp,
    NoReaction,
    RefusesNotifications,
}

/// Counts the host's connections that do not run the policy's sender, for each algorithm.
pub fn other_algorithms<'a>(
    host: &'a HostObservation,
    activity: &'a AgentActivity,
) -> impl Iterator<Item = (&'a String, &'a u64)> {
    activity.connections.iter().filter(|(used, _)| **used != host.sender)
}

impl Host<'_> {
    pub fn uses_ecn(&self) -> bool {
        self.facts.sender_needs_ecn && self.activity.is_some()
    }

    pub fn marking_fault(&self) -> Option<HostFault> {
        let HostObservation { sender_needs_ecn, runs_dcqcn, .. } = *self.facts;
        match &self.activity {
            _ if !sender_needs_ecn && !runs_dcqcn => Some(HostFault::NoEcnSender),
            None => Some(HostFault::NoAgent),
            Some(it) if sender_needs_ecn && other_algorithms(self.facts, it).next().is_some() => {
                Some(HostFault::OtherAlgorithm)
            }
            Some(it) => (it.connections.is_empty() && !runs_dcqcn).then_some(HostFault::NoTcp),
        }
    }

    pub fn notification_fault(&self) -> Option<HostFault> {
        match &self.activity {
            _ if !self.facts.reacts => Some(HostFault::NoReaction),
            None => Some(HostFault::NoAgent),
            Some(it) => (4 * it.refused > it.accepted).then_some(HostFault::RefusesNotifications),
        }
    }
}

fn host_names<'a>(senders: impl IntoIterator<Item = &'a SendingHost<'a>>) -> String {
    names::list(senders.into_iter().map(|sender| &sender.host.facts.name))
}

pub fn activities<'a>(
    senders: impl IntoIterator<Item = &'a SendingHost<'a>>,
) -> impl Iterator<Item = (&'a HostObservation, &'a AgentActivity)> {
    senders.into_iter().filter_map(|it| Some((it.host.facts, it.host.activity.as_ref()?)))
}

/// Returns text such as ` (h1,h2)`, or an empty string if the senders are not known.
pub fn hosts_in_parentheses(senders: &[SendingHost<'_>]) -> String {
    if senders.is_empty() { String::new() } else { format!(" ({})", host_names(senders)) }
}

impl HostFault {
    fn cause(self, senders: &[&SendingHost<'_>]) -> Cause {
        let (hosts, all) =
            (host_names(senders.iter().copied()), || activities(senders.iter().copied()));
        let [send, have] = if senders.len() == 1 { ["sends", "has"] } else { ["send", "have"] };
        let (text, fix) = match self {
            Self::NoAgent => (
                format!("{hosts} {send}, and no agent answers there"),
                "start `quench agent` on those hosts; only new TCP connections get its sender",
            ),
            Self::NoEcnSender => (
                format!(
                    "{hosts} {send} traffic that is not ECN-capable, and {have} no `sender` that uses ECN"
                ),
                "give those hosts and their peers an agent and `sender: dctcp`, or give the port `qcn`",
            ),
            Self::OtherAlgorithm => {
                let others =
                    Vec::from_iter(all().flat_map(|(host, it)| other_algorithms(host, it)));
                let count: u64 = others.iter().map(|(_, count)| **count).sum();
                let used = names::list(BTreeSet::from_iter(others.iter().map(|(used, _)| *used)));
                let run = if count == 1 { "connection that runs" } else { "connections that run" };
                (
                    format!("{hosts} {have} {count} old {run} {used}, and not the policy's sender"),
                    RECONNECT_FIX,
                )
            }
            Self::NoTcp => (
                format!(
                    "{hosts} {send} traffic that is not ECN-capable, such as UDP, and {have} no TCP connection"
                ),
                "give that traffic `qcn`, which slows every protocol, or `reaction: dcqcn` if it is UDP",
            ),
            Self::NoReaction => (
                format!("{hosts} {send}, and {have} no `reaction`"),
                "add those hosts to the `hosts` of the rule that has `qcn`, and run an agent on each",
            ),
            Self::RefusesNotifications => (
                format!(
                    "{hosts} refused {} notifications",
                    all().map(|it| it.1.refused).sum::<u64>()
                ),
                "check the host's `mac` and `subnets`, and the rule's `hosts`; the `outcome` of quench_agent_notifications_total says which",
            ),
        };
        Cause { text, fix }
    }
}

/// Returns one cause for each fault whose hosts together send at least `min_rate`.
pub fn host_causes(
    senders: &[SendingHost<'_>],
    min_rate: Rate,
    fault: impl Fn(&Host<'_>) -> Option<HostFault>,
) -> BTreeMap<HostFault, Cause> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for sender in senders {
        fault(sender.host).into_iter().for_each(|it| groups.entry(it).or_default().push(sender));
    }
    groups.retain(|_, group| group.iter().map(|sender| sender.rate.0).sum::<u64>() >= min_rate.0);
    groups.into_iter().map(|(fault, group)| (fault, fault.cause(&group))).collect()
}
