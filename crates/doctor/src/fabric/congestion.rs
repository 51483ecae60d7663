//! Checks that the ports' queues stay near their targets, and that marks and notifications take
//! effect.

use quench_api::v1::PortFacts;
use quench_yaml::names;

use super::finding::{Finding, MAX_LISTED, Severity, check};
use super::host_faults::{RECONNECT_FIX, other_algorithms};
use super::{Examination, MIN_SIGNIFICANT_COUNT, Port};
use crate::Check;

/// The switch keeps the mean queue within these multiples of K and of Qeq, even on a mixed port.
const K_MULTIPLE: u64 = 3;
const QEQ_MULTIPLE: u64 = 4;
/// A queue may always exceed its target by this many packets. DCTCP's exceeds it by one for each
/// flow.
const SLACK_PACKETS: u64 = 10;
/// A port with a persistent queue is always sending. If it used less than this fraction of its
/// rate, its queue came from bursts.
const MIN_BUSY_LOAD: f64 = 0.5;

/// Returns the mean queue above which a port is too far from its target, and that target as text.
///
/// A target close to the buffer's size leaves no room for a multiple, so there the limit is halfway
/// to the buffer. The limit is always somewhat above the depth at which the switch holds a mixed
/// port.
fn queue_limit(port: &PortFacts) -> Option<(u64, String)> {
    let targets = [(port.mark_packets, K_MULTIPLE, "K"), (port.qeq_packets, QEQ_MULTIPLE, "Qeq")];
    let mixed = port.mixed_packets;
    let above_mixed = (mixed + mixed / 6).min(mixed.midpoint(port.buffer_packets));
    let limit = |(target, times, name): (Option<u64>, u64, &str)| {
        let target = target?;
        let limit = (times * target).min(target.midpoint(port.buffer_packets));
        Some((limit.max(target + SLACK_PACKETS).max(above_mixed), format!("{name} = {target} pkt")))
    };
    targets.into_iter().filter_map(limit).max()
}

impl Examination<'_> {
    /// Returns one finding for each port, in the given order. It looks for causes only for the
    /// findings that will be shown.
    fn with_causes(&self, severity: Severity, ports: Vec<(&Port<'_>, String)>) -> Vec<Finding> {
        let finding = |(rank, (port, text))| {
            let causes = if rank < MAX_LISTED { self.causes(port) } else { Vec::new() };
            Finding::with_causes(severity, text, causes)
        };
        ports.into_iter().enumerate().map(finding).collect()
    }

    pub(super) fn queues(&self) -> Check {
        let (mut persistent, mut findings, mut judged) = (Vec::new(), Vec::new(), 0);
        for port in &self.ports {
            let Some((limit, target)) = queue_limit(port.facts) else { continue };
            if port.window.depths().values().sum::<u64>() < MIN_SIGNIFICANT_COUNT {
                continue;
            }
            judged += 1;
            let (mean, name) = (port.window.queue().mean, port.name());
            if mean <= limit as f64 {
                continue;
            }
            if self.shaper_load(port).is_none_or(|load| load >= MIN_BUSY_LOAD) {
                let text = format!("{name} has a mean queue of {mean:.0} pkt, for {target}");
                persistent.push((mean / limit as f64, (port, text)));
            } else {
                findings.push(Finding::new(
                    Severity::Warning,
                    format!("{name} is idle for half of the time or more, but its bursts met a mean queue of {mean:.0} pkt, for {target}"),
                    "bursts end before marks or notifications can act: pace or stagger their senders, if the port drops",
                ));
            }
        }
        persistent.sort_by(|a, b| b.0.total_cmp(&a.0));
        let persistent = persistent.into_iter().map(|(_, found)| found).collect();
        findings.extend(self.with_causes(Severity::Fault, persistent));

        let uncounted = self.now.switches.iter().filter(|switch| {
            switch.lacks_queue_depths && switch.ports.iter().any(|it| queue_limit(it).is_some())
        });
        let (sonic, uncounted): (Vec<_>, Vec<_>) =
            uncounted.partition(|switch| switch.target == "sonic");
        let [sonic, uncounted] =
            [sonic, uncounted].map(|all| names::list(all.iter().map(|it| &it.name)));
        if !sonic.is_empty() {
            findings.push(Finding::new(
                Severity::Unknown,
                format!("SONiC has only watermarks, so the mean queues of {sonic} are not known"),
                "watch their peaks with `quench top`, or in quench_egress_queue_watermark_bytes",
            ));
        }
        if !uncounted.is_empty() {
            findings.push(Finding::new(
                Severity::Unknown,
                format!("the program of {uncounted} does not count queue depths"),
                "apply QuenchQueueEntry and QuenchQueueExit of <quench/telemetry.p4> in it",
            ));
        }
        let all_clear = match judged {
            0 => "none was judged, as no port with a K or a Qeq carried traffic".into(),
            1 => "the one port that has a target and traffic is near that target".into(),
            _ => format!("the {judged} ports that have a target and traffic are near that target"),
        };
        check("queues", findings, all_clear)
    }

    /// Protection drops keep a mixed port fair, so they are a warning and not a fault.
    pub(super) fn protection(&self) -> Check {
        let drops = |port: &Port<'_>| port.window.count(|it| it.protection_drops);
        let mut ports = Vec::from_iter(self.ports.iter().filter(|port| drops(port) > 0));
        ports.sort_by_key(|port| std::cmp::Reverse(drops(port)));
        let ports = ports.into_iter().map(|port| {
            let what =
                "packets of traffic that ignores marks or notifications, to protect the rest";
            (port, format!("{} dropped {} {what}", port.name(), drops(port)))
        });
        let findings = self.with_causes(Severity::Warning, ports.collect());
        check("protection", findings, "no port had to drop traffic to protect other traffic")
    }

    pub(super) fn ecn(&self) -> Check {
        let (mut findings, refusers) = (Vec::new(), self.hosts_that_refuse_ecn());
        for (host, activity) in self.agents().filter(|(host, _)| host.sender_needs_ecn) {
            for (used, count) in other_algorithms(host, activity) {
                let (name, sender) = (&host.name, &host.sender);
                let text = format!("{name} runs {used} and not {sender} on {count} connections");
                let (why, fix) = match (used.ends_with("reno"), refusers.is_empty()) {
                    (false, true) => {
                        ("as they are older than the policy, or chose that", RECONNECT_FIX.into())
                    }
                    (true, true) => ("as when the peer refuses ECN", RECONNECT_FIX.into()),
                    (_, false) => (
                        "as when the peer refuses ECN, or they are older than the policy",
                        format!(
                            "give {refusers} an agent and a `sender` that uses ECN, and then connect again"
                        ),
                    ),
                };
                findings.push(Finding::fault(format!("{text}, {why}"), fix));
            }
        }
        let unmarked = self.ports.iter().filter_map(|port| {
            let (threshold, over) = (port.facts.mark_packets?, port.packets_above_threshold());
            // A port that sends notifications may be meant for traffic without ECN. A port that
            // protects limits each kind of traffic to its own backlog, and has a separate check.
            let acted = port.window.count(|it| it.marks + it.notifications + it.protection_drops);
            let text =
                format!("{} marked none of {over} packets above {threshold} pkt", port.name());
            // A queue that only bmv2's limit in packets builds is no fault of ECN's.
            let is_explained = self.packet_rate_limit(port).is_some();
            (over >= MIN_SIGNIFICANT_COUNT && acted == 0 && !is_explained).then_some((port, text))
        });
        findings.extend(self.with_causes(Severity::Fault, unmarked.collect()));
        let marks: u64 = self.ports.iter().map(|it| it.window.count(|port| port.marks)).sum();
        let all_clear =
            format!("{marks} packets were marked, and no connection or port is known to lack it");
        check("ECN", findings, all_clear)
    }

    /// Returns how many notifications the switches sent, how many the agents accepted, and whether
    /// too many are missing.
    pub(super) fn notification_counts(&self) -> (u64, u64, bool) {
        let sent: u64 =
            self.ports.iter().map(|it| it.window.count(|port| port.notifications)).sum();
        let accepted: u64 = self.agents().map(|(_, activity)| activity.accepted).sum();
        (sent, accepted, sent.saturating_sub(accepted) >= MIN_SIGNIFICANT_COUNT.max(sent / 5))
    }

    pub(super) fn notifications(&self) -> Check {
        let (sent, accepted, are_missing) = self.notification_counts();
        let text = format!("switches sent {sent}, and agents accepted {accepted}");
        let finding = are_missing.then(|| {
            let causes = self.causes_of_missing_notifications();
            Finding::with_causes(Severity::Fault, text.clone(), causes)
        });
        check("notifications", Vec::from_iter(finding), text)
    }
}
