//! Divides a switch's memory into headroom, reserved space and the shared pool.

use quench_fabric::{MAX_BUFFER, Port, SharedBuffer, Switch};
use quench_units::buffer::{BufferSettings, PortBuffer};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Fraction, Packets, Priorities, QueueId, QueueSet, Time};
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

impl PortPlan {
    /// The most that the queue of one of this port's classes holds.
    pub fn capacity(&self, class: &Class) -> Packets {
        if class.is_lossless() { self.lossless_buffer } else { self.lossy_buffer }
    }

    /// The most that any of this port's queues holds.
    pub fn capacity_of_all(&self) -> Packets {
        self.classes.iter().map(|class| self.capacity(class)).fold(self.lossy_buffer, Packets::max)
    }
}

/// Sets the plan's `buffers`, and what follows from them for each port.
pub(super) fn resolve(
    plan: &mut SwitchPlan,
    switch: &Switch,
    packet_size: Bytes,
    assumed_delay: Time,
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
        let delay = port.delay.unwrap_or(assumed_delay);
        let needed = port.rate.map(|rate| switch.needed_headroom(rate, delay, packet_size));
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
    let is_on_top = shared.is_some_and(|it| it.pool_only == Some(true));
    let set_aside = Bytes(ports.iter().filter(|_| !is_on_top).map(set_aside).sum());
    let pool = shared.map(|shared| shared.size - set_aside);
    if let Some((shared, pool)) = shared.zip(pool) {
        let alpha = ports.iter().map(|it| it.alpha).min().unwrap_or(shared.alpha);
        if pool * alpha < packet
            && let Some(class) = plan.lossless_classes().chain(plan.classes()).next()
        {
            let enough = Fraction::new(alpha.denominator(), alpha.numerator()).of(16 * packet.0);
            let size = rounded_up(set_aside + Bytes(enough));
            // The default cell grows with the size, and the headroom with the cell.
            let is_same = SharedBuffer { size, ..shared }.cell() == cell;
            let same_cell = if is_same { String::new() } else { format!(", with `cell: {cell}`") };
            return Err(class.rule.problem(
                format!(
                    "headroom and reserved space need {set_aside} of {}'s `shared_buffer`, and so its \
                     {} let no queue hold a packet",
                    switch.name, shared.size
                ),
                format!("raise its `size` to {size} or more{same_cell}"),
            ));
        }
    }
    let all_alphas: f64 = ports.iter().map(|it| it.alpha.as_f64()).sum();
    let all_buffers: u64 = switch.ports.iter().map(|it| it.buffer.0).sum();
    for ((own, settings), port) in plan.ports.iter_mut().zip(&ports).zip(&switch.ports) {
        own.headroom = (!lossless.is_empty()).then_some(settings.headroom);
        own.lossy_buffer = switch.lone_queue(port, pool, packet_size);
        let alphas = all_alphas - settings.alpha.as_f64();
        let of_others =
            held_before_pauses(pool, alphas, Packets(all_buffers - port.buffer.0), packet);
        own.lossless_buffer = of_others.max(own.lossy_buffer).min(MAX_BUFFER);
    }
    let xon_offset = shared.and_then(|it| it.xon_offset).unwrap_or(packet + packet);
    let (watchdog, mac) = (switch.watchdog(), switch.mac);
    plan.buffers =
        Some(Box::new(BufferSettings { pool, cell, reserved, xon_offset, watchdog, mac, ports }));
    Ok(())
}

/// Gives what some ports let in before they all pause their peers. `alphas` and `buffers` are their sums.
/// With a pool, a port's `buffer` caps only its lossy queues.
pub(super) fn held_before_pauses(
    pool: Option<Bytes>,
    alphas: f64,
    buffers: Packets,
    packet: Bytes,
) -> Packets {
    let of_pool = |pool: Bytes| (pool.0 as f64 * alphas / (1.0 + alphas)) as u64 / packet.0;
    Packets(pool.map_or(buffers.0, of_pool))
}

/// Rounds a size that a message suggests up to whole kilobytes.
pub(super) fn rounded_up(size: Bytes) -> Bytes {
    Bytes(size.0.next_multiple_of(1000))
}

pub(super) const SAME_QUEUE: &str = "give both profiles the same queue `id`";

/// Finds a DSCP of a lossless class that has another of the switch's `priorities`, and describes that.
pub(super) fn second_priority(priorities: &Priorities, class: &Class) -> Option<(u8, String)> {
    class.dscp.iter().find_map(|dscp| {
        let other = priorities[usize::from(dscp)].filter(|it| *it != class.queue_id())?;
        let cause = format!(
            "DSCP {dscp} is lossless in queue {} by this rule, and in queue {other} on another port, \
             but a sender gives it one PFC priority",
            class.queue_id()
        );
        Some((dscp, cause))
    })
}

/// Checks that a pause can hold back whatever goes to a lossless queue, on whichever port it arrives.
fn check_priorities(plan: &SwitchPlan, switch: &Switch) -> Result<(), Problem> {
    // A fixed-function switch has maps for each port, so there this is only a finding.
    let priorities = plan.priorities();
    let mut classes = plan.lossless_classes().filter(|_| !switch.target.is_fixed_function);
    if let Some((class, cause)) =
        classes.find_map(|it| Some((it, second_priority(&priorities, it)?.1)))
    {
        return Err(class.rule.problem(format!("on {}, {cause}", switch.name), SAME_QUEUE));
    }
    for port in &plan.ports {
        let mut classes = port.classes_in(QueueId::DEFAULT);
        let placed =
            port.classes.iter().filter(|it| it.queue.is_some()).fold(0, |all, it| all | it.dscp.0);
        if let Some(class) = classes.find(|class| class.is_lossless() && placed != u64::MAX) {
            let cause = "this rule makes queue 0 lossless, but that queue also gets the DSCPs that have no \
                         `queue`, which no sender holds back in a pause";
            return Err(class
                .rule
                .problem(cause, "give the profile another queue `id`, such as 3"));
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
