//! Keeps the list of a switch's ports up to date, with their MTUs and carriers.

use std::convert::Infallible;
use std::sync::Arc;

use tokio::time::timeout;

use super::{reading_period, stagger};
use crate::desired::devices::{DEVICE_TIMEOUT, SwitchHandle};
use crate::drivers::PortsLocator;
use crate::state::LeaderState;

/// Lists the ports as often as the counters are read, for as long as the connection lasts. A switch
/// of an earlier release cannot list them, so a failure only leaves them unknown.
pub async fn run(
    state: Arc<LeaderState>,
    handle: Arc<SwitchHandle>,
    locate: PortsLocator,
) -> Infallible {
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
