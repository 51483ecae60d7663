//! Finds a lossless queue whose PFC would fire before ECN has slowed the senders of an incast.

use quench_fabric::{Fabric, Port, Switch};
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::ecn::Marking;
use quench_units::buffer::{BufferSettings, PortBuffer};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Packets};

use super::buffers::{held_before_pauses, rounded_up};
use super::finding::{Draft, Subject};
use super::{Class, PortPlan, SwitchPlan};

/// A suggested value leaves this much room.
const ROOM: f64 = 1.1;

/// The largest incast into one port, in packets.
struct Incast {
    senders: f64,
    /// The senders' rates together, divided by the port's.
    overload: f64,
    /// What the queue gains in the time that a mark takes to slow its sender.
    in_flight: f64,
}

impl Incast {
    /// Gives the depth at which the senders first slow down.
    fn peak(&self, ecn: Marking) -> f64 {
        let [min, max] = [ecn.min, ecn.max].map(|packets| packets.0 as f64);
        // By this depth, the ramp has marked as many packets as there are senders.
        let marked =
            (min + (2.0 * self.senders * (max - min) / ecn.probability.as_f64()).sqrt()).min(max);
        marked * self.growth(ecn.at) + self.in_flight
    }

    /// A packet that is marked as it joins the queue must still cross it, while the queue grows on.
    fn growth(&self, at: MeasuredAt) -> f64 {
        if at == MeasuredAt::Enqueue { self.overload } else { 1.0 }
    }
}

/// Some of a switch's ports, with their parts of its buffer.
type Senders<'a> = Vec<(&'a Port, &'a PortBuffer)>;

/// Gives the `count` fastest ports but `port`, and what they let in before they all pause their peers.
fn senders<'a>(
    fabric: &Fabric,
    switch: &'a Switch,
    buffers: &'a BufferSettings,
    port: &PortPlan,
    count: usize,
) -> (Senders<'a>, Packets) {
    let others = switch.ports.iter().zip(&buffers.ports).filter(|(it, _)| it.id != port.id);
    let mut others = Vec::from_iter(others);
    others.sort_by_key(|(other, _)| std::cmp::Reverse(other.rate));
    others.truncate(count);
    let alphas = others.iter().map(|(_, settings)| settings.alpha.as_f64()).sum();
    let packet = Bytes(frame_size(fabric.packet_size).0.next_multiple_of(buffers.cell.0));
    let caps = Packets(others.iter().map(|(other, _)| other.buffer.0).sum());
    let held = held_before_pauses(buffers.pool, alphas, caps, packet);
    (others, held)
}

/// The smallest incast has two ports, or as many as the fabric's fewest `flows`.
pub(super) fn pause_before_first_mark<'a>(
    fabric: &Fabric,
    switch: &Switch,
    plan: &SwitchPlan,
    port: &PortPlan,
    class: &'a Class,
) -> Option<Draft<'a>> {
    let ecn = class.mechanisms.ecn.filter(|_| class.is_lossless())?;
    let count = fabric.flows.map_or(0, |flows| flows.min as usize).max(2);
    let (senders, held) = senders(fabric, switch, plan.buffers.as_ref()?, port, count);
    (senders.len() == count && ecn.min >= held).then(|| {
        let cause = format!(
            "PFC acts before this rule's threshold when {count} ports send to one of {{}}, as it \
             holds that queue at about {held}"
        );
        let fix = format!(
            "use `ecn: {{min: {}, max: {}}}`, or let the ports hold more before they pause",
            Packets(held.0 / 8),
            Packets(held.0 / 2)
        );
        (&class.rule, cause, fix, Subject::Threshold(class.queue_id()))
    })
}

/// Every other port sends at its full rate, or as many of them as the fabric has `flows`.
pub(super) fn pause_before_marks<'a>(
    fabric: &Fabric,
    switch: &Switch,
    plan: &SwitchPlan,
    port: &PortPlan,
    class: &'a Class,
) -> Option<Draft<'a>> {
    let (ecn, rate) = (class.mechanisms.ecn.filter(|_| class.is_lossless())?, port.rate?);
    let count = fabric.flows.map_or(usize::MAX, |flows| flows.max as usize);
    let (others, held) = senders(fabric, switch, plan.buffers.as_ref()?, port, count);
    let total: f64 = others.iter().map(|(other, _)| other.rate.unwrap_or_default().0 as f64).sum();
    let frame = frame_size(fabric.packet_size);
    let (overload, round_trip) = (total / rate.0 as f64, rate.bytes_in(port.loop_delay));
    let in_flight = (overload - 1.0) * round_trip.0 as f64 / frame.0 as f64;
    let incast = Incast { senders: others.len() as f64, overload, in_flight };

    let (peak, room) = (incast.peak(ecn), held.0 as f64 / ROOM);
    if overload <= 1.0 || peak <= held.0 as f64 {
        return None;
    }
    let cause = format!(
        "PFC would fire before this rule's marks have acted: when {} ports send to one of {{}}, its \
         queue would reach {}, and PFC holds it at {held}",
        others.len(),
        Packets(peak as u64),
    );
    let highest = ((room - in_flight) / incast.growth(ecn.at)) as u64;
    let fix = if incast.peak(Marking { at: MeasuredAt::Dequeue, ..ecn }) <= room {
        "use `at: dequeue` in `ecn`".into()
    } else if highest >= 4 {
        format!("use `ecn: {{min: {}, max: {}}}`", Packets(highest / 4), Packets(highest))
    } else if let Some(shared) = switch.shared_buffer {
        let size = rounded_up(Bytes((shared.size.0 as f64 * peak / room.max(1.0)) as u64));
        format!("raise the shared buffer's `size` to {size}, or give the fabric fewer `flows`")
    } else {
        let each = Packets((ROOM * peak / incast.senders).ceil() as u64);
        format!("raise each port's `buffer` to {each}, or give the fabric fewer `flows`")
    };
    Some((&class.rule, cause, fix, Subject::Threshold(class.queue_id())))
}
