//! Warns about a policy that acts on none of a scenario's traffic.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use quench_congestion::reaction::RunsIn;
use quench_fabric::{Fabric, Paths};
use quench_policy::plan::{Class, ReactionPlan};
use quench_policy::{Plan, Sender};
use quench_yaml::names;

use super::{Arrivals, Collective, Scenario, Transport};

/// Flows of one kind, from each of some hosts to each of some others.
struct Traffic<'a> {
    transport: Transport,
    dscp: u8,
    from: Vec<&'a str>,
    to: Vec<&'a str>,
}

/// The signals of a switch that make a flow slow down.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Response {
    to_marks: bool,
    to_notifications: bool,
    to_telemetry: bool,
}

/// Why a policy does not act on a flow. A later variant means that the flow passed the tests of the
/// earlier ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NoEffect {
    Ports,
    Dscp,
    Response,
}

/// Gives a warning that begins with `title`, if `plan` has settings and none of them affects the
/// traffic.
pub(super) fn warning(
    scenario: &Scenario,
    fabric: &Fabric,
    plan: &Plan,
    title: &str,
) -> Option<String> {
    let traffic = traffic(scenario, fabric);
    let hosts = Hosts::new(plan);
    let is_active = ports(plan).flatten().any(|class| class.is_active() || class.queue.is_some());
    let has_roce_sender = |host: &&str| hosts.roce_senders.contains(host);
    let takes_it = |it: &Traffic<'_>| {
        it.transport == Transport::Roce { sender: None } && it.from.iter().any(has_roce_sender)
    };
    if traffic.iter().any(takes_it) {
        return None;
    }
    if traffic.is_empty() || !is_active && hosts.senders.is_empty() && hosts.roce_senders.is_empty()
    {
        return None;
    }
    // A sender that needs no signal from a switch has an effect by itself. The others have one only
    // together with the switches.
    let sender_acts = traffic.iter().any(|entry| {
        let mut given = entry.from.iter().filter_map(|host| hosts.senders.get(host));
        entry.transport == Transport::Tcp { sender: None }
            && given.any(|s| !is_active || !s.needs_ecn() && s.telemetry().is_none())
    });
    let reason = match is_active {
        true => explain(no_effect(&traffic, &hosts, fabric, plan)?, &traffic, plan),
        false if sender_acts => return None,
        false => format!(
            "it has only a `sender`, and no {} flow takes its sender from it",
            if hosts.senders.is_empty() { "RoCE" } else { "TCP" }
        ),
    };
    Some(match sender_acts {
        true => format!("apart from its `sender`, {title} acts on none of the traffic: {reason}"),
        false => format!("{title} acts on none of the traffic: {reason}"),
    })
}

/// The classes of each port, in the order of the fabric.
fn ports(plan: &Plan) -> impl Iterator<Item = &[Class]> {
    plan.switches.iter().flat_map(|switch| &switch.ports).map(|port| &port.classes[..])
}

/// Lists the scenario's traffic. A trace is assumed to have flows from each of its sources to each
/// of its destinations.
fn traffic<'a>(scenario: &'a Scenario, fabric: &'a Fabric) -> Vec<Traffic<'a>> {
    let listed = scenario.flows.iter().map(|flow| Traffic {
        transport: flow.transport,
        dscp: flow.dscp,
        from: vec![&flow.from],
        to: vec![&flow.to],
    });
    let drawn = scenario.workloads.iter().map(|workload| {
        let [from, to] =
            match &workload.arrivals {
                Arrivals::Poisson { from, to, .. } | Arrivals::Incast { from, to, .. } => {
                    [from, to].map(|names| names.iter().map(String::as_str).collect())
                }
                Arrivals::Collective(Collective { hosts, .. }) => {
                    [hosts; 2].map(|all| all.iter().map(String::as_str).collect())
                }
                Arrivals::Trace { trace } => trace.value.hosts.each_ref().map(|hosts| {
                    hosts.iter().map(|&at| &*fabric.hosts[at as usize].name).collect()
                }),
            };
        Traffic { transport: workload.transport, dscp: workload.dscp, from, to }
    });
    listed.chain(drawn).filter(|entry| !entry.from.is_empty()).collect()
}

/// The senders and reactions that a plan gives to hosts.
struct Hosts<'a> {
    senders: HashMap<&'a str, Sender>,
    /// The hosts that have a sender for RoCE.
    roce_senders: HashSet<&'a str>,
    reactions: &'a [ReactionPlan],
}

impl<'a> Hosts<'a> {
    fn new(plan: &'a Plan) -> Self {
        let senders = plan.hosts.iter().filter_map(|host| Some((&*host.name, host.sender?)));
        let roce = plan.hosts.iter().filter(|host| host.roce_sender.is_some());
        Self {
            roce_senders: roce.map(|host| &*host.name).collect(),
            senders: senders.collect(),
            reactions: &plan.reactions,
        }
    }

    /// Finds the signals to which the flows of `entry` from `source` respond.
    fn response(&self, entry: &Traffic<'_>, source: &str) -> Response {
        let reacts = |host, to_marks| {
            self.reactions.iter().any(|reaction| {
                let algorithm = reaction.constants.algorithm;
                algorithm.reacts_to_marks() == to_marks
                    && (algorithm.runs_in() != RunsIn::Nic || entry.transport.is_roce())
                    && reaction.dscp.contains(entry.dscp)
                    && reaction.is_for(host)
            })
        };
        let sender = |host| match entry.transport {
            Transport::Tcp { sender } => sender.or(self.senders.get(host).copied()),
            Transport::Udp { .. } | Transport::Roce { .. } => None,
        };
        let responds_to_marks = |host| match entry.transport {
            Transport::Tcp { .. } => sender(host).is_some_and(Sender::needs_ecn),
            Transport::Udp { .. } | Transport::Roce { sender: None } => reacts(host, true),
            Transport::Roce { sender: Some(_) } => false,
        };
        Response {
            to_marks: responds_to_marks(source)
                && entry.to.iter().any(|sink| *sink != source && responds_to_marks(sink)),
            to_notifications: reacts(source, false),
            to_telemetry: sender(source).is_some_and(|sender| sender.telemetry().is_some()),
        }
    }
}

impl Response {
    fn responds_to(self, class: &Class) -> bool {
        self.to_marks && class.mechanisms.marks()
            || self.to_notifications && class.mechanisms.qcn.is_some()
            || self.to_telemetry && class.mechanisms.rcp.is_some()
    }
}

/// Finds the closest that the policy comes to acting on any flow. The result is `None` if some flow
/// may cross a port to whose signals it responds.
fn no_effect(
    traffic: &[Traffic<'_>],
    hosts: &Hosts<'_>,
    fabric: &Fabric,
    plan: &Plan,
) -> Option<NoEffect> {
    let mut sinks = BTreeMap::<_, Vec<&[&str]>>::new();
    for entry in traffic {
        for source in &entry.from {
            let key = (*source, entry.dscp, hosts.response(entry, source));
            sinks.entry(key).or_default().push(&entry.to);
        }
    }
    let (paths, ports) = (Paths::new(fabric), Vec::from_iter(ports(plan)));
    let mut nearest = NoEffect::Ports;
    for ((source, dscp, response), sinks) in sinks {
        let crossed = paths.all_shortest(source, sinks.into_iter().flatten().copied());
        for class in crossed.into_iter().flat_map(|port| ports[port]) {
            if !class.is_active() && class.queue.is_none() {
                continue;
            }
            nearest = nearest.max(match class.dscp.contains(dscp) {
                true if class.queue.is_some() || response.responds_to(class) => return None,
                true => NoEffect::Response,
                false => NoEffect::Dscp,
            });
        }
    }
    Some(nearest)
}

fn explain(no_effect: NoEffect, traffic: &[Traffic<'_>], plan: &Plan) -> String {
    let has_dcqcn = plan.reactions.iter().any(|r| r.constants.algorithm.reacts_to_marks());
    let is_tcp = |entry: &Traffic<'_>| entry.transport.is_tcp();
    match no_effect {
        NoEffect::Ports => "no flow leaves through a port that its rules name".into(),
        NoEffect::Dscp => {
            let used = BTreeSet::from_iter(traffic.iter().map(|entry| u32::from(entry.dscp)));
            format!(
                "on the flows' ports, its rules are for other DSCPs than the traffic's ({})",
                names::ranges(&Vec::from_iter(used))
            )
        }
        NoEffect::Response if has_dcqcn && traffic.iter().all(is_tcp) => {
            "DCQCN slows only UDP and RoCE, and every flow is TCP".into()
        }
        NoEffect::Response => "no flow heeds its signals; marks need a TCP `sender` that uses \
                           ECN, UDP under `reaction: dcqcn` or RoCE under either DCQCN at both \
                           ends, `qcn` needs the source among the rule's `hosts`, and `rcp` needs `sender: rcp`"
            .into(),
    }
}
