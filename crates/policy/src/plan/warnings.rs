//! Finds what a plan allows, but its author probably did not mean.

use std::collections::BTreeSet;

use quench_congestion::reaction::RunsIn;
use quench_congestion::telemetry::Telemetry;
use quench_fabric::{ASSUMED_RTT, Fabric, Pipeline};
use quench_mechanisms::Settings;

use super::Plan;

type IsStamped = fn(&Settings) -> bool;

/// Gives the test of whether a class stamps `telemetry`, and the warning's end if no class does.
/// The result is `None` for a header that is stamped without a key in the policy.
fn stamping(telemetry: Telemetry) -> Option<(IsStamped, &'static str)> {
    match telemetry {
        Telemetry::Rcp => {
            Some((|class| class.rcp.is_some(), "no port offers a rate: add `rcp` to a profile"))
        }
        Telemetry::Hpcc => None,
    }
}

impl Plan {
    /// Gives the warnings that hold on every target. The `targets` crate adds each target's own.
    pub fn common_warnings(&self, fabric: &Fabric) -> Vec<String> {
        let ports = || self.switches.iter().flat_map(|switch| &switch.ports);
        let classes = || ports().flat_map(|port| &port.classes).map(|class| &*class.mechanisms);
        // A user's own program may have a marker of its own.
        let marks = classes().any(Settings::marks)
            || fabric
                .switches
                .iter()
                .any(|it| it.pipeline == Pipeline::External && !it.target.is_fixed_function);
        let notifies = classes().any(|class| class.qcn.is_some());
        let assumes_rtt = classes().any(|class| class.rcp.is_some_and(|it| it.rtt == ASSUMED_RTT));
        let senders = || self.hosts.iter().filter_map(|host| host.sender);
        let ecn_hosts = senders().filter(|sender| sender.needs_ecn()).count();
        let ecn_sender = senders().find(|it| it.needs_ecn()).map_or("", |it| it.spec().title);
        let mut senders_with_telemetry =
            Vec::from_iter(senders().filter(|it| it.telemetry().is_some()));
        senders_with_telemetry.dedup();
        let unstamped = senders_with_telemetry.iter().find_map(|sender| {
            let (is_stamped, missing) = stamping(sender.telemetry()?)?;
            let title = sender.spec().title;
            (!classes().any(is_stamped)).then(|| format!("hosts run {title} but {missing}"))
        });
        let (to_marks, to_switches): (Vec<_>, Vec<_>) =
            self.reactions.iter().partition(|it| it.constants.algorithm.reacts_to_marks());
        let ecn_reaction = to_marks.first().map_or("", |it| it.constants.algorithm.spec().title);
        let derives_from_rtt =
            to_marks.iter().any(|it| it.constants.algorithm.runs_in() != RunsIn::Nic);
        // A depth does not count the packet that reads it, so it is at most one below the buffer.
        let programmable = fabric.switches.iter().zip(&self.switches);
        let programmable = programmable.filter(|(switch, _)| !switch.target.is_fixed_function);
        let is_unreachable = programmable.flat_map(|(_, plan)| &plan.ports).any(|port| {
            let thresholds = |class: &Settings| {
                let on_real_queue = class.ecn.filter(|_| class.virtual_queue.is_none());
                [on_real_queue.map(|ecn| ecn.min), class.qcn.map(|qcn| qcn.qeq)]
            };
            let all = port.classes.iter().flat_map(|class| thresholds(&class.mechanisms));
            all.flatten().any(|threshold| threshold.0 + 1 >= port.buffer.0)
        });
        let only_some = |title| {
            format!("only some hosts run {title}, which works only between two hosts that both do")
        };
        let warnings = [
            (
                is_unreachable,
                "a threshold is one packet below its buffer, which no queue can exceed".into(),
            ),
            (
                (notifies || assumes_rtt || derives_from_rtt) && fabric.rtt.is_none(),
                format!("no `rtt` is given, so defaults assume {ASSUMED_RTT}"),
            ),
            (
                ecn_hosts > 0 && !marks,
                format!("hosts run {ecn_sender} but no port marks: add `ecn` to a profile"),
            ),
            (ecn_hosts > 0 && ecn_hosts < self.hosts.len(), only_some(ecn_sender)),
            (unstamped.is_some(), unstamped.unwrap_or_default()),
            (
                !to_marks.is_empty() && !marks,
                format!("hosts run {ecn_reaction} but no port marks: add `ecn` to its profile"),
            ),
            (
                !to_marks.is_empty()
                    && self.hosts.iter().any(|host| !to_marks.iter().any(|r| r.is_for(&host.name))),
                only_some(ecn_reaction),
            ),
            (
                !to_switches.is_empty() && !notifies,
                "a profile has `reaction` but no port has `qcn`".into(),
            ),
        ];
        let roundings = BTreeSet::from_iter(self.switches.iter().flat_map(|it| &it.roundings));
        let found =
            warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning));
        found.chain(roundings.into_iter().cloned()).chain(self.nic_warnings()).collect()
    }

    /// Names what the plan expects of real hosts' NICs, which no agent sets.
    pub fn nic_note(&self) -> Option<String> {
        let senders = self.hosts.iter().filter_map(|host| Some(host.roce_sender?.algorithm()));
        let all = Vec::from_iter(BTreeSet::from_iter(senders));
        (!all.is_empty()).then(|| {
            format!(
                "the agent leaves `{}` to each host's RDMA NIC, and does not configure that NIC",
                all.join("` and `")
            )
        })
    }
}
