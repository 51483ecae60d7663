//! Finds why a port's traffic does not react to its marks or notifications.
//!
//! No counter says whose packets a port carries. The search therefore covers the hosts whose
//! traffic can reach the port, and a cause is only a likely one.

use std::collections::{HashMap, HashSet};

use quench_api::window::carries_data;
use quench_units::Rate;
use quench_yaml::names;

use super::finding::Cause;
use super::host_faults::{HostFault, SendingHost, activities, host_causes, hosts_in_parentheses};
use super::{Examination, Host, MIN_SIGNIFICANT_COUNT, Port};

/// Hosts that together send less than this fraction of a port's throughput cannot be what fills its
/// queue.
const MIN_SUSPECT_SHARE: f64 = 0.1;
/// If more than this fraction of the packets above K went unmarked, some traffic is not
/// ECN-capable.
const UNMARKED_SHARE: f64 = 0.1;

impl Port<'_> {
    pub(super) fn packets_above_threshold(&self) -> u64 {
        let is_above = |depth: u32| self.facts.mark_packets.is_some_and(|k| u64::from(depth) > k);
        self.window.depths().into_iter().filter(|it| is_above(it.0)).map(|it| it.1).sum()
    }

    fn receives(&self) -> bool {
        self.window.count(|it| it.received_packets) >= MIN_SIGNIFICANT_COUNT
    }
}

fn undelivered_notifications() -> Cause {
    Cause {
        text: "notifications are lost between the switch and the agents".into(),
        fix: "give each agent the --interface that has its host's `mac`, and each port that leads to a switch its `peer` or `trusted: true`",
    }
}

impl<'a> Examination<'a> {
    /// Returns the hosts that send data into these `ports`, the fastest first.
    fn senders_behind<'b>(
        &'b self,
        ports: impl Iterator<Item = &'b Port<'a>>,
    ) -> Vec<SendingHost<'b>> {
        let sender = |port: &Port<'_>| {
            let rate = port.window.rate(|it| it.received_bytes);
            let is_data = carries_data(rate, port.window.throughput());
            let host = self.hosts.get(&*port.facts.peer).filter(|_| is_data && port.receives())?;
            Some(SendingHost { host, rate })
        };
        let mut senders = Vec::from_iter(ports.filter_map(sender));
        senders.sort_by_key(|sender| std::cmp::Reverse(sender.rate));
        senders
    }

    /// Follows the busy links upstream from a port. Returns the sending hosts at their ends, and
    /// the number of marks that packets got on the way.
    fn upstream(&self, of: &Port<'_>) -> (Vec<SendingHost<'_>>, u64) {
        let switches = self.ports.chunk_by(|a, b| a.switch.name == b.switch.name);
        let switches = HashMap::<_, _>::from_iter(switches.map(|it| (&*it[0].switch.name, it)));
        let (mut waiting, mut ingress_ports, mut marks) =
            (vec![(&*of.switch.name, of.facts.port)], vec![], 0);
        let mut seen = HashSet::from([&*of.switch.name]);
        while let Some((switch, egress_port)) = waiting.pop() {
            let ports = switches[switch].iter();
            for port in ports.filter(|port| port.facts.port != egress_port && port.receives()) {
                ingress_ports.push(port);
                let Some((name, id)) = port.facts.peer.rsplit_once(':') else { continue };
                let mut far = switches.get(name).copied().unwrap_or_default().iter();
                let Some(far) = far.find(|far| id.parse() == Ok(far.facts.port)) else { continue };
                marks += far.window.count(|it| it.marks);
                waiting.extend(seen.insert(name).then_some((name, far.facts.port)));
            }
        }
        (self.senders_behind(ingress_ports.into_iter()), marks)
    }

    /// Lists the hosts that carry traffic, and would refuse a peer's request for ECN.
    pub(super) fn hosts_that_refuse_ecn(&self) -> String {
        let busy = self.ports.iter().filter(|port| port.receives());
        let hosts = busy.filter_map(|port| self.hosts.get(&*port.facts.peer));
        names::list(hosts.filter(|host| !host.uses_ecn()).map(|host| &host.facts.name))
    }

    pub(super) fn causes_of_missing_notifications(&self) -> Vec<Cause> {
        let senders = self.senders_behind(self.ports.iter());
        let causes = host_causes(&senders, Rate(0), |host| host.notification_fault());
        if causes.is_empty() {
            vec![undelivered_notifications()]
        } else {
            causes.into_values().collect()
        }
    }

    /// Returns the likely causes of a port's long queue. There is always at least one.
    pub(super) fn causes(&self, port: &Port<'_>) -> Vec<Cause> {
        if let Some(cause) = self.packet_rate_limit(port) {
            return vec![cause];
        }
        let (senders, upstream_marks) = self.upstream(port);
        let (facts, window, over) = (port.facts, &port.window, port.packets_above_threshold());
        let min_rate = Rate((MIN_SUSPECT_SHARE * window.throughput().0 as f64) as u64);
        // A packet that is CE already is not counted again.
        let unmarked = over.saturating_sub(window.count(|it| it.marks) + upstream_marks);
        let lacks_ecn = facts.mark_packets.is_some()
            && (unmarked as f64 > UNMARKED_SHARE * over as f64
                || window.count(|it| it.protection_drops) > 0);
        let notifies = facts.qeq_packets.is_some();

        let mut host_causes = host_causes(&senders, min_rate, |host| {
            let marking_fault = host.marking_fault().filter(|_| lacks_ecn);
            if !notifies {
                return marking_fault;
            }
            // QCN slows traffic without ECN too, unless it is in another class.
            host.notification_fault()
                .or(marking_fault.filter(|it| *it == HostFault::OtherAlgorithm))
        });
        let mut causes = Vec::new();
        if let Some(receiver) = self.hosts.get(&*facts.peer)
            && let Some(cause) = receiver_cause(receiver, &senders, lacks_ecn)
        {
            // Reconnecting would not help while the receiver is at fault.
            host_causes.remove(&HostFault::OtherAlgorithm);
            causes.push(cause);
        }
        causes.extend(host_causes.into_values());
        if !facts.unmanaged_dscp.is_empty() && (lacks_ecn || notifies) {
            causes.push(Cause {
                text: format!("the port neither marks nor notifies DSCP {}", facts.unmanaged_dscp),
                fix: "if that traffic fills the queue, give it a profile with `ecn` or `qcn`",
            });
        }
        if causes.is_empty() {
            causes.push(match notifies {
                true => self.fallback_cause_under_qcn(port, &senders),
                false => fallback_cause_under_marking(port, &senders, lacks_ecn),
            });
        }
        causes
    }

    /// Explains a long queue under QCN when no single host is at fault.
    fn fallback_cause_under_qcn(&self, port: &Port<'_>, senders: &[SendingHost<'_>]) -> Cause {
        let requests = port.window.count(|it| it.notification_requests);
        let sent = port.window.count(|it| it.notifications);
        let limiters: u64 = activities(senders).map(|(_, it)| u64::from(it.limiters)).sum();
        let floors =
            activities(senders).map(|(host, it)| u64::from(it.limiters) * host.min_rate_bps);
        let (floor, hosts) = (Rate(floors.sum()), hosts_in_parentheses(senders));
        if requests.saturating_sub(sent) >= MIN_SIGNIFICANT_COUNT.max(requests / 5) {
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
fn receiver_cause(
    receiver: &Host<'_>,
    senders: &[SendingHost<'_>],
    lacks_ecn: bool,
) -> Option<Cause> {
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

/// Explains a long queue under ECN marking when no single host is at fault.
fn fallback_cause_under_marking(
    port: &Port<'_>,
    senders: &[SendingHost<'_>],
    lacks_ecn: bool,
) -> Cause {
    let hosts = hosts_in_parentheses(senders);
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
