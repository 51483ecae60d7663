//! Finds the settings under which a lossless queue can drop, or a shared buffer defeats a threshold.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use quench_fabric::{Fabric, Peer, Port, Switch};
use quench_units::{Packets, Time};

use super::buffers::{SAME_QUEUE, rounded_up, second_priority};
use super::finding::{Draft, Finding, Findings, Subject};
use super::incast::{pause_before_first_mark, pause_before_marks};
use super::{Class, Plan, PortPlan, SwitchPlan};

impl Plan {
    /// Gives each finding once, for all the ports that it holds on.
    pub fn buffer_findings(&self, fabric: &Fabric) -> Vec<Finding> {
        let plans: HashMap<_, _> = self.switches.iter().map(|plan| (&*plan.name, plan)).collect();
        let (delay, mut found) = (fabric.assumed_delay(), Findings::default());
        for (at, (switch, plan)) in fabric.switches.iter().zip(&self.switches).enumerate() {
            if plan.buffers.is_none() {
                continue;
            }
            let priorities = plan.priorities();
            for (port, own) in switch.ports.iter().zip(&plan.ports) {
                let pausing = pausing_classes(switch, plan, own);
                let of_thresholds = own.classes.iter().filter_map(|class| {
                    threshold_past_limit(own, class, RangeInclusive::start)
                        .or_else(|| pause_before_first_mark(fabric, switch, plan, own, class))
                        .or_else(|| pause_before_marks(fabric, switch, plan, own, class))
                        // On any other switch, the end of a ramp is held to the port's buffer.
                        .or_else(|| {
                            threshold_past_limit(own, class, RangeInclusive::end)
                                .filter(|_| switch.target.is_fixed_function)
                        })
                });
                let headroom = too_little_headroom(fabric, delay, switch, port, &pausing);
                let of_pauses = headroom.into_iter().chain(deaf_peer(port, &pausing, &plans));
                let of_priorities = pausing.iter().filter_map(|class| {
                    let (dscp, cause) = second_priority(&priorities, class)?;
                    let cause = format!("on {{}}, {cause}");
                    Some((&class.rule, cause, SAME_QUEUE.into(), Subject::Class { dscp }))
                });
                of_pauses
                    .chain(of_priorities)
                    .chain(of_thresholds)
                    .for_each(|draft| found.add((at, port.id), draft));
            }
        }
        found.finish(self)
    }
}

/// Gives the classes for which a port pauses its peer. A P4 switch does so for the lossless classes
/// of all its ports.
fn pausing_classes<'a>(
    switch: &Switch,
    plan: &'a SwitchPlan,
    port: &'a PortPlan,
) -> Vec<&'a Class> {
    match switch.target.is_fixed_function {
        true => port.classes.iter().filter(|class| class.is_lossless()).collect(),
        false => plan.lossless_classes().collect(),
    }
}

fn too_little_headroom<'a>(
    fabric: &Fabric,
    assumed_delay: Time,
    switch: &Switch,
    port: &Port,
    pausing: &[&'a Class],
) -> Option<Draft<'a>> {
    let (given, class) = (port.headroom?, pausing.first()?);
    let delay = port.delay.unwrap_or(assumed_delay);
    let needed = switch.needed_headroom(port.rate?, delay, fabric.packet_size);
    (given < needed).then(|| {
        let cause = format!(
            "this rule's lossless queue can drop, as the `headroom` of {{}} is {given}, and more \
             can arrive after a pause"
        );
        let fix = format!("raise it to {}, or leave it out", rounded_up(needed));
        (&class.rule, cause, fix, Subject::Headroom(class.queue_id()))
    })
}

/// Finds a lossless class whose traffic the switch beyond `port` would go on sending in a pause.
fn deaf_peer<'a>(
    port: &Port,
    pausing: &[&'a Class],
    plans: &HashMap<&str, &SwitchPlan>,
) -> Option<Draft<'a>> {
    let Some(Peer::Switch { name, port: far }) = &port.peer else { return None };
    let far = plans[&**name].ports.iter().find(|it| it.id == *far)?;
    let draft = |class: &'a Class, cause, fix: &str| {
        Some((&class.rule, cause, fix.into(), Subject::LinkPriorities))
    };
    if let Some(class) = pausing.first().filter(|_| far.rate != port.rate) {
        let cause = "this rule's lossless queue can drop, as the peer of {} has another `rate`, and a \
                     pause is timed by the link's";
        return draft(class, cause.into(), "give both ends of the link one `rate`");
    }
    let class = pausing.iter().find(|class| {
        let obeyed = far.classes_in(class.queue_id()).filter(|it| it.is_lossless());
        class.dscp.0 & !obeyed.fold(0, |all, it| all | it.dscp.0) != 0
    })?;
    let cause = format!(
        "this rule's lossless queue can drop, as the peer of {{}} does not have DSCP {} in a \
         lossless queue {}, and so ignores its pauses",
        class.dscp,
        class.queue_id()
    );
    draft(class, cause, "apply the profile to both ends of the link")
}

/// `end` chooses the end of each ramp that is judged.
fn threshold_past_limit<'a>(
    port: &PortPlan,
    class: &'a Class,
    end: fn(&RangeInclusive<Packets>) -> &Packets,
) -> Option<Draft<'a>> {
    let limit = port.capacity(class);
    let mut ranges =
        class.mechanisms.queue_ranges().filter(|_| class.mechanisms.virtual_queue.is_none());
    let range = ranges.find(|it| *end(it) >= limit)?;
    let threshold = if *range.start() >= limit { "threshold" } else { "`max`" };
    let (cause, fix) = match class.is_lossless() {
        true => (
            format!(
                "PFC acts before this rule's {threshold}, as it holds the queue of {{}} at about {limit}"
            ),
            "lower the threshold, or let the ports hold more before they pause",
        ),
        false => (
            format!(
                "this rule's {threshold} is never reached, as the shared buffer lets a queue of {{}} hold \
                 at most {limit}"
            ),
            "lower it, or raise the buffer's `size` or `alpha`",
        ),
    };
    Some((&class.rule, cause, fix.into(), Subject::Threshold(class.queue_id())))
}
