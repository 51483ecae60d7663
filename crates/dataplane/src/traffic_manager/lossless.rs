//! Joins the traffic manager's queues to its memory and to PFC.

use std::collections::BTreeSet;

use quench_congestion::pfc::PauseFrame;
use quench_messages::v1::{BufferUse, PfcCounters};
use quench_units::buffer::BufferSettings;
use quench_units::{Bytes, QueueId, QueueSet, Time};

use super::pfc::PortPfc;
use super::{Charge, Queue, TrafficManager, grow_to};
use crate::packet::Packet;

impl TrafficManager {
    /// Changes how memory is divided, and which queues are lossless. The ports' rates must be set.
    pub fn set_buffers(&mut self, settings: Option<&BufferSettings>, now: Time) {
        self.pause_source = settings.map(|it| it.mac);
        self.memory.configure(settings);
        let listed = settings.iter().flat_map(|it| &it.ports);
        self.priorities = listed.clone().flat_map(|port| port.lossless.descending()).collect();
        let mut lossless = vec![QueueSet::default(); self.ports.len()];
        for port in listed {
            *grow_to(&mut lossless, port.id.into()) = port.lossless;
            let own = grow_to(&mut self.ports, port.id.into());
            if let Some(settings) =
                settings.filter(|_| own.rate.is_some() && !self.priorities.is_empty())
            {
                own.pfc.get_or_insert_with(|| Box::new(PortPfc::new(settings.watchdog)));
            }
        }
        for (number, lossless) in (0..).zip(lossless) {
            let port = &mut self.ports[usize::from(number)];
            let Some(pfc) = &mut port.pfc else { continue };
            let watchdog = settings.map_or(pfc.watchdog(), |it| it.watchdog);
            let lossless = if port.rate.is_some() { lossless } else { QueueSet::default() };
            pfc.configure(port.rate.unwrap_or(pfc.rate()), watchdog, lossless, now);
            self.on_pfc_time(number, now);
        }
    }

    /// Takes memory for a packet that is bound for a queue, and pauses its sender if that is due. The
    /// result is `None` if the packet must be dropped.
    #[inline]
    pub(super) fn admit(
        &mut self,
        number: u16,
        id: QueueId,
        packet: &Packet,
        now: Time,
    ) -> Option<Charge> {
        let (port, from, length) =
            (&self.ports[usize::from(number)], packet.ingress_port, Bytes(packet.length()));
        let pfc = port.pfc.as_deref();
        if pfc.is_some_and(|pfc| pfc.dropping().contains(id)) {
            return None;
        }
        let can_pause = self.ports.get(usize::from(from)).is_some_and(|it| it.pfc.is_some());
        if pfc.is_some_and(|pfc| pfc.lossless().contains(id))
            && can_pause
            && self.memory.has_settings(from)
        {
            let charge = self.memory.admit(from, id, true, length);
            // Even with no headroom at all, the sender is paused.
            if charge.is_none() || self.memory.uses_headroom(from, id) {
                self.set_pausing(from, id, true, now);
            }
            charge
        } else if self.memory.is_shared() {
            self.admit_lossy(number, id, length)
        } else {
            port.has_room(id).then(Charge::default)
        }
    }

    #[inline(never)]
    fn admit_lossy(&mut self, number: u16, id: QueueId, length: Bytes) -> Option<Charge> {
        self.memory.admit(number, id, false, length)
    }

    /// Gives back the memory of a packet that has left its queue, and resumes its sender if that is due.
    #[inline]
    pub(super) fn release(&mut self, number: u16, id: QueueId, packet: &Packet, now: Time) {
        let Packet { charge, ingress_port: from, .. } = *packet;
        self.memory.release(if charge.is_at_ingress { from } else { number }, id, charge);
        let is_pausing = |pfc: &PortPfc| pfc.pausing().contains(id);
        if charge.is_at_ingress
            && self.ports[usize::from(from)].pfc.as_deref().is_some_and(is_pausing)
            && self.memory.may_resume(from, id)
        {
            self.set_pausing(from, id, false, now);
        }
    }

    fn set_pausing(&mut self, number: u16, priority: QueueId, is_pausing: bool, now: Time) {
        if let Some(pfc) = &mut self.ports[usize::from(number)].pfc {
            pfc.set_pausing(priority, is_pausing);
            self.schedule(number, now);
        }
    }

    /// Obeys a pause frame that has arrived at a port, for that port's lossless queues.
    pub fn on_pause_frame(&mut self, number: u16, frame: PauseFrame, now: Time) {
        if let Some(pfc) = self.ports.get_mut(usize::from(number)).and_then(|it| it.pfc.as_mut()) {
            pfc.on_frame(frame, now);
            self.schedule(number, now);
            self.set_pfc_timer(number);
        }
    }

    pub(super) fn set_pfc_timer(&mut self, number: u16) {
        let Some(pfc) = &mut self.ports[usize::from(number)].pfc else { return };
        if let Some(due) = pfc.deadline().filter(|due| pfc.timer.is_none_or(|set| *due < set)) {
            pfc.timer = Some(due);
            self.pfc_timers.push(due, number);
        }
    }

    /// Runs a port's timers for expiry, refresh and the watchdog.
    pub(super) fn on_pfc_time(&mut self, number: u16, now: Time) {
        let port = &mut self.ports[usize::from(number)];
        let Some(pfc) = &mut port.pfc else { return };
        pfc.on_time(port.backlogged, now);
        // Other ports may have freed the pool, and so raised this one's threshold.
        for priority in pfc.pausing().descending() {
            pfc.set_pausing(priority, !self.memory.may_resume(number, priority));
        }
        for queue in QueueSet(pfc.dropping().0 & port.backlogged.0).descending() {
            while self.take_packet(number, queue, now).is_some() {
                self.ports[usize::from(number)].queues[queue.index()].drops += 1;
                self.purged += 1;
            }
        }
        self.schedule(number, now);
        self.set_pfc_timer(number);
    }

    /// The result is `None` for a switch that has neither a shared buffer nor a lossless queue.
    pub fn buffer_use(&self) -> Option<BufferUse> {
        let [used, peak] = self.memory.usage();
        self.pause_source.map(|_| BufferUse { used_bytes: used.0, peak_bytes: peak.0 })
    }

    /// Gives the counts of a priority that is lossless on some port, or that has been paused.
    pub fn pfc_counters<'a>(&'a self, number: u16, id: QueueId, now: Time) -> Option<PfcCounters> {
        let pfc = self.ports.get(usize::from(number))?.pfc.as_ref()?;
        let (counters, [used, peak]) =
            (pfc.counters(id, now), self.memory.headroom_usage(number, id));
        if !self.priorities.contains(id) && counters == PfcCounters::default() {
            return None;
        }
        let ingress_ports = |queue: Option<&'a Queue>| {
            queue.into_iter().flat_map(|it| &it.packets).map(|it| u32::from(it.ingress_port))
        };
        let blocked = self.queue(number, id).filter(|_| pfc.is_blocked(id, now));
        let mut blocked_ports = BTreeSet::from_iter(ingress_ports(blocked));
        for port in &self.ports {
            if !blocked_ports.is_empty()
                && !port.pfc.as_ref().is_some_and(|it| it.is_blocked(id, now))
            {
                ingress_ports(port.queues.get(id.index()))
                    .for_each(|it| _ = blocked_ports.remove(&it));
            }
        }
        Some(PfcCounters {
            is_lossless: pfc.lossless().contains(id),
            headroom_bytes: used.0,
            headroom_peak_bytes: peak.0,
            blocked_ports: blocked_ports.into_iter().collect(),
            ..counters
        })
    }
}
