//! The part of a NIC that obeys PFC, for a lab's host. It runs in the delay line.
//!
//! Frames wait in a ring, and leave at the link's rate unless their priority is paused. While the ring
//! is full, the host's own queue is stopped, as a driver would stop it. A real NIC has a ring for
//! each priority, whereas here a full ring holds back the host's other priorities too.

use quench_congestion::pfc::PauseFrame;
use quench_dataplane::{LinkPacer, LinkQueue};
use quench_units::{Bytes, Priorities, Rate, Time};

/// The host is stopped once the ring has this many frames, and started again at half as many.
const RING_FRAMES: usize = 128;

pub struct Nic {
    rate: Rate,
    ring: LinkQueue<Vec<u8>>,
    pacer: LinkPacer,
    /// When the ring last got a frame or a pause. No frame can leave before that.
    changed_at: Time,
    is_full: bool,
    /// Stops the host's queue, or starts it.
    set_full: Box<dyn Fn(bool) + Send>,
}

impl Nic {
    pub fn new(rate: Rate, set_full: impl Fn(bool) + Send + 'static) -> Self {
        let (ring, pacer, changed_at, is_full) = Default::default();
        Self { rate, ring, pacer, changed_at, is_full, set_full: Box::new(set_full) }
    }

    pub fn set_priorities(&mut self, priorities: Priorities, now: Time) {
        self.ring.set_priorities(priorities);
        self.changed_at = now;
    }

    /// The caller must first take the frames that were due by `now`.
    pub fn push(&mut self, frame: Vec<u8>, now: Time) {
        self.ring.push(frame);
        self.changed_at = self.changed_at.max(now);
    }

    pub fn on_pause_frame(&mut self, frame: PauseFrame, now: Time) {
        self.changed_at = self.changed_at.max(now);
        self.ring.on_pause_frame(frame, self.rate, self.changed_at);
    }

    /// When to call [`pop`](Self::pop).
    pub fn deadline(&self) -> Option<Time> {
        let link = self.ring.is_ready().then(|| self.pacer.free_at().max(self.changed_at));
        link.into_iter().chain(self.ring.deadline()).min()
    }

    /// Gives the next frame that has begun to leave by `now`, and when it began.
    pub fn pop(&mut self, now: Time) -> Option<(Time, Vec<u8>)> {
        while let Some(due) = self.deadline().filter(|due| *due <= now) {
            self.ring.on_time(due);
            self.changed_at = self.changed_at.max(due);
            if let Some(frame) = (self.pacer.free_at() <= due).then(|| self.ring.pop()).flatten() {
                self.pacer.transmit(Some(self.rate), Bytes(frame.len() as u64), due);
                return Some((due, frame));
            }
        }
        let is_full = self.ring.frames() > if self.is_full { RING_FRAMES / 2 } else { RING_FRAMES };
        if std::mem::replace(&mut self.is_full, is_full) != is_full {
            (self.set_full)(is_full);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use quench_units::{QueueId, QueueSet};

    use super::*;

    #[test]
    fn a_pause_holds_one_priority_and_a_full_ring_stops_the_host() {
        let (told, heard) = mpsc::channel();
        let mut nic = Nic::new(Rate::from_mbps(8000), move |is_full| told.send(is_full).unwrap());
        let mut priorities = [None; 64];
        priorities[26] = QueueId::new(3);
        nic.set_priorities(priorities, Time(0));
        let frame = |dscp: u8| [&[0; 12][..], &[8, 0, 0x45, dscp << 2], &[0; 84]].concat();
        let pause = |quanta| PauseFrame { priorities: QueueSet(8), quanta: [quanta; 8] };
        nic.on_pause_frame(pause(1000), Time(0));
        (0..129).for_each(|_| nic.push(frame(26), Time(10)));
        nic.push(frame(0), Time(10));
        assert_eq!([nic.pop(Time(500)), nic.pop(Time(500))], [Some((Time(10), frame(0))), None]);
        assert_eq!(heard.try_recv(), Ok(true));

        // 1,000 quanta take 64 us at 1 B/ns, and each frame then takes 100 ns.
        let sent = Vec::from_iter(std::iter::from_fn(|| Some(nic.pop(Time(80_000))?.0)));
        assert_eq!(sent, Vec::from_iter((0..129).map(|at| Time(64_000 + 100 * at))));
        assert_eq!(heard.try_recv(), Ok(false));
    }
}
