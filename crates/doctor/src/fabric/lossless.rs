//! Checks the lossless queues: none may drop, stay paused or be in a deadlock.

use super::Examination;
use super::finding::{Finding, Severity, check};
use crate::Check;

impl Examination<'_> {
    /// The result is `None` for a fabric that has no lossless queue.
    pub(super) fn lossless(&self) -> Option<Check> {
        let ports = Vec::from_iter(self.ports.iter().filter(|port| port.window.pfc().is_some()));
        let deadlocks = self.now.deadlocks().into_iter();
        let mut findings = Vec::from_iter(deadlocks.map(|it| Finding::fault(it.cause(), it.fix())));
        for port in &ports {
            let whole = port.window.queues().next().is_none().then_some(port.window);
            let queues = port.window.queues().map(|(_, queue)| queue).chain(whole);
            let lossless = queues.filter(|queue| queue.pfc().is_some_and(|it| it.is_lossless));
            let drops: u64 = lossless.map(|queue| queue.count(|it| it.drops)).sum();
            if drops != 0 {
                findings.push(Finding::fault(
                    format!("{} dropped {drops} packets of a lossless priority", port.name()),
                    "turn PFC on in the hosts that send through it, and see whether `quench policy check` finds too little headroom",
                ));
            }
            if port.window.pfc_share(|it| it.paused_ns).is_some_and(|share| share > 0.99) {
                findings.push(Finding::new(
                    Severity::Warning,
                    format!("{} is paused all the time by {}", port.name(), port.facts.peer),
                    "follow the pauses to the port that does not drain, with `quench top`",
                ));
            }
        }
        (!ports.is_empty())
            .then(|| check("lossless", findings, "no lossless queue drops or stays paused"))
    }
}
