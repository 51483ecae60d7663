//! The faults of a running fabric that raise no error, from two looks at it.

use std::collections::HashSet;

use quench_api::v1::{AgentActivity, HostObservation, Observation, PortFacts, SwitchObservation};
use quench_api::window::PortWindow;
use quench_congestion::units::Rate;
use quench_policy::{names, printable};

use crate::Check;
use crate::ports::Interface;

/// Fewer packets or notifications than this prove nothing, as the readings are not of one instant.
const EVIDENCE: u64 = 20;
/// A shaped port stays well below this utilization.
const UNSHAPED: f64 = 1.25;
const MOST_LISTED: usize = 6;

/// A software switch, and its interfaces if they could be examined.
type Examined<'a> = (&'a SwitchObservation, Option<Vec<Interface>>);

struct Evidence<'a> {
    now: &'a Observation,
    ports: Vec<(&'a SwitchObservation, &'a PortFacts, PortWindow<'a>)>,
    hosts: Vec<(&'a HostObservation, AgentActivity)>,
    software: Vec<Examined<'a>>,
}

pub fn examine(
    earlier: &Observation,
    now: &Observation,
    inspect: impl Fn(&SwitchObservation) -> Option<Vec<Interface>>,
) -> Vec<Check> {
    let software = now.switches.iter().filter(|it| is_software(it)).map(|it| (it, inspect(it)));
    let (ports, hosts) = (now.ports_since(earlier), now.hosts_since(earlier));
    let it = Evidence { now, ports, hosts, software: software.collect() };
    vec![it.devices(), it.queue_rates(), it.ecn(), it.qdiscs(), it.offloads(), it.notifications()]
}

/// All that can be said of a fabric whose controller gave this `error`.
pub fn unseen(error: String) -> Check {
    let fix = "start the controller, or name the right one with --controller";
    check("controller", vec![error], String::new(), fix)
}

fn is_software(switch: &SwitchObservation) -> bool {
    !switch.target.starts_with("tofino")
}

/// `well` is what to say if there are no `faults`.
fn check(name: &'static str, faults: Vec<String>, well: String, fix: &'static str) -> Check {
    let mut lines = Vec::from_iter(faults.iter().take(MOST_LISTED).map(|it| printable(it, 400)));
    if faults.len() > MOST_LISTED {
        lines.push(format!("and {} more", faults.len() - MOST_LISTED));
    }
    let ok = faults.is_empty();
    let detail = if ok { well } else { lines.join("\n") };
    Check { name, required: true, ok, detail, fix: (!ok).then_some(fix) }
}

impl Evidence<'_> {
    fn devices(&self) -> Check {
        let Observation { revision, switches, hosts } = self.now;
        let needed = hosts.iter().filter(|it| it.connected || it.is_needed());
        let all = switches.iter().map(|it| (&it.name, &it.error));
        let all = all.chain(needed.map(|it| (&it.name, &it.error)));
        let silent = HashSet::<_>::from_iter(self.now.silent());
        let fault = |(name, error): (&String, &String)| match &**error {
            "" => silent.contains(name).then(|| format!("{name}: it does not answer")),
            _ => Some(format!("{name}: {error}")),
        };
        check(
            "devices",
            all.filter_map(fault).collect(),
            format!("all that the policy needs hold revision {revision}"),
            "start what is missing; `quench status` and its log say more",
        )
    }

    fn queue_rates(&self) -> Check {
        let mut faults = Vec::new();
        for (switch, _) in &self.software {
            let bare =
                switch.ports.iter().filter(|it| it.rate_bps.is_none() && !it.peer.is_empty());
            let ids = Vec::from_iter(bare.map(|it| it.port));
            if !ids.is_empty() {
                let (name, ports) = (&switch.name, names::ports(&ids));
                faults.push(format!("{name} has no rate on {ports}, so no queue forms there"));
            }
        }
        for (switch, port, window) in self.ports.iter().filter(|it| is_software(it.0)) {
            let used = window.utilization(port.rate_bps.map(Rate));
            if used > UNSHAPED && window.count(|it| it.sent_packets) >= EVIDENCE {
                let (name, id) = (&switch.name, port.port);
                faults.push(format!("{name}:{id} sent {used:.1} times its rate"));
            }
        }
        check(
            "queue rates",
            faults,
            "every linked port has one, and keeps to it".into(),
            "give each port a `rate` and run `quench fabric reload`; on bmv2, see that `thrift` is\n\
             this switch's, and that nothing else sets its queues",
        )
    }

    fn ecn(&self) -> Check {
        let mut faults = Vec::new();
        for (host, activity) in self.hosts.iter().filter(|(host, _)| host.sender_needs_ecn) {
            let HostObservation { name, sender, .. } = host;
            for (used, count) in activity.connections.iter().filter(|(used, _)| *used != sender) {
                let why = match used.ends_with("reno") {
                    true => "as when the peer refuses ECN",
                    false => "as they are older than the policy, or chose that",
                };
                faults.push(format!(
                    "{name} runs {used} and not {sender} on {count} connections, {why}"
                ));
            }
        }
        for (switch, port, window) in &self.ports {
            let Some(threshold) = port.mark_packets else { continue };
            let depths = window.depths().into_iter();
            let over: u64 = depths.filter(|it| u64::from(it.0) > threshold).map(|it| it.1).sum();
            // A port that notifies may be meant for traffic without ECN.
            if over >= EVIDENCE && window.count(|it| it.marks + it.notifications) == 0 {
                let (name, id) = (&switch.name, port.port);
                faults.push(format!(
                    "{name}:{id} marked none of {over} packets above {threshold} pkt: they are not \
                     ECN-capable, or no rule marks their DSCP"
                ));
            }
        }
        let marks: u64 = self.ports.iter().map(|it| it.2.count(|port| port.marks)).sum();
        check(
            "ECN",
            faults,
            format!("{marks} packets were marked, and no connection or port is known to lack it"),
            "give both ends an agent and a DCTCP `sender`, and then connect again",
        )
    }

    /// It is not known to be well while a switch was not examined.
    fn of_interfaces(
        &self,
        name: &'static str,
        mut faults: Vec<String>,
        fault: impl Fn(&Interface) -> Option<String>,
        fix: &'static str,
    ) -> Check {
        for (switch, interfaces) in &self.software {
            for it in interfaces.iter().flatten() {
                let place = format!("{}:{} ({})", switch.name, it.port, it.name);
                faults.extend(fault(it).map(|fault| format!("{place} {fault}")));
            }
        }
        let unseen = self.software.iter().filter(|it| it.1.is_none()).map(|it| &it.0.name);
        match names::list(unseen) {
            unseen if faults.is_empty() && !unseen.is_empty() => Check {
                name,
                required: false,
                ok: false,
                detail: format!("the interfaces of {} were not examined", printable(&unseen, 400)),
                fix: Some("run this as root on the machine of each software switch"),
            },
            _ => check(name, faults, "none".into(), fix),
        }
    }

    fn qdiscs(&self) -> Check {
        self.of_interfaces(
            "second queues",
            Vec::new(),
            |it| {
                Some(format!("has a {} qdisc, which the P4 program cannot see", it.qdisc.as_ref()?))
            },
            "run `tc qdisc del dev IF root`, and give the port a `rate` in the fabric",
        )
    }

    fn offloads(&self) -> Check {
        let ports = self.software.iter().flat_map(|(switch, _)| &switch.ports);
        let attached: HashSet<_> = ports.map(|port| &port.peer).collect();
        let hosts = self.hosts.iter().filter(|(host, _)| attached.contains(&host.name));
        let faults = hosts.filter(|(_, it)| !it.offloads.is_empty()).map(|(host, it)| {
            format!("{} ({}) has {} on", host.name, it.interface, it.offloads.join(", "))
        });
        self.of_interfaces(
            "offloads",
            faults.collect(),
            |it| (!it.offloads.is_empty()).then(|| format!("has {} on", it.offloads.join(", "))),
            "a software switch passes on their bad checksums and loses their large frames; run\n\
             `ethtool -K IF tso off gso off gro off sg off tx off rx off`",
        )
    }

    fn notifications(&self) -> Check {
        let sent: u64 = self.ports.iter().map(|it| it.2.count(|port| port.notifications)).sum();
        let accepted: u64 = self.hosts.iter().map(|(_, activity)| activity.accepted).sum();
        let mut faults = Vec::new();
        if sent.saturating_sub(accepted) >= EVIDENCE.max(sent / 5) {
            faults.push(format!("switches sent {sent}, and agents accepted {accepted}"));
            let busy =
                self.ports.iter().filter(|it| it.2.count(|it| it.received_packets) > EVIDENCE);
            let busy: HashSet<_> = busy.map(|(_, port, _)| &port.peer).collect();
            for host in self.now.hosts.iter().filter(|host| busy.contains(&host.name)) {
                faults.extend(match (&host.activity, host.reacts) {
                    (None, _) => Some(format!("{} sends, and no agent answers there", host.name)),
                    (_, false) => Some(format!("{} sends, and has no `reaction`", host.name)),
                    _ => None,
                });
            }
            let refusing = self.hosts.iter().filter(|(_, activity)| activity.refused > 0);
            faults
                .extend(refusing.map(|(host, it)| format!("{} refused {}", host.name, it.refused)));
        }
        check(
            "notifications",
            faults,
            format!("switches sent {sent}, and agents accepted {accepted}"),
            "run an agent on each sender, with the --interface that has its `mac`; a port that leads\n\
             to another switch needs that `peer`, or `trusted: true`",
        )
    }
}
