//! Shows the links and the drains in `quench status`.

use quench_api::v1::{ActiveDrain, Link, LinkStatus, UnwatchedSwitches};
use quench_units::Time;
use quench_yaml::{names, printable};

use crate::output;

fn link_row(link: &Link) -> [String; 5] {
    let state = match &*link.state {
        "recovering" => format!("recovering for {}", Time::from_millis(link.hold_ms.into())),
        state => state.into(),
    };
    let traffic = match (link.in_use, link.drained) {
        (true, true) => "drained, but still in use",
        (false, true) => "drained",
        (true, false) if link.has_failed() => "still in use",
        (true, false) => "in use",
        (false, false) => "routed round",
    };
    let end = |at: usize| printable(&link.ends[at], 200);
    [end(0), end(1), state, link.since.clone(), traffic.into()]
}

fn drain_row(drain: &ActiveDrain) -> [String; 4] {
    [&drain.target, &drain.time, &drain.author, &drain.message].map(|text| printable(text, 200))
}

/// Gives the warnings about the links that are down or not watched.
pub fn warnings(status: &LinkStatus) -> impl Iterator<Item = String> {
    let down = status.exceptions.iter().filter(|link| link.state == "down" && !link.drained);
    let of_hosts = status.hosts_down.iter().map(|link| link.port.clone());
    let down = Vec::from_iter(down.map(|link| link.ends[0].clone()).chain(of_hosts));
    let down = match &down[..] {
        [] => None,
        [one] => Some(format!("the link at {one} is down")),
        _ => Some(format!("the links at {} are down", names::list(&down))),
    };
    let unwatched = status.unwatched.iter().map(|UnwatchedSwitches { switches, reason, fix }| {
        format!("the links of {} are not watched, as {reason}; {fix}", names::list(switches))
    });
    down.into_iter().chain(unwatched)
}

/// Gives the paragraphs about the ports that carry nothing, the links and the drains.
pub fn paragraphs(status: &LinkStatus) -> Vec<String> {
    let faults = status.port_faults.iter().map(|fault| printable(&fault.to_string(), 600));
    let mut parts = Vec::from_iter(faults.reduce(|above, line| above + "\n" + &line));
    if status.total != 0 {
        parts.push(format!("Links between switches: {} of {} up.", status.up(), status.total));
    }
    // A warning names the switches whose links are not watched.
    let listed = status.exceptions.iter().filter(|link| link.state != "unwatched" || link.drained);
    let rows = Vec::from_iter(listed.map(link_row));
    if !rows.is_empty() {
        parts.push(output::table(["link", "peer", "state", "since", "traffic"], 5, rows));
    }
    if !status.drains.is_empty() {
        let header = ["drained", "since", "author", "message"];
        parts.push(output::table(header, header.len(), status.drains.iter().map(drain_row)));
    }
    parts
}
