//! Why a port's traffic does not obey its marks or notifications.
//!
//! No counter says whose packets a port carries. So a cause is sought among the hosts whose traffic
//! can reach the port, and is only a likely one.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use quench_api::v1::{AgentActivity, HostObservation};
use quench_api::window::carries_data;
use quench_units::Rate;
use quench_yaml::names;

use super::finding::Cause;
use super::{EVIDENCE, Evidence, Host, Port};

pub const RECONNECT: &str = "restart those connections; if that changes nothing, look for TCP_CONGESTION, a peer that refuses ECN, or the agent's --cgroup";

/// Hosts that together send less than this part of what a port carries do not fill its queue.
const SUSPECT_SHARE: f64 = 0.1;
/// If this part of the packets above K went unmarked, some traffic is not ECN-capable.
const UNMARKED_SHARE: f64 = 0.1;

/// A host that sends data, and how fast.
struct Sender<'a> {
    host: &'a Host<'a>,
    rate: Rate,
}

/// What keeps one host from obeying.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum HostFault {
    NoAgent,
    NoEcnSender,
    OtherAlgorithm,
    NoTcp,
    NoReaction,
    RefusesNotifications,
}

/// The host's connections that do not run the policy's sender, by their algorithm.
pub fn other_algorithms<'a>(
    host: &'a HostObservation,
    activity: &'a AgentActivity,
) -> impl Iterator<Item = (&'a String, &'a u64)> {
    activity.connections.iter().filter(|(used, _)| **used != host.sender)
}

impl Port<'_> {
    pub(super) fn packets_above_threshold(&self) -> u64 {
        let is_above = |depth: u32| self.facts.mark_packets.is_some_and(|k| u64::from(depth) > k);
        self.window.depths().into_iter().filter(|it| is_above(it.0)).map(|it| it.1).sum()
    }

    fn receives(&self) -> bool {
        self.window.count(|it| it.received_packets) >= EVIDENCE
    }
}

impl Host<'_> {
    fn uses_ecn(&self) -> bool {
        self.facts.sender_needs_ecn && self.activity.is_some()
    }

    fn marking_fault(&self) -> Option<HostFault> {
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

    fn notification_fault(&self) -> Option<HostFault> {
        match &self.activity {
            _ if !self.facts.reacts => Some(HostFault::NoReaction),
            None => Some(HostFault::NoAgent),
            Some(it) => (4 * it.refused > it.accepted).then_some(HostFault::RefusesNotifications),
        }
    }
}

fn named<'a>(senders: impl IntoIterator<Item = &'a Sender<'a>>) -> String {
    names::list(senders.into_iter().map(|sender| &sender.host.facts.name))
}

fn activities<'a>(
    senders: impl IntoIterator<Item = &'a Sender<'a>>,
) -> impl Iterator<Item = (&'a HostObservation, &'a AgentActivity)> {
    senders.into_iter().filter_map(|it| Some((it.host.facts, it.host.activity.as_ref()?)))
}

/// Such as ` (h1,h2)`, or nothing if the senders are not known.
fn in_brackets(senders: &[Sender<'_>]) -> String {
    if senders.is_empty() { String::new() } else { format!(" ({})", named(senders)) }
}

impl HostFault {
    fn cause(self, senders: &[&Sender<'_>]) -> Cause {
        let (hosts, all) = (named(senders.iter().copied()), || activities(senders.iter().copied()));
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
                    RECONNECT,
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

/// One cause for each fault whose hosts together send at least `least`.
fn of_hosts(
    senders: &[Sender<'_>],
    least: Rate,
    fault: impl Fn(&Host<'_>) -> Option<HostFault>,
) -> BTreeMap<HostFault, Cause> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for sender in senders {
        fault(sender.host).into_iter().for_each(|it| groups.entry(it).or_default().push(sender));
    }
    groups.retain(|_, group| group.iter().map(|sender| sender.rate.0).sum::<u64>() >= least.0);
    groups.into_iter().map(|(fault, group)| (fault, fault.cause(&group))).collect()
}

fn undelivered_notifications() -> Cause {
    Cause {
        text: "notifications are lost between the switch and the agents".into(),
        fix: "give each agent the --interface that has its host's `mac`, and each port that leads to a switch its `peer` or `trusted: true`",
    }
}

impl<'a> Evidence<'a> {
    /// The hosts that send data into these `ports`, the fastest first.
    fn senders_behind<'b>(&'b self, ports: impl Iterator<Item = &'b Port<'a>>) -> Vec<Sender<'b>> {
        let sender = |port: &Port<'_>| {
            let rate = port.window.rate(|it| it.received_bytes);
            let is_data = carries_data(rate, port.window.throughput());
            let host = self.hosts.get(&*port.facts.peer).filter(|_| is_data && port.receives())?;
            Some(Sender { host, rate })
        };
        let mut senders = Vec::from_iter(ports.filter_map(sender));
        senders.sort_by_key(|sender| std::cmp::Reverse(sender.rate));
        senders
    }

    /// Follows the links that carry traffic backward from a port. Gives the hosts at their ends, and
    /// the marks that packets got on those links.
    fn upstream(&self, of: &Port<'_>) -> (Vec<Sender<'_>>, u64) {
        let switches = self.ports.chunk_by(|a, b| a.switch.name == b.switch.name);
        let switches = HashMap::<_, _>::from_iter(switches.map(|it| (&*it[0].switch.name, it)));
        let (mut waiting, mut inlets, mut marks) =
            (vec![(&*of.switch.name, of.facts.port)], vec![], 0);
        let mut seen = HashSet::from([&*of.switch.name]);
        while let Some((switch, outlet)) = waiting.pop() {
            let ports = switches[switch].iter();
            for port in ports.filter(|port| port.facts.port != outlet && port.receives()) {
                inlets.push(port);
                let Some((name, id)) = port.facts.peer.rsplit_once(':') else { continue };
                let mut far = switches.get(name).copied().unwrap_or_default().iter();
                let Some(far) = far.find(|far| id.parse() == Ok(far.facts.port)) else { continue };
                marks += far.window.count(|it| it.marks);
                waiting.extend(seen.insert(name).then_some((name, far.facts.port)));
            }
        }
        (self.senders_behind(inlets.into_iter()), marks)
    }

    /// The hosts that carry traffic, and would refuse a peer's DCTCP.
    pub(super) fn hosts_that_refuse_ecn(&self) -> String {
        let busy = self.ports.iter().filter(|port| port.receives());
        let hosts = busy.filter_map(|port| self.hosts.get(&*port.facts.peer));
        names::list(hosts.filter(|host| !host.uses_ecn()).map(|host| &host.facts.name))
    }

    pub(super) fn causes_of_missing_notifications(&self) -> Vec<Cause> {
        let senders = self.senders_behind(self.ports.iter());
        let causes = of_hosts(&senders, Rate(0), |host| host.notification_fault());
        if causes.is_empty() {
            vec![undelivered_notifications()]
        } else {
            causes.into_values().collect()
        }
    }

    /// There is always at least one.
    pub(super) fn causes(&self, port: &Port<'_>) -> Vec<Cause> {
        let (senders, upstream_marks) = self.upstream(port);
        let (facts, window, over) = (port.facts, &port.window, port.packets_above_threshold());
        let least = Rate((SUSPECT_SHARE * window.throughput().0 as f64) as u64);
        // A packet that is CE already is not counted again.
        let unmarked = over.saturating_sub(window.count(|it| it.marks) + upstream_marks);
        let lacks_ecn = facts.mark_packets.is_some()
            && (unmarked as f64 > UNMARKED_SHARE * over as f64
                || window.count(|it| it.protection_drops) > 0);
        let notifies = facts.qeq_packets.is_some();

        let mut of_hosts = of_hosts(&senders, least, |host| {
            let of_marks = host.marking_fault().filter(|_| lacks_ecn);
            if !notifies {
                return of_marks;
            }
            // QCN slows traffic without ECN too, unless it is in another class.
            host.notification_fault().or(of_marks.filter(|it| *it == HostFault::OtherAlgorithm))
        });
        let mut causes = Vec::new();
        if let Some(receiver) = self.hosts.get(&*facts.peer)
            && let Some(cause) = receiver_cause(receiver, &senders, lacks_ecn)
        {
            // Connecting again would not help.
            of_hosts.remove(&HostFault::OtherAlgorithm);
            causes.push(cause);
        }
        causes.extend(of_hosts.into_values());
        if !facts.unmanaged_dscp.is_empty() && (lacks_ecn || notifies) {
            causes.push(Cause {
                text: format!("the port neither marks nor notifies DSCP {}", facts.unmanaged_dscp),
                fix: "if that traffic fills the queue, give it a profile with `ecn` or `qcn`",
            });
        }
        if causes.is_empty() {
            causes.push(match notifies {
                true => self.last_cause_under_qcn(port, &senders),
                false => last_cause_under_marking(port, &senders, lacks_ecn),
            });
        }
        causes
    }

    /// For when no host is at fault by itself.
    fn last_cause_under_qcn(&self, port: &Port<'_>, senders: &[Sender<'_>]) -> Cause {
        let requests = port.window.count(|it| it.notification_requests);
        let sent = port.window.count(|it| it.notifications);
        let limiters: u64 = activities(senders).map(|(_, it)| u64::from(it.limiters)).sum();
        let floors =
            activities(senders).map(|(host, it)| u64::from(it.limiters) * host.min_rate_bps);
        let (floor, hosts) = (Rate(floors.sum()), in_brackets(senders));
        if requests.saturating_sub(sent) >= EVIDENCE.max(requests / 5) {
            Cause {
                text: format!("only {sent} of its {requests} notifications left the switch"),
                fix: "the ports toward the senders are full too: hold their queues, or lower `sampling`",
            }
        } else if self.notification_counts().2 {
            undelivered_notifications()
        } else if port.facts.rate_bps.is_some_and(|rate| 5 * floor.0 >= 4 * rate) {
            Cause {
                text: format!(
                    "too many flows: {limiters} limiters{hosts} send {floor} even at their `min_rate`"
                ),
                fix: "lower the reaction's `min_rate`, or let flows share a limiter with `per: destination`",
            }
        } else {
            Cause {
                text: format!("its senders{hosts} react, but their flows end or recover too soon"),
                fix: "try `per: destination`; then give the fabric its true `rtt` and `flows`, and run `quench policy check --fabric`",
            }
        }
    }
}

/// Both DCTCP and DCQCN need the receiver to report marks.
fn receiver_cause(receiver: &Host<'_>, senders: &[Sender<'_>], lacks_ecn: bool) -> Option<Cause> {
    let name = &receiver.facts.name;
    let runs_dcqcn = |host: &Host<'_>| host.facts.runs_dcqcn && host.activity.is_some();
    if lacks_ecn && !receiver.uses_ecn() && senders.iter().any(|it| it.host.uses_ecn()) {
        return Some(Cause {
            text: format!(
                "the receiver {name} refuses ECN, for lack of an agent or of a `sender` that uses it"
            ),
            fix: "give the receiver an agent and the same `sender`, and then connect again",
        });
    }
    (!runs_dcqcn(receiver) && senders.iter().any(|it| runs_dcqcn(it.host))).then(|| Cause {
        text: format!("the receiver {name} does not run DCQCN, so no sender hears of the marks"),
        fix: "give the receiver an agent and the same `reaction`",
    })
}

/// For when no host is at fault by itself.
fn last_cause_under_marking(port: &Port<'_>, senders: &[Sender<'_>], lacks_ecn: bool) -> Cause {
    let hosts = in_brackets(senders);
    let flows: u64 = activities(senders).flat_map(|(_, it)| it.connections.values()).sum();
    if lacks_ecn {
        Cause {
            text: format!(
                "its senders{hosts} also send traffic that is not ECN-capable, such as UDP"
            ),
            fix: "give that traffic `qcn`, which slows every protocol, or `reaction: dcqcn` if it is UDP",
        }
    } else if 4.0 * flows as f64 >= port.window.queue().mean {
        // A window is never below 2 packets, and Linux's is often 3 or 4 under constant marks.
        Cause {
            text: format!(
                "too many flows for the threshold: each of {flows} connections{hosts} keeps 2 packets or more in flight"
            ),
            fix: "no K can hold so many windows: open fewer connections, or use `qcn`, which limits rates",
        }
    } else {
        Cause {
            text: format!("its packets are marked, but their senders{hosts} do not slow down"),
            fix: "look for a program that sets ECT and ignores marks, and give that traffic `qcn`",
        }
    }
}
