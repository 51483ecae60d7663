//! The scheduler of one port, which chooses the queue that sends next.
//!
//! Strict queues go first, the highest id first. The weighted ones are served by start-time fair
//! queueing (Goyal, Vin and Cheng, SIGCOMM 1996). While two of them are busy, their bytes divided by
//! their weights differ by at most one frame of each, whereas deficit round robin would send a
//! whole quantum at once. It also needs a frame's length only after egress has settled that.

use quench_units::{Bytes, PortScheduling, QueueId, QueueSet, Scheduling};

/// The virtual time that one byte takes at a weight of 1. It makes the rounding of a division by
/// the weight negligible.
const TICKS_PER_BYTE: u64 = 1 << 16;

/// A port's scheduler. By default every queue is strict.
#[derive(Default)]
pub struct Scheduler {
    weighted: QueueSet,
    /// While all start tags but one queue's are 0, this has that queue and the bytes that its tag stands
    /// for. Most ports have one busy queue, and so never read `fair`.
    sole: Option<(QueueId, u32)>,
    fair: Option<Box<FairQueueing>>,
}

/// The state of a port that has weighted queues.
struct FairQueueing {
    scheduling: PortScheduling,
    /// The start tag of each queue's next frame, counted from the port's virtual time. An idle
    /// queue's tag stops at 0, so the queue earns no credit.
    start_tags: [u64; QueueId::COUNT],
}

impl Scheduler {
    /// Sets the scheduling. Repeating the current one does not disturb the shares.
    pub fn configure(&mut self, scheduling: PortScheduling) {
        if self.fair.as_ref().is_some_and(|fair| fair.scheduling == scheduling) {
            return;
        }
        let is_weighted = |queue: &QueueId| scheduling[queue.index()] != Scheduling::Strict;
        let weighted = QueueSet::from_iter(QueueId::all().filter(is_weighted));
        let fair = || Box::new(FairQueueing { scheduling, start_tags: Default::default() });
        *self = Self { weighted, sole: None, fair: (!weighted.is_empty()).then(fair) };
    }

    /// Chooses the queue to serve among the `eligible` ones. The caller must then
    /// [`charge`](Self::charge) it.
    #[inline]
    pub fn select(&mut self, eligible: QueueSet) -> Option<QueueId> {
        eligible.without(self.weighted).highest().or_else(|| match self.sole {
            Some((queue, _)) if eligible == QueueSet::from_iter([queue]) => Some(queue),
            _ => self.select_weighted(eligible),
        })
    }

    fn select_weighted(&mut self, eligible: QueueSet) -> Option<QueueId> {
        let fair = self.fair.as_mut()?;
        if let Some((queue, bytes)) = self.sole.take() {
            fair.charge(queue, Bytes(bytes.into()));
        }
        let queue = eligible.descending().min_by_key(|queue| fair.start_tags[queue.index()])?;
        let elapsed = fair.start_tags[queue.index()];
        fair.start_tags = fair.start_tags.map(|tag| tag.saturating_sub(elapsed));
        self.sole = (fair.start_tags == [0; QueueId::COUNT]).then_some((queue, 0));
        Some(queue)
    }

    /// Records that `queue` has sent a frame of `bytes`.
    #[inline]
    pub fn charge(&mut self, queue: QueueId, bytes: Bytes) {
        match (&mut self.sole, &mut self.fair) {
            _ if !self.weighted.contains(queue) => {}
            (Some((_, sent)), _) => *sent = bytes.0 as u32,
            (None, fair) => fair.iter_mut().for_each(|fair| fair.charge(queue, bytes)),
        }
    }
}

impl FairQueueing {
    fn charge(&mut self, queue: QueueId, bytes: Bytes) {
        if let Scheduling::Weighted(weight) = self.scheduling[queue.index()] {
            self.start_tags[queue.index()] += bytes.0 * TICKS_PER_BYTE / u64::from(weight.get());
        }
    }
}
