//! Checks that the links work, and that each switch still forwards.

use std::collections::HashMap;

use quench_api::v1::{
    HostLink, Link, LinkStatus, Observation, SwitchObservation, UnwatchedSwitches,
};
use quench_yaml::names;

use super::finding::{Finding, Severity, check};
use crate::Check;

/// A switch has stopped if it counted none of at least this many frames that reached its interfaces.
const MIN_IGNORED_FRAMES: u64 = 3;

fn link_finding(link: &Link) -> Option<Finding> {
    let name = format!("the link between {}", link.ends.join(" and "));
    let mend = "check its cable and both interfaces; it returns to use by itself";
    let (severity, text, fix) = match (&*link.state, link.drained, link.in_use) {
        ("down", _, true) => (Severity::Fault, "is down, and some hosts have no other path", mend),
        ("down", false, false) => (Severity::Fault, "is down, and traffic goes round it", mend),
        ("recovering", false, _) => (
            Severity::Warning,
            "works again, and is held down in case it flaps",
            "wait up to 30 s, and drain it if it keeps failing",
        ),
        (_, true, true) => (
            Severity::Warning,
            "is drained, but still in use",
            "mend the other paths, or see what the warnings of `quench status` name",
        ),
        ("unknown", false, _) => (
            Severity::Unknown,
            "has not been probed",
            "see that the controller reaches its switches, and run this again",
        ),
        _ => return None,
    };
    Some(Finding::new(severity, format!("{name} {text}"), fix))
}

/// Checks the links, and the ports at their ends.
pub fn links(status: &LinkStatus) -> Check {
    let unwatched = status.unwatched.iter().map(|UnwatchedSwitches { switches, reason, fix }| {
        let text = format!("the links of {} are not watched, as {reason}", names::list(switches));
        Finding::new(Severity::Warning, text, fix)
    });
    let ports = status.port_faults.iter().filter(|fault| !fault.has_no_ports);
    let ports = ports.map(|it| Finding::fault(format!("{}: {}", it.switch, it.problem), &it.fix));
    let hosts = status.hosts_down.iter().map(|HostLink { port, host }| {
        let fix = "check its cable, and that the host and both interfaces are up";
        Finding::fault(format!("the link between {port} and {host} has no carrier"), fix)
    });
    let trunks = status.exceptions.iter().filter_map(link_finding);
    let findings = ports.chain(trunks).chain(hosts).chain(unwatched).collect();
    let mut all_clear = match status.total {
        0 => "no port is known to be missing or down".into(),
        total => format!("{} of {total} between switches are up", status.up()),
    };
    if !status.drains.is_empty() {
        let targets = names::list(status.drains.iter().map(|drain| &drain.target));
        all_clear += &format!("; drained: {targets}");
    }
    check("links", findings, all_clear)
}

/// Gives the frames that a switch has taken in. It is `None` if the switch did not answer, or runs
/// a user's program that seems not to count them.
fn received(switch: &SwitchObservation) -> Option<u64> {
    let ports = &switch.counters.as_ref()?.ports;
    let frames: u64 = ports.iter().map(|port| port.received_packets).sum();
    let has_forwarded = ports.iter().any(|it| it.sent_packets != 0 || !it.queue_depths.is_empty());
    (frames != 0 || !(has_forwarded || switch.lacks_queue_depths)).then_some(frames)
}

/// Finds the switches that answer the controller, but take in no frame. `arrived` has, for each
/// switch that could be inspected, the frames that reached its interfaces between the observations.
pub fn forwarding(
    [earlier, now]: [&Observation; 2],
    arrived: &HashMap<&str, u64>,
    status: &LinkStatus,
) -> Check {
    let before: HashMap<_, _> =
        earlier.switches.iter().map(|it| (&it.name, received(it))).collect();
    let finding = |switch: &SwitchObservation| {
        let name = &switch.name;
        if received(switch)? != (*before.get(name)?)? {
            return None;
        }
        let sign = match arrived.get(&**name) {
            Some(&frames @ MIN_IGNORED_FRAMES..) => {
                format!("it took in none of the {frames} frames that reached its interfaces")
            }
            None if status.isolated.contains(name) => {
                "it takes in no frame, and all of its links are down".into()
            }
            Some(_) | None => return None,
        };
        Some(Finding::fault(
            format!("{name} has stopped forwarding: {sign}"),
            "restart the switch, and never set one of bmv2's own interfaces down, as that stops all of its ports",
        ))
    };
    let findings = now.switches.iter().filter_map(finding).collect();
    check("forwarding", findings, "no switch ignores the frames that reach it")
}
