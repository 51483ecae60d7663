//! Keeps the list of a switch's ports up to date, with their MTUs and carriers.

use std::convert::Infallible;
use std::sync::Arc;

use quench_api::v1::AttachedPort;
use tokio::time::timeout;

use super::{reading_period, stagger};
use crate::desired::Assignment;
use crate::desired::devices::{DEVICE_TIMEOUT, SwitchHandle};
use crate::drivers::PortsLocator;
use crate::state::LeaderState;

/// Lists the ports as often as the counters are read, for as long as the connection lasts. A switch
/// of an earlier release cannot list them, so a failure only leaves them unknown.
pub async fn run(
    state: Arc<LeaderState>,
    handle: Arc<SwitchHandle>,
    locate: Option<PortsLocator>,
) -> Infallible {
    let Some(locate) = locate else { return std::future::pending().await };
    let (name, mut is_first) = (handle.device.0.borrow().name.clone(), true);
    while let Some(assignment) = state.desired().assignment(&name) {
        let list =
            async { timeout(DEVICE_TIMEOUT, locate(assignment.switch())?.list()).await.ok()?.ok() };
        handle.ports.send_replace(list.await);
        let period = reading_period(assignment.layout());
        let pause =
            if std::mem::take(&mut is_first) { stagger(&assignment, period) } else { period };
        let _ = timeout(pause, handle.list_now.notified()).await;
    }
    std::future::pending().await
}

/// Judges the links of a switch that takes no probes by the carriers of its `ports`.
pub fn record_carriers(state: &LeaderState, assignment: &Assignment, ports: &[AttachedPort]) {
    let (switch, now) = (assignment.switch(), state.now());
    assignment.layout().links.send_if_modified(|links| {
        let changes = switch.trunks().filter_map(|port| {
            let is_up = ports.iter().find(|it| it.id == u32::from(port.id))?.up;
            Some(links.record_carrier(&switch.link(port)?, &switch.name, is_up, now))
        });
        changes.filter(|has_changed| *has_changed).count() != 0
    });
}
