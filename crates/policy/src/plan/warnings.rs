//! Finds what a plan allows, but its author probably did not mean.

use quench_congestion::qcn::Algorithm;
use quench_fabric::{ASSUMED_RTT, Fabric};
use quench_mechanisms::Settings;

use super::Plan;
use crate::Sender;

impl Plan {
    /// Gives the warnings that hold on every target. The `targets` crate adds each target's own.
    pub fn common_warnings(&self, fabric: &Fabric) -> Vec<String> {
        let ports = || self.switches.iter().flat_map(|switch| &switch.ports);
        let classes = || ports().flat_map(|port| &port.classes).map(|class| &class.mechanisms);
        let marks = classes().any(Settings::marks);
        let notifies = classes().any(|class| class.qcn.is_some());
        let offers_rate = classes().any(|class| class.rcp.is_some());
        let assumes_rtt = classes().any(|class| class.rcp.is_some_and(|it| it.rtt == ASSUMED_RTT));
        let senders = || self.hosts.iter().filter_map(|host| host.sender);
        let ecn_hosts = senders().filter(|sender| sender.needs_ecn()).count();
        let ecn_sender = match senders().find(|sender| sender.needs_ecn()) {
            Some(sender) if sender.gain().is_none() => sender.algorithm(),
            _ => "DCTCP",
        };
        let (dcqcn, qcn): (Vec<_>, Vec<_>) =
            self.reactions.iter().partition(|r| r.constants.algorithm == Algorithm::Dcqcn);
        // A depth does not count the packet that reads it, so it is at most one below the buffer.
        let is_unreachable = ports().any(|port| {
            let thresholds = |class: &Settings| {
                let on_real_queue = class.ecn.filter(|_| class.virtual_queue.is_none());
                [on_real_queue.map(|ecn| ecn.min), class.qcn.map(|qcn| qcn.qeq)]
            };
            let all = port.classes.iter().flat_map(|class| thresholds(&class.mechanisms));
            all.flatten().any(|threshold| threshold.0 + 1 >= port.buffer.0)
        });
        let warnings = [
            (
                is_unreachable,
                "a threshold is one packet below its buffer, which no queue can exceed".into(),
            ),
            (
                (notifies || assumes_rtt || !dcqcn.is_empty()) && fabric.rtt.is_none(),
                format!("no `rtt` is given, so defaults assume {ASSUMED_RTT}"),
            ),
            (
                ecn_hosts > 0 && !marks,
                format!("hosts run {ecn_sender} but no port marks: add `ecn` to a profile"),
            ),
            (
                ecn_hosts > 0 && ecn_hosts < self.hosts.len(),
                format!(
                    "only some hosts run {ecn_sender}, which works only between two hosts that \
                     both do"
                ),
            ),
            (
                !offers_rate && senders().any(|sender| sender == Sender::Rcp),
                "hosts run RCP but no port offers a rate: add `rcp` to a profile".into(),
            ),
            (
                !dcqcn.is_empty() && !marks,
                "hosts run DCQCN but no port marks: add `ecn` to its profile".into(),
            ),
            (
                !dcqcn.is_empty()
                    && self.hosts.iter().any(|host| !dcqcn.iter().any(|r| r.is_for(&host.name))),
                "only some hosts run DCQCN, which works only between two hosts that both do".into(),
            ),
            (!qcn.is_empty() && !notifies, "a profile has `reaction` but no port has `qcn`".into()),
        ];
        warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)).collect()
    }
}
