//! Finds the settings under which a lossless queue can drop, or a shared buffer defeats a threshold.

use std::collections::{BTreeMap, HashMap};

use quench_fabric::{Fabric, Peer, Port, Switch, needed_headroom};
use quench_units::{Bytes, Time};
use quench_yaml::{Problem, SourceLocation, names};

use super::buffers::rounded_up;
use super::incast::pause_before_marks;
use super::{Plan, PortPlan, SwitchPlan};

/// A rule's location, the cause with `{}` in place of its ports, and the fix.
pub(super) type Finding<'a> = (&'a SourceLocation, String, String);

impl Plan {
    /// Gives each finding once, for all the ports that it holds on.
    pub fn buffer_findings(&self, fabric: &Fabric) -> Vec<Problem> {
        let plans: HashMap<_, _> = self.switches.iter().map(|plan| (&*plan.name, plan)).collect();
        let delay = fabric.assumed_delay();
        let mut found = BTreeMap::<Finding<'_>, Vec<String>>::new();
        for (switch, plan) in fabric.switches.iter().zip(&self.switches) {
            if plan.buffers.is_none() {
                continue;
            }
            for (port, own) in switch.ports.iter().zip(&plan.ports) {
                let findings = [
                    too_little_headroom(fabric.packet_size, delay, switch, port, plan),
                    deaf_peer(plan, port, &plans),
                    threshold_past_limit(own)
                        .or_else(|| pause_before_marks(fabric, switch, plan, own)),
                ];
                for finding in findings.into_iter().flatten() {
                    found.entry(finding).or_default().push(format!("{}:{}", switch.name, port.id));
                }
            }
        }
        let problem = |((rule, cause, fix), ports): (Finding<'_>, Vec<String>)| {
            rule.problem(cause.replacen("{}", &names::list(&ports), 1), fix)
        };
        found.into_iter().map(problem).collect()
    }
}

fn too_little_headroom<'a>(
    packet_size: Bytes,
    assumed_delay: Time,
    switch: &Switch,
    port: &Port,
    plan: &'a SwitchPlan,
) -> Option<Finding<'a>> {
    let (given, class) = (port.headroom?, plan.lossless_classes().next()?);
    let needed = needed_headroom(
        port.rate?,
        port.delay.unwrap_or(assumed_delay),
        packet_size,
        switch.cell(),
    );
    (given < needed).then(|| {
        let cause = format!(
            "this rule's lossless queue can drop, as the `headroom` of {{}} is {given}, and more \
             can arrive after a pause"
        );
        (&class.rule, cause, format!("raise it to {}, or leave it out", rounded_up(needed)))
    })
}

/// Finds a lossless class whose traffic the switch beyond `port` would go on sending in a pause.
fn deaf_peer<'a>(
    plan: &'a SwitchPlan,
    port: &Port,
    plans: &HashMap<&str, &SwitchPlan>,
) -> Option<Finding<'a>> {
    let Some(Peer::Switch { name, port: far }) = &port.peer else { return None };
    let far = plans[&**name].ports.iter().find(|it| it.id == *far)?;
    if let Some(class) = plan.lossless_classes().next().filter(|_| far.rate != port.rate) {
        let cause = "this rule's lossless queue can drop, as the peer of {} has another `rate`, and a \
                     pause is timed by the link's";
        return Some((&class.rule, cause.into(), "give both ends of the link one `rate`".into()));
    }
    let class = plan.lossless_classes().find(|class| {
        let obeyed = far.classes_in(class.queue_id()).filter(|it| it.is_lossless());
        class.dscp.0 & !obeyed.fold(0, |all, it| all | it.dscp.0) != 0
    })?;
    let cause = format!(
        "this rule's lossless queue can drop, as the peer of {{}} does not have DSCP {} in a \
         lossless queue {}, and so ignores its pauses",
        class.dscp,
        class.queue_id()
    );
    Some((&class.rule, cause, "apply the profile to both ends of the link".into()))
}

fn threshold_past_limit(port: &PortPlan) -> Option<Finding<'_>> {
    let class = port.classes.iter().find(|class| {
        let mut ranges = class.mechanisms.queue_ranges();
        class.mechanisms.virtual_queue.is_none()
            && ranges.any(|it| *it.start() >= port.capacity(class))
    })?;
    let limit = port.capacity(class);
    let (cause, fix) = match class.is_lossless() {
        true => (
            format!(
                "PFC acts before this rule's threshold, as it holds the queue of {{}} at about {limit}"
            ),
            "lower the threshold, or let the ports hold more before they pause",
        ),
        false => (
            format!(
                "this rule's threshold is never reached, as the shared buffer lets a queue of {{}} hold \
                 at most {limit}"
            ),
            "lower it, or raise the buffer's `size` or `alpha`",
        ),
    };
    Some((&class.rule, cause, fix.into()))
}
