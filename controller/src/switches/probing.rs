//! Probes the links of one switch, and records what that shows in the link table.
//!
//! This runs beside the switch's passes and counter readings, so that a long pass delays no verdict.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use quench_fabric::{LinkId, LinkState, PROBE_PERIOD, Peer, Port, PortMonitor, Switch};
use quench_units::Time;
use tokio::time::{Instant, sleep};

use super::stagger;
use crate::desired::Assignment;
use crate::desired::devices::SwitchHandle;
use crate::drivers::Prober;
use crate::state::LeaderState;

/// How soon a switch that cannot probe is tried again.
const RETRY_PERIOD: Duration = Duration::from_secs(10);

/// One of the switch's ports that leads to another switch.
struct End {
    port: u16,
    link: LinkId,
    monitor: PortMonitor,
}

/// Probes for as long as the connection of `prober` lasts.
pub async fn run(
    state: Arc<LeaderState>,
    handle: Arc<SwitchHandle>,
    prober: Option<Box<dyn Prober>>,
) -> Infallible {
    let Some(mut prober) = prober else { return std::future::pending().await };
    // The first pass gives the switch its program.
    let mut device = handle.device.0.subscribe();
    drop(device.wait_for(|device| device.connected && !device.backup).await);
    let name = device.borrow().name.clone();
    loop {
        let desired = state.desired();
        let assignment = desired.assignment(&name);
        let assignment = assignment.filter(|it| it.switch().trunks().next().is_some());
        let probe = async {
            let Some(assignment) = assignment else { return std::future::pending().await };
            // The switch's task notices a broken connection itself, and reports it.
            let is_broken = watch_links(&state, &assignment, &mut *prober).await.is_err();
            sleep(if is_broken { PROBE_PERIOD.into() } else { RETRY_PERIOD }).await;
        };
        tokio::select! {
            () = state.fabric_replaced(desired.layout()) => {}
            () = probe => {}
        }
    }
}

fn ends(assignment: &Assignment, min_period: Time, now: Time) -> Vec<End> {
    let (layout, switch) = (assignment.layout(), assignment.switch());
    let period = layout.probe_period.max(min_period);
    let first = now + stagger(assignment, period.into()).into();
    let end = |port: &Port| {
        let Some(Peer::Switch { name, port: far }) = &port.peer else { return None };
        let far_switch: &Switch = &layout.fabric.switches[layout.switch_index[name]];
        let far = far_switch.ports.iter().find(|port| port.id == *far)?;
        let timing = layout.fabric.probe_timing([port, far], period);
        let monitor = PortMonitor::new(timing, first);
        Some(End { port: port.id, link: switch.link(port)?, monitor })
    };
    switch.ports.iter().filter_map(end).collect()
}

/// Reads each port when it is due, and sends its probes. It returns only if the switch cannot probe,
/// or if a call fails.
async fn watch_links(
    state: &LeaderState,
    assignment: &Assignment,
    prober: &mut dyn Prober,
) -> Result<()> {
    let (switch, links) = (assignment.switch(), &assignment.layout().links);
    let unanswered_since = &assignment.layout().switches[assignment.index].unanswered_since;
    let ability = prober.check().await?;
    unanswered_since.send_replace(None);
    links.send_if_modified(|links| links.set_ability(&switch.name, ability));
    if ability.is_err() {
        return Ok(());
    }
    let mut ends = ends(assignment, prober.min_period(), state.now());
    while let Some(next) = ends.iter().map(|end| end.monitor.due()).min() {
        sleep((next - state.now()).into()).await;
        // Ports that are nearly due share the call, so that their times do not drift apart.
        let horizon = state.now() + Time(PROBE_PERIOD.0 / 10);
        let due = Vec::from_iter(ends.iter_mut().filter(|end| end.monitor.due() <= horizon));
        unanswered_since.send_replace(Some(Instant::now()));
        let readings = prober.read(&Vec::from_iter(due.iter().map(|end| end.port))).await?;
        unanswered_since.send_replace(None);
        let (now, mut probes) = (state.now(), Vec::new());
        links.send_if_modified(|links| {
            let mut has_changed = false;
            for (End { port, link, monitor }, counts) in due.into_iter().zip(readings) {
                let is_up = links.health(link).state() == LinkState::Up;
                let (evidence, wanted) = monitor.on_reading(counts, is_up, now);
                has_changed |= evidence.is_some_and(|evidence| links.record(link, evidence, now));
                // A program without probes would flood them to its hosts.
                if links.is_watched(link) {
                    probes.extend(wanted.iter().map(|&probe| (*port, probe)));
                }
            }
            has_changed
        });
        prober.send(&probes).await?;
    }
    Ok(())
}
