//! Presents the link table, in the API's messages and as a metric.

use std::time::Duration;

use jiff::Timestamp;
use quench_api::v1::{ActiveDrain, HostLink, Link, LinkStatus, UnwatchedSwitches};
use quench_fabric::{LinkId, LinkSet, LinkState, Port, Switch};
use quench_service::metrics::{Name, Page};

use super::ports;
use crate::desired::devices::format_time;
use crate::desired::layout::Layout;
use crate::desired::links::{LinkTable, Unwatched};
use crate::state::LeaderState;
use crate::store::links::Drain;

const LINK_UP: Name = ("quench_link_up", "1 if the port's link works, and 0 if it has failed.");

/// Gives the reason, and the fix.
fn explain(why: Unwatched) -> Option<(&'static str, &'static str)> {
    Some(match why {
        Unwatched::CarrierOnly => return None,
        Unwatched::NoCpuPort => (
            "a switch without a CPU port takes no probes",
            "start a software switch with `--cpu-port 510` after `--`, or with another number that none of its ports has",
        ),
        Unwatched::ExternalPipeline => (
            "Quench sends no probes through your own program",
            "have that program's controller watch them, or remove `pipeline: external`",
        ),
        Unwatched::Target => (
            "the program for this kind of switch has no probes",
            "watch its ports by other means, and use `quench fabric drain` on a link that fails",
        ),
        Unwatched::OtherProgram => (
            "the program of another release is still running",
            "apply a policy, so that the controller pushes its own program",
        ),
    })
}

/// Gives a link's state. A link is not known to be up while neither of its switches is read.
fn known_state(layout: &Layout, table: &LinkTable, link: &LinkId) -> LinkState {
    let is_read = |name| layout.switches[layout.switch_index[name]].device.is_reachable();
    match table.health(link).state() {
        LinkState::Up if !link.ends().iter().any(|end| is_read(&end.switch)) => LinkState::Unknown,
        state => state,
    }
}

fn unwatched(layout: &Layout, table: &LinkTable) -> Vec<UnwatchedSwitches> {
    let mut groups: Vec<UnwatchedSwitches> = Vec::new();
    for switch in layout.fabric.switches.iter().filter(|it| it.trunks().next().is_some()) {
        let Some((reason, fix)) = table.unwatched(&switch.name).and_then(explain) else { continue };
        let name = switch.name.clone();
        match groups.iter_mut().find(|group| group.reason == reason) {
            Some(group) => group.switches.push(name),
            None => groups.push(UnwatchedSwitches {
                switches: vec![name],
                reason: reason.into(),
                fix: fix.into(),
            }),
        }
    }
    groups
}

pub fn status(state: &LeaderState, layout: &Layout) -> LinkStatus {
    let (routes, fabric) = (layout.routes(), &layout.fabric);
    let all = LinkSet::from_iter(fabric.switches.iter().flat_map(Switch::links));
    let table = layout.links.borrow();
    let drained = table.drained(fabric);
    let exception = |link: &LinkId| {
        let (health, known) = (table.health(link), known_state(layout, &table, link));
        let (is_drained, in_use) = (drained.contains(link), !routes.change.avoided.contains(link));
        let name = match known {
            LinkState::Up if in_use && !is_drained => return None,
            LinkState::Up => "up",
            LinkState::Down => "down",
            LinkState::Recovering => "recovering",
            LinkState::Unknown if table.is_watched(link) => "unknown",
            LinkState::Unknown => "unwatched",
        };
        let since = Timestamp::now() - Duration::from(state.now() - health.since());
        Some(Link {
            ends: link.ends().iter().map(ToString::to_string).collect(),
            state: name.into(),
            since: if known == LinkState::Unknown { String::new() } else { format_time(since) },
            hold_ms: Duration::from(health.hold()).as_millis() as u32,
            drained: is_drained,
            in_use,
        })
    };
    let drain = |Drain { target, time, user, author, message }: Drain| ActiveDrain {
        target: target.to_string(),
        time: format_time(time),
        author,
        message,
        user,
    };
    let is_isolated = |switch: &&Switch| {
        switch.trunks().nth(1).is_some()
            && switch.links().all(|link| table.health(&link).state() == LinkState::Down)
    };
    let without_carrier = |(switch, port, is_up): (&Switch, &Port, bool)| {
        let host = port.host().filter(|_| !is_up)?.into();
        Some(HostLink { port: switch.port_id(port).to_string(), host })
    };
    LinkStatus {
        hosts_down: ports::host_carriers(layout).into_iter().filter_map(without_carrier).collect(),
        port_faults: ports::faults(layout),
        total: all.len() as u32,
        exceptions: all.iter().filter_map(exception).collect(),
        drains: table.drains.iter().cloned().map(drain).collect(),
        unwatched: unwatched(layout, &table),
        isolated: fabric.switches.iter().filter(is_isolated).map(|it| it.name.clone()).collect(),
    }
}

/// Adds `quench_link_up` for each port whose link's state is known.
pub fn gauges(page: &mut Page, layout: &Layout) {
    let table = layout.links.borrow();
    let trunks = layout.fabric.ports().filter_map(|(switch, port)| {
        match known_state(layout, &table, &switch.link(port)?) {
            LinkState::Unknown => None,
            state => Some((switch, port, !state.is_failed())),
        }
    });
    for (switch, port, is_up) in trunks.chain(ports::host_carriers(layout)) {
        let labels = [("switch", &*switch.name), ("port", &port.id.to_string())];
        page.gauge(LINK_UP, &labels, is_up.into());
    }
}
