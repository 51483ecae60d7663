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

/// A port's scheduler. By default every queue is strict, and that takes no memory.
#[derive(Default)]
pub struct Scheduler(Option<Box<FairQueueing>>);

/// The state of a port that has weighted queues.
struct FairQueueing {
    scheduling: PortScheduling,
    strict: QueueSet,
    /// The start tag of each queue's next frame, counted from the port's virtual time. An idle
    /// queue's tag stops at 0, so the queue earns no credit.
    start_tags: [u64; QueueId::COUNT],
}

impl Scheduler {
    /// Sets the scheduling. Repeating the current one does not disturb the shares.
    pub fn configure(&mut self, scheduling: PortScheduling) {
        if self.0.as_ref().is_some_and(|fair| fair.scheduling == scheduling) {
            return;
        }
        let is_strict = |queue: &QueueId| scheduling[queue.index()] == Scheduling::Strict;
        let strict = QueueSet::from_iter(QueueId::all().filter(is_strict));
        let fair = || Box::new(FairQueueing { scheduling, strict, start_tags: Default::default() });
        self.0 = (strict.0 != u8::MAX).then(fair);
    }

    /// Chooses the queue to serve among the `eligible` ones. The caller must then
    /// [`charge`](Self::charge) it.
    #[inline]
    pub fn select(&mut self, eligible: QueueSet) -> Option<QueueId> {
        let Some(fair) = &mut self.0 else { return eligible.highest() };
        QueueSet(eligible.0 & fair.strict.0).highest().or_else(|| {
            let queue = eligible.descending().min_by_key(|queue| fair.start_tags[queue.index()])?;
            let elapsed = fair.start_tags[queue.index()];
            fair.start_tags = fair.start_tags.map(|tag| tag.saturating_sub(elapsed));
            Some(queue)
        })
    }

    /// Records that `queue` has sent `bytes`.
    #[inline]
    pub fn charge(&mut self, queue: QueueId, bytes: Bytes) {
        if let Some(fair) = &mut self.0
            && let Scheduling::Weighted(weight) = fair.scheduling[queue.index()]
        {
            fair.start_tags[queue.index()] += bytes.0 * TICKS_PER_BYTE / u64::from(weight.get());
        }
    }
}
