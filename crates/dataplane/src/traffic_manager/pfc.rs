//! PFC at one port: the pauses that it sends, those that it obeys, and the watchdog over them.

use quench_congestion::pfc::{PauseFrame, PauseTimers, XOFF, pause_time};
use quench_messages::v1::PfcCounters;
use quench_units::buffer::Watchdog;
use quench_units::{QueueId, QueueSet, Rate, Time};

/// A queue counts as blocked once it has been paused for the time that 512 KiB take on its link.
const BLOCKED_QUANTA: u16 = 8192;

pub struct PortPfc {
    /// The time of the port's entry among its switch's timers. Its other entries there are out of date.
    pub timer: Option<Time>,
    rate: Rate,
    watchdog: Watchdog,
    /// The port's queues that never drop, and that obey pauses.
    lossless: QueueSet,
    /// The priorities that the peer should hold back, and those that it was last told to.
    wanted: QueueSet,
    announced: QueueSet,
    /// When the peer must be told again, which is halfway through the pause.
    refresh_at: Option<Time>,
    timers: PauseTimers,
    /// The queues on which the watchdog has acted in their present pause.
    reported: QueueSet,
    /// The queues that the watchdog makes drop.
    dropping: QueueSet,
    queues: [QueueState; QueueId::COUNT],
}

#[derive(Clone, Copy, Default)]
struct QueueState {
    pauses_sent: u64,
    /// When the latest of those pauses began, and the length of those that have ended.
    pausing_since: Time,
    pausing: Time,
    watchdog_events: u64,
    /// When the watchdog next looks at the queue, which is paused or dropping.
    watch_at: Time,
}

impl PortPfc {
    pub fn new(watchdog: Watchdog) -> Self {
        let (rate, lossless, wanted, announced, refresh_at) = Default::default();
        let (timers, reported, dropping, queues) = Default::default();
        Self {
            timer: None,
            rate,
            watchdog,
            lossless,
            wanted,
            announced,
            refresh_at,
            timers,
            reported,
            dropping,
            queues,
        }
    }

    /// A queue that ceases to be lossless ceases to be paused.
    pub fn configure(&mut self, rate: Rate, watchdog: Watchdog, lossless: QueueSet, now: Time) {
        self.lossless.without(lossless).descending().for_each(|it| self.timers.resume(it, now));
        (self.rate, self.watchdog, self.lossless) = (rate, watchdog, lossless);
        self.dropping.0 &= if watchdog.drops_for.is_some() { lossless.0 } else { 0 };
    }

    pub fn prefetch(&self) {
        crate::prefetch(&self.lossless);
        crate::prefetch(&self.timers);
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    pub fn watchdog(&self) -> Watchdog {
        self.watchdog
    }

    #[inline]
    pub fn lossless(&self) -> QueueSet {
        self.lossless
    }

    #[inline]
    pub fn paused(&self) -> QueueSet {
        self.timers.paused()
    }

    #[inline]
    pub fn dropping(&self) -> QueueSet {
        self.dropping
    }

    /// The priorities that the peer should hold back.
    #[inline]
    pub fn pausing(&self) -> QueueSet {
        self.wanted
    }

    #[inline]
    pub fn set_pausing(&mut self, priority: QueueId, is_pausing: bool) {
        if is_pausing { self.wanted.insert(priority) } else { self.wanted.remove(priority) }
    }

    /// Whether the port must send a pause frame before any data.
    #[inline]
    pub fn has_frame(&self) -> bool {
        self.wanted != self.announced || (!self.wanted.is_empty() && self.refresh_at.is_none())
    }

    pub fn take_frame(&mut self, now: Time) -> PauseFrame {
        let priorities = QueueSet(self.wanted.0 | self.announced.0);
        let mut frame = PauseFrame { priorities, ..PauseFrame::default() };
        for priority in priorities.descending() {
            let state = &mut self.queues[priority.index()];
            if !self.wanted.contains(priority) {
                state.pausing = state.pausing + (now - state.pausing_since);
                continue;
            } else if !self.announced.contains(priority) {
                (state.pauses_sent, state.pausing_since) = (state.pauses_sent + 1, now);
            }
            frame.quanta[priority.index()] = XOFF;
        }
        self.announced = self.wanted;
        self.refresh_at = (!self.wanted.is_empty()).then(|| now + pause_time(XOFF / 2, self.rate));
        frame
    }

    pub fn on_frame(&mut self, frame: PauseFrame, now: Time) {
        self.timers.on_time(now);
        let before = self.paused();
        self.timers.on_frame(frame, self.lossless.without(self.dropping), self.rate, now);
        for queue in self.paused().without(before).descending() {
            self.reported.remove(queue);
            self.queues[queue.index()].watch_at = now + self.watchdog.detection;
        }
        for (queue, quanta) in frame.entries() {
            if quanta != 0 && self.dropping.contains(queue) {
                // On a slow link, one pause outlasts the restoration time.
                let quiet =
                    self.watchdog.drops_for.unwrap_or_default().max(pause_time(quanta, self.rate));
                self.queues[queue.index()].watch_at = now + quiet;
            }
        }
    }

    fn watched(&self) -> QueueSet {
        QueueSet(self.paused().without(self.reported).0 | self.dropping.0)
    }

    /// When to call [`on_time`](Self::on_time).
    pub fn deadline(&self) -> Option<Time> {
        let watches = self.watched().descending().map(|queue| self.queues[queue.index()].watch_at);
        watches.chain(self.refresh_at).chain(self.timers.deadline()).min()
    }

    /// Runs the timers that are due. The caller must then empty the [`dropping`](Self::dropping) queues.
    pub fn on_time(&mut self, backlogged: QueueSet, now: Time) {
        self.refresh_at.take_if(|due| *due <= now);
        self.timers.on_time(now);
        for queue in self.watched().descending() {
            let state = &mut self.queues[queue.index()];
            if state.watch_at > now {
                continue;
            } else if self.dropping.contains(queue) {
                self.dropping.remove(queue);
            } else if !backlogged.contains(queue) {
                state.watch_at = now + self.watchdog.detection;
            } else {
                state.watchdog_events += 1;
                self.reported.insert(queue);
                if let Some(restoration) = self.watchdog.drops_for {
                    state.watch_at = now + restoration.max(pause_time(XOFF, self.rate));
                    self.dropping.insert(queue);
                    self.timers.resume(queue, now);
                }
            }
        }
    }

    /// Whether a queue has been paused for so long that it may be part of a deadlock.
    pub fn is_blocked(&self, queue: QueueId, now: Time) -> bool {
        let long = pause_time(BLOCKED_QUANTA, self.rate).min(Time(self.watchdog.detection.0 / 2));
        self.timers.paused_since(queue).is_some_and(|since| now - since >= long)
    }

    /// Gives the counts that do not depend on the switch's memory.
    pub fn counters(&self, queue: QueueId, now: Time) -> PfcCounters {
        let QueueState { pauses_sent, pausing_since, pausing, watchdog_events, .. } =
            self.queues[queue.index()];
        let present = if self.announced.contains(queue) { now - pausing_since } else { Time(0) };
        PfcCounters {
            pauses_sent,
            pausing_ns: (pausing + present).0,
            pauses_received: self.timers.pauses(queue),
            paused_ns: self.timers.paused_time(queue, now).0,
            watchdog_events,
            is_pausing: self.wanted.contains(queue),
            ..PfcCounters::default()
        }
    }
}
