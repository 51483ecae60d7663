//! Finds a lossless queue whose PFC would fire before ECN has slowed the senders of an incast.

use quench_fabric::{Fabric, Switch};
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::ecn::Marking;
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Packets};

use super::buffers::{held_before_pauses, rounded_up};
use super::lossless::Finding;
use super::{PortPlan, SwitchPlan};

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

/// Every other port sends at its full rate, or as many of them as the fabric has `flows`.
pub(super) fn pause_before_marks<'a>(
    fabric: &Fabric,
    switch: &Switch,
    plan: &SwitchPlan,
    port: &'a PortPlan,
) -> Option<Finding<'a>> {
    let mut lossless = port.classes.iter().filter(|class| class.is_lossless());
    let (class, ecn) = lossless.find_map(|class| Some((class, class.mechanisms.ecn?)))?;
    let (rate, buffers) = (port.rate?, plan.buffers.as_ref()?);
    let others = switch.ports.iter().zip(&buffers.ports).filter(|(it, _)| it.id != port.id);
    let mut others = Vec::from_iter(others);
    others.sort_by_key(|(other, _)| std::cmp::Reverse(other.rate));
    others.truncate(fabric.flows.map_or(usize::MAX, |flows| flows.max as usize));
    let total: f64 = others.iter().map(|(other, _)| other.rate.unwrap_or_default().0 as f64).sum();
    let frame = frame_size(fabric.packet_size);
    let (overload, round_trip) = (total / rate.0 as f64, rate.bytes_in(port.loop_delay));
    let in_flight = (overload - 1.0) * round_trip.0 as f64 / frame.0 as f64;
    let incast = Incast { senders: others.len() as f64, overload, in_flight };

    let alphas = others.iter().map(|(_, settings)| settings.alpha.as_f64()).sum();
    let caps = Packets(others.iter().map(|(other, _)| other.buffer.0).sum());
    let packet = Bytes(frame.0.next_multiple_of(buffers.cell.0));
    let held = held_before_pauses(buffers.pool, alphas, caps, packet);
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
    } else if let Some(shared) = switch.shared_buffer.filter(|_| held < caps) {
        let size = rounded_up(Bytes((shared.size.0 as f64 * peak / room.max(1.0)) as u64));
        format!("raise the shared buffer's `size` to {size}, or give the fabric fewer `flows`")
    } else {
        let each = Packets((ROOM * peak / incast.senders).ceil() as u64);
        format!("raise each port's `buffer` to {each}, or give the fabric fewer `flows`")
    };
    Some((&class.rule, cause, fix))
}
