//! A run's figures of PFC and of shared buffers.

use quench_fabric::Fabric;
use quench_messages::deadlock::{self, Deadlock};
use quench_messages::window::PortWindow;
use quench_units::Time;
use serde::{Deserialize, Serialize};

use crate::{PortFigures, Snapshot};

/// The figures of a lossless priority of one port, or of all of them, over a span of time.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct PfcFigures {
    /// The pauses that the port began, without refreshes, and for how long they held its peer back.
    pub pauses_sent: u64,
    pub pausing_s: f64,
    /// That time as a part of the span. For a port, it is that of its most paused priority.
    pub pausing_share: f64,
    /// The same three for the pauses that the peer began.
    pub pauses_received: u64,
    pub paused_s: f64,
    pub paused_share: f64,
    pub watchdog_events: u64,
    /// The most headroom that one priority has taken since the start of the run.
    pub headroom_peak_bytes: u64,
    /// Whether the port's own queue is lossless at the end of the span.
    #[serde(skip)]
    pub is_lossless: bool,
}

/// The memory of one switch.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct BufferFigures {
    pub switch: String,
    /// The size of the shared buffer, if the switch has one.
    pub size_bytes: Option<u64>,
    /// The memory in use at the end of the span, and the most since the start of the run.
    pub used_bytes: u64,
    pub peak_bytes: u64,
    /// The pauses that the switch began in the span.
    pub pauses: u64,
}

impl PfcFigures {
    pub(crate) fn of(window: &PortWindow<'_>) -> Option<Self> {
        Some(Self {
            is_lossless: window.pfc()?.is_lossless,
            pauses_sent: window.pfc_count(|it| it.pauses_sent)?,
            pausing_s: Time(window.pfc_count(|it| it.pausing_ns)?).as_secs_f64(),
            pausing_share: window.pfc_share(|it| it.pausing_ns)?,
            pauses_received: window.pfc_count(|it| it.pauses_received)?,
            paused_s: Time(window.pfc_count(|it| it.paused_ns)?).as_secs_f64(),
            paused_share: window.pfc_share(|it| it.paused_ns)?,
            watchdog_events: window.pfc_count(|it| it.watchdog_events)?,
            headroom_peak_bytes: window.pfc()?.headroom_peak_bytes,
        })
    }
}

impl Snapshot {
    pub(crate) fn deadlocks(&self, fabric: &Fabric) -> Vec<Deadlock> {
        let counters = self.switches.iter().flat_map(|switch| &switch.ports);
        let is_blocked =
            counters.clone().any(|port| port.pfc.as_ref().is_some_and(|it| it.is_pausing));
        let ports = fabric.ports().zip(counters).filter(|_| is_blocked);
        deadlock::find(ports.map(|((switch, port), counters)| {
            (&*switch.name, port.peer.as_ref().map(ToString::to_string), counters)
        }))
    }
}

/// Warns of lossless queues that dropped, and of those on which the watchdog acted.
pub(crate) fn warnings(ports: &[PortFigures]) -> impl Iterator<Item = String> {
    let queues = ports.iter().flat_map(|port| match &port.queues[..] {
        [] => std::slice::from_ref(port),
        queues => queues,
    });
    let lossless = queues.filter_map(|queue| Some((queue, queue.pfc.as_deref()?)));
    let describe = move |count: fn(&PortFigures, &PfcFigures) -> u64| {
        let mut found = lossless.clone().filter(|(queue, pfc)| count(queue, pfc) != 0).peekable();
        let first = found.peek()?.0.name();
        Some((found.map(|(queue, pfc)| count(queue, pfc)).sum::<u64>(), first))
    };
    let events = describe(|_, pfc| pfc.watchdog_events).map(|(count, first)| {
        format!("the PFC watchdog found a queue paused for too long {count} times (the first is {first})")
    });
    let drops =
        describe(|queue, pfc| queue.drops * u64::from(pfc.is_lossless)).map(|(count, first)| {
            format!(
                "{count} packets of a lossless priority were dropped (the first queue is {first})"
            )
        });
    events.into_iter().chain(drops)
}
