//! Finds the faults of RoCE that a SONiC switch allows. It knows a packet only by its DSCP, and so
//! treats neither RoCE's data nor its congestion notification packets (CNPs) well by itself.

use std::collections::{BTreeSet, HashMap};

use quench_fabric::Fabric;
use quench_policy::Plan;
use quench_policy::plan::{Class, Findings, PortPlan, Subject};
use quench_units::Scheduling;

use super::is_sonic;
use crate::PlanFindings;

pub fn of(plan: &Plan, fabric: &Fabric) -> PlanFindings {
    let cnp_dscps: HashMap<_, _> =
        plan.nic_reactions().map(|it| (&it.profile, it.constants.cnp_dscp as u8)).collect();
    let needs_marks = plan.hosts.iter().all(|host| host.roce_sender.is_none());
    let (mut faults, mut notes) = (Findings::default(), Findings::default());
    for (at, (switch, own)) in
        fabric.switches.iter().zip(&plan.switches).enumerate().filter(|(_, it)| is_sonic(it.0))
    {
        for (port, own) in switch.ports.iter().zip(&own.ports) {
            let (mut cnps, place) = (BTreeSet::new(), (at, port.id));
            for class in own.classes.iter().filter(|class| class.queue.is_some()) {
                let (queue, cnp_dscp) = (class.queue_id(), cnp_dscps.get(&class.profile));
                cnps.extend(cnp_dscp);
                if class.is_lossless() && class.mechanisms.ecn.is_none() && needs_marks {
                    let cause = format!(
                        "this rule's lossless queue {queue} has no marking on {{}}, so only pauses \
                         slow its senders, and those spread to other flows"
                    );
                    faults.add(
                        place,
                        (
                            &class.rule,
                            cause,
                            "give the profile `ecn`".into(),
                            Subject::Marking(queue),
                        ),
                    );
                }
                // A port that is not in use often has no PFC, and that does no harm.
                let is_used = port.peer.is_some() || fabric.hosts.is_empty();
                if let Some(dscp) = class
                    .dscp
                    .iter()
                    .next()
                    .filter(|_| cnp_dscp.is_some() && !class.is_lossless() && is_used)
                {
                    let cause = format!(
                        "RoCE's DSCP {} is in the lossy queue {queue} on {{}}, so an incast drops its packets",
                        class.dscp
                    );
                    let fix = "give that DSCP a profile whose queue is `lossless`, or let the NICs use a DSCP that has one";
                    faults.add(place, (&class.rule, cause, fix.into(), Subject::Class { dscp }));
                }
            }
            for dscp in cnps {
                let is_data =
                    |class: &Class| class.is_lossless() || cnp_dscps.contains_key(&class.profile);
                let Some((class, wait, is_fault)) = cnp_wait(own, dscp, is_data) else { continue };
                let cause = format!("CNPs, which have DSCP {dscp}, {wait}");
                let fix = format!(
                    "give DSCP {dscp} a profile of its own, with `queue: {{id: 6, strict: true}}`"
                );
                let all = if is_fault { &mut faults } else { &mut notes };
                all.add(place, (&class.rule, cause, fix, Subject::Class { dscp }));
            }
        }
    }
    PlanFindings { faults: faults.finish(plan), notes: notes.finish(plan) }
}

/// Finds what CNPs wait for on a port, and whether that is a fault. It gives the class to blame.
fn cnp_wait(
    port: &PortPlan,
    dscp: u8,
    is_roce: impl Fn(&Class) -> bool,
) -> Option<(&Class, String, bool)> {
    let placed = || port.classes.iter().filter_map(|class| Some((class, class.queue?)));
    let Some((class, queue)) = placed().find(|(class, _)| class.dscp.contains(dscp)) else {
        let wait = "have no `queue` in the policy on {}, so they stay where the switch has them, which may be behind data";
        return Some((placed().find(|(class, _)| is_roce(class))?.0, wait.into(), false));
    };
    let mut data =
        placed().filter(|(class, _)| is_roce(class) || class.dscp.contains(0)).map(|it| it.1);
    let is_strict = queue.scheduling == Scheduling::Strict;
    let is_ahead = |it: &quench_policy::Queue| {
        it.scheduling == Scheduling::Strict && (!is_strict || it.id > queue.id)
    };
    if data.clone().any(|it| it.id == queue.id) {
        Some((
            class,
            format!("wait behind data in queue {} on {{}}, so senders slow down late", queue.id),
            true,
        ))
    } else if let Some(ahead) = data.find(is_ahead) {
        Some((
            class,
            format!(
                "wait behind the data of the strict queue {} on {{}}, so senders slow down late",
                ahead.id
            ),
            true,
        ))
    } else {
        (!is_strict).then(|| {
            (
                class,
                format!("take turns with data on {{}}, as their queue {} is not strict", queue.id),
                false,
            )
        })
    }
}
