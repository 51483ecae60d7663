//! The frames that wait for a host's link, and the pauses that hold some of them back. The
//! simulator's hosts and the lab's both use this.

use std::collections::VecDeque;

use quench_congestion::pfc::{PauseFrame, PauseTimers};
use quench_units::ethernet::traffic_class;
use quench_units::{Priorities, QueueSet, Rate, Time};

/// Frames leave in order, but a paused priority lets the others pass.
pub struct LinkQueue<F> {
    /// The replies that the NIC makes itself, which go first, and then all other frames.
    levels: [Level<F>; 2],
    /// This is `None` until the host's switch has a lossless class.
    pfc: Option<Box<HostPfc>>,
}

struct Level<F> {
    waiting: VecDeque<F>,
    /// The frames that came to the front while their priority was paused.
    held: Vec<F>,
}

struct HostPfc {
    priorities: Priorities,
    enabled: QueueSet,
    timers: PauseTimers,
}

impl<F> Default for LinkQueue<F> {
    fn default() -> Self {
        let level = |()| Level { waiting: VecDeque::new(), held: Vec::new() };
        Self { levels: [(); 2].map(level), pfc: None }
    }
}

impl<F: AsRef<[u8]>> LinkQueue<F> {
    pub fn frames(&self) -> usize {
        self.levels.iter().map(|level| level.waiting.len() + level.held.len()).sum()
    }

    pub fn set_priorities(&mut self, priorities: Priorities) {
        let enabled = QueueSet::from_iter(priorities.into_iter().flatten());
        let timers = self.pfc.take().map(|pfc| pfc.timers).unwrap_or_default();
        self.pfc = (!enabled.is_empty()).then(|| Box::new(HostPfc { priorities, enabled, timers }));
        self.release_held();
    }

    #[inline]
    pub fn push(&mut self, frame: F) {
        self.levels[1].waiting.push_back(frame);
    }

    #[inline]
    pub fn push_first(&mut self, frame: F) {
        self.levels[0].waiting.push_back(frame);
    }

    pub fn prefetch(&self) {
        self.levels.iter().for_each(|level| crate::prefetch_ends(&level.waiting));
        self.pfc.as_deref().inspect(|pfc| crate::prefetch(&pfc.timers));
    }

    /// Gives the frames that are next in line.
    pub fn first(&self) -> impl Iterator<Item = &F> {
        self.levels.iter().flat_map(|level| level.waiting.iter().take(2))
    }

    /// Whether [`pop`](Self::pop) may have a frame.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.levels.iter().any(|level| !level.waiting.is_empty())
    }

    #[inline]
    pub fn pop(&mut self) -> Option<F> {
        let pfc = self.pfc.as_deref().filter(|pfc| !pfc.timers.paused().is_empty());
        for level in &mut self.levels {
            while let Some(frame) = level.waiting.pop_front() {
                let is_paused = |pfc: &HostPfc| {
                    let priority = traffic_class(frame.as_ref())
                        .and_then(|it| pfc.priorities[usize::from(it >> 2)]);
                    priority.is_some_and(|priority| pfc.timers.paused().contains(priority))
                };
                if !pfc.is_some_and(is_paused) {
                    return Some(frame);
                }
                level.held.push(frame);
            }
        }
        None
    }

    pub fn on_pause_frame(&mut self, frame: PauseFrame, rate: Rate, now: Time) {
        self.change_pauses(|pfc| pfc.timers.on_frame(frame, pfc.enabled, rate, now));
    }

    /// When to call [`on_time`](Self::on_time).
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        self.pfc.as_ref()?.timers.deadline()
    }

    #[inline]
    pub fn on_time(&mut self, now: Time) {
        if self.deadline().is_some_and(|due| due <= now) {
            self.change_pauses(|pfc| pfc.timers.on_time(now));
        }
    }

    fn change_pauses(&mut self, change: impl FnOnce(&mut HostPfc)) {
        let Some(pfc) = &mut self.pfc else { return };
        let before = pfc.timers.paused();
        change(pfc);
        if !before.without(pfc.timers.paused()).is_empty() {
            self.release_held();
        }
    }

    fn release_held(&mut self) {
        for Level { waiting, held } in &mut self.levels {
            held.drain(..).rev().for_each(|frame| waiting.push_front(frame));
        }
    }
}
