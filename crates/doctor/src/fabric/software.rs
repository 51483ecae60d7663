//! Checks for the faults that only a software switch can have: missing shaping, bmv2's limit in
//! packets, extra qdiscs and offloads.

use std::collections::HashSet;

use quench_api::v1::SwitchObservation;
use quench_fabric::TargetKind;
use quench_targets::v1model::SoftwareSwitch;
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Rate};
use quench_yaml::names;

use super::finding::{Cause, Finding, Severity, check};
use super::{Examination, MIN_SIGNIFICANT_COUNT, Port};
use crate::Check;
use crate::interfaces::Interface;

/// A port whose shaper works stays well below this utilization.
const MAX_SHAPED_UTILIZATION: f64 = 1.25;
/// A port that uses this fraction of its rate is full.
const FULL_LOAD: f64 = 0.9;

/// Returns the kind of a software switch, and `None` for any other target.
pub fn software_kind(switch: &SwitchObservation) -> Option<SoftwareSwitch> {
    let kinds = [SoftwareSwitch::Embedded, SoftwareSwitch::Bmv2];
    kinds.into_iter().find(|kind| kind.name() == switch.target)
}

fn offloads_fix(place: &str, interface: &str) -> String {
    format!("on {place}, run `ethtool -K {interface} tso off gso off gro off sg off tx off rx off`")
}

impl Examination<'_> {
    /// Returns the fraction of its rate that a port used, as its switch's shaper counts it. bmv2
    /// counts packets, and assumes that each has the fabric's `packet_size`.
    pub(super) fn shaper_load(&self, port: &Port<'_>) -> Option<f64> {
        let Port { switch, facts, window } = port;
        let frame = frame_size(Bytes(self.now.packet_bytes));
        let bytes = match software_kind(switch) {
            Some(SoftwareSwitch::Bmv2) => window.count(|it| it.sent_packets) * frame.0,
            Some(SoftwareSwitch::Embedded) | None => window.count(|it| it.sent_bytes),
        };
        Some(Rate::of(Bytes(bytes), window.span()).0 as f64 / facts.rate_bps? as f64)
    }

    /// Explains a port that is full only because bmv2 counts packets, and its packets are small. In
    /// bits, all that was sent to the port would have fit.
    pub(super) fn packet_rate_limit(&self, port: &Port<'_>) -> Option<Cause> {
        let Port { switch, facts, window } = port;
        let (rate, sent) = (Rate(facts.rate_bps?), window.count(|it| it.sent_packets));
        if software_kind(switch)? != SoftwareSwitch::Bmv2 || sent < MIN_SIGNIFICANT_COUNT {
            return None;
        }
        let offered = sent + window.count(|it| it.drops + it.protection_drops);
        let offered_load = window.utilization(Some(rate)) * offered as f64 / sent as f64;
        (self.shaper_load(port)? >= FULL_LOAD && offered_load < FULL_LOAD).then(|| Cause {
            text: format!(
                "bmv2 sends at most {} packets a second on this port of {rate}, and these frames average only {} B",
                rate.packets_per_second(Bytes(self.now.packet_bytes)),
                window.count(|it| it.sent_bytes) / sent,
            ),
            fix: "send larger packets, raise the port's `rate`, or use the embedded switch, which counts bytes",
        })
    }

    pub(super) fn queue_rates(&self) -> Check {
        let mut findings = Vec::new();
        for (switch, _) in &self.software {
            let without_rate =
                switch.ports.iter().filter(|it| it.rate_bps.is_none() && !it.peer.is_empty());
            let ids = Vec::from_iter(without_rate.map(|it| it.port));
            if !ids.is_empty() {
                let (name, ports) = (&switch.name, names::ports(&ids));
                findings.push(Finding::fault(
                    format!("{name} has no rate on {ports}, so no queue forms there"),
                    "give each port a `rate`, and run `quench fabric reload`",
                ));
            }
        }
        for port in &self.ports {
            let Some(kind) = software_kind(port.switch) else { continue };
            let drops = port.window.count(|it| it.drops);
            // The check of the queues gives this cause for a port that has a target.
            let has_target = port.facts.mark_packets.or(port.facts.qeq_packets).is_some();
            if let Some(cause) = self.packet_rate_limit(port).filter(|_| drops > 0 && !has_target) {
                let text = format!("{} dropped {drops} packets below its rate", port.name());
                findings.push(Finding::with_causes(Severity::Warning, text, vec![cause]));
            }
            let used = port.window.utilization(port.facts.rate_bps.map(Rate));
            if used <= MAX_SHAPED_UTILIZATION
                || port.window.count(|it| it.sent_packets) < MIN_SIGNIFICANT_COUNT
            {
                continue;
            }
            let fix = match kind {
                _ if self.shaper_load(port).is_some_and(|load| load <= MAX_SHAPED_UTILIZATION) => {
                    "bmv2 limits packets, and these are larger than the fabric's `packet_size`: raise that"
                }
                SoftwareSwitch::Bmv2 => {
                    "see that `thrift` is this switch's, and that nothing else sets its queues"
                }
                SoftwareSwitch::Embedded => {
                    "see that nothing else sets the switch's queues; the next sweep sets them again"
                }
            };
            let text = format!("{} sent {used:.1} times its rate", port.name());
            findings.push(Finding::fault(text, fix));
        }
        check("queue rates", findings, "every linked port has one, and keeps to it")
    }

    /// Checks each interface of each software switch. `fault` takes the switch's name and the
    /// interface, and returns the problem and its fix.
    fn check_interfaces(
        &self,
        name: &'static str,
        mut findings: Vec<Finding>,
        fault: impl Fn(&str, &Interface) -> Option<(String, String)>,
    ) -> Check {
        for (switch, interfaces) in &self.software {
            for it in interfaces.iter().flatten() {
                let place = format!("{}:{} ({})", switch.name, it.port, it.name);
                let found = fault(&switch.name, it);
                findings.extend(
                    found.map(|(text, fix)| Finding::fault(format!("{place} {text}"), fix)),
                );
            }
        }
        let unexamined = self.software.iter().filter(|it| it.1.is_none()).map(|it| &it.0.name);
        let unexamined = names::list(unexamined);
        if !unexamined.is_empty() {
            let text = format!("the interfaces of {unexamined} were not examined");
            let fix = "run this as root on the machine of each software switch";
            findings.push(Finding::new(Severity::Unknown, text, fix));
        }
        check(name, findings, "none")
    }

    pub(super) fn qdiscs(&self) -> Check {
        self.check_interfaces("second queues", Vec::new(), |switch, it| {
            let (kind, name) = (it.qdisc.as_ref()?, &it.name);
            Some((
                format!("has a {kind} qdisc, which the P4 program cannot see"),
                format!("run `tc qdisc del dev {name} root` on {switch}, and leave shaping to the port's `rate`"),
            ))
        })
    }

    /// Offloads leave frames with unfinished checksums, which a software switch passes on, and
    /// frames above the MTU, which it loses.
    pub(super) fn offloads(&self) -> Check {
        let ports = self.software.iter().flat_map(|(switch, _)| &switch.ports);
        let attached: HashSet<_> = ports.map(|port| &port.peer).collect();
        let hosts = self.agents().filter(|(host, _)| attached.contains(&host.name));
        let findings = hosts.filter(|(_, it)| !it.offloads.is_empty()).map(|(host, it)| {
            let text =
                format!("{} ({}) has {} on", host.name, it.interface, it.offloads.join(", "));
            Finding::fault(text, offloads_fix(&host.name, &it.interface))
        });
        self.check_interfaces("offloads", findings.collect(), |switch, it| {
            let text = format!("has {} on", it.offloads.join(", "));
            (!it.offloads.is_empty()).then(|| (text, offloads_fix(switch, &it.name)))
        })
    }
}
