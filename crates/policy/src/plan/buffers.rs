//! Divides a switch's memory into headroom, reserved space and the shared pool.

use quench_fabric::{Port, Switch, needed_headroom};
use quench_units::buffer::{BufferSettings, PortBuffer};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Fraction, Packets, Priorities, QueueSet};
use quench_yaml::Problem;

use super::{Class, PortPlan, SwitchPlan};

impl SwitchPlan {
    pub fn lossless_classes(&self) -> impl Iterator<Item = &Class> {
        self.classes().filter(|class| class.is_lossless())
    }

    /// Gives the priority that the switch pauses to hold back each DSCP. A host must agree on these.
    pub fn priorities(&self) -> Priorities {
        let mut priorities = [None; _];
        for class in self.lossless_classes() {
            class
                .dscp
                .iter()
                .for_each(|dscp| priorities[usize::from(dscp)] = Some(class.queue_id()));
        }
        priorities
    }
}

/// Sets the plan's `buffers`, and what follows from them for each port.
pub(super) fn resolve(
    plan: &mut SwitchPlan,
    switch: &Switch,
    packet_size: Bytes,
) -> Result<(), Problem> {
    let lossless = QueueSet::from_iter(plan.lossless_classes().map(Class::queue_id));
    if lossless.is_empty() && switch.shared_buffer.is_none() {
        return Ok(());
    }
    check_priorities(plan, switch)?;
    let (cell, shared) = (switch.cell(), switch.shared_buffer);
    let packet = Bytes(frame_size(packet_size).0.next_multiple_of(cell.0));
    let reserved = Bytes(shared.map_or(0, |it| it.reserved.0).next_multiple_of(cell.0));
    let settings = |(port, own): (&Port, &PortPlan)| {
        let needed = port.rate.map(|rate| needed_headroom(port, rate, packet_size, cell));
        let is_capped = shared.is_none_or(|shared| port.buffer < shared.packets(packet_size));
        PortBuffer {
            id: port.id,
            alpha: port.alpha.or(shared.map(|it| it.alpha)).unwrap_or(Fraction::ONE),
            limit: is_capped.then_some(Bytes(port.buffer.0 * packet.0)),
            headroom: port.headroom.or(needed).filter(|_| !lossless.is_empty()).unwrap_or_default(),
            lossless: own.lossless_queues(),
            reserving: own.data_queues().chain(lossless.descending()).collect(),
        }
    };
    let ports = Vec::from_iter(switch.ports.iter().zip(&plan.ports).map(settings));
    let count = |queues: QueueSet| u64::from(queues.0.count_ones());
    let set_aside =
        |it: &PortBuffer| it.headroom.0 * count(lossless) + reserved.0 * count(it.reserving);
    let set_aside = Bytes(ports.iter().map(set_aside).sum());
    let pool = shared.map(|shared| shared.size - set_aside);
    if let Some((shared, pool)) = shared.zip(pool) {
        let alpha = ports.iter().map(|it| it.alpha).min().unwrap_or(shared.alpha);
        if pool * alpha < packet
            && let Some(class) = plan.lossless_classes().chain(plan.classes()).next()
        {
            let enough = Fraction::new(alpha.denominator(), alpha.numerator()).of(16 * packet.0);
            return Err(class.rule.problem(
                format!(
                    "of the {} in {}'s `shared_buffer`, headroom and reserved space take {set_aside}, \
                     and the rest lets no queue hold a packet",
                    shared.size, switch.name
                ),
                format!("raise its `size` to {} or more", rounded_up(set_aside + Bytes(enough))),
            ));
        }
    }
    for (own, port) in plan.ports.iter_mut().zip(&ports) {
        own.headroom = (!lossless.is_empty()).then_some(port.headroom);
        // A lone queue stops where it holds alpha times what it leaves free.
        let (above, below) = (port.alpha.numerator(), port.alpha.denominator());
        let alone = pool.map(|pool| pool * Fraction::new(above, above + below) + reserved);
        own.lossy_buffer = alone.map_or(own.buffer, |it| Packets(it.0 / packet.0).min(own.buffer));
    }
    let xon_offset = shared.and_then(|it| it.xon_offset).unwrap_or(packet + packet);
    let (watchdog, mac) = (switch.watchdog(), switch.mac);
    plan.buffers =
        Some(Box::new(BufferSettings { pool, cell, reserved, xon_offset, watchdog, mac, ports }));
    Ok(())
}

/// Rounds a size that a message suggests up to whole kilobytes.
pub(super) fn rounded_up(size: Bytes) -> Bytes {
    Bytes(size.0.next_multiple_of(1000))
}

/// Checks that a pause can hold back whatever goes to a lossless queue, on whichever port it arrives.
fn check_priorities(plan: &SwitchPlan, switch: &Switch) -> Result<(), Problem> {
    let priorities = plan.priorities();
    for class in plan.lossless_classes() {
        let other = |dscp| {
            Some((dscp, priorities[usize::from(dscp)].filter(|it| *it != class.queue_id())?))
        };
        if let Some((dscp, other)) = class.dscp.iter().find_map(other) {
            let cause = format!(
                "on {}, DSCP {dscp} is lossless in queue {} by this rule, and in queue {other} on \
                 another port, but a sender gives it one PFC priority",
                switch.name,
                class.queue_id()
            );
            return Err(class.rule.problem(cause, "give both profiles the same queue `id`"));
        }
    }
    let unlimited = switch.ports.iter().find(|port| port.peer.is_some() && port.rate.is_none());
    let Some((port, class)) = unlimited.zip(plan.lossless_classes().next()) else { return Ok(()) };
    Err(class.rule.problem(
        format!(
            "this rule's queue is `lossless`, but {} port {} has no `rate` by which to pause its peer",
            switch.name, port.id
        ),
        "give every port of the switch a `rate`",
    ))
}
