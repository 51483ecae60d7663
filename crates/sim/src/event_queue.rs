//! The pending events of one thread's regions.
//!
//! Time passes in windows, which begin at the multiples of the lookahead. Within one, each region runs all its events before the next region does,
//! which keeps that region's state in the processor's cache.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use quench_dataplane::prefetch;
use quench_units::Time;

pub const NEVER: Time = Time(u64::MAX);
/// An event waits unsorted, with the others of its window, if that is one of the next few.
const NEAR_WINDOWS: usize = 4;
/// An event of the running window joins the batch if at most this many of those come before it.
const MAX_PASSED: usize = 8;
const BLOCK: usize = 64;

pub struct Entry<E> {
    pub time: Time,
    pub order: u64,
    pub event: E,
}

/// An event for a region of another thread.
pub type Message<E> = (u32, Entry<E>);

/// Yields the events of a region by their time, and those of one instant by their `order`.
pub struct EventQueue<E> {
    /// The thread of every region, and the number of this thread's first one.
    threads: Vec<u16>,
    first: u32,
    regions: Vec<Region<E>>,
    /// For each of this thread's regions, a time before which it has nothing to do.
    due: Vec<Time>,
    /// The same for each block of regions, so that a window need not look at an idle fabric.
    blocks_due: Vec<Time>,
    /// The events for each other thread, and the time of the earliest.
    pub outboxes: Vec<Vec<Message<E>>>,
    earliest_sent: Time,
    /// The region that is running.
    current: usize,
    /// The number of the window, the ends of the near ones, and the time up to which this one runs.
    window: usize,
    ends: [Time; NEAR_WINDOWS - 1],
    end: Time,
    /// Most of the running region's events of this window, the latest first.
    batch: Vec<Entry<E>>,
}

struct Region<E> {
    /// The events of the near windows, in no order, by the remainder of the window's number.
    near: [Vec<Entry<E>>; NEAR_WINDOWS],
    others: BinaryHeap<Entry<E>>,
}

impl<E> Entry<E> {
    #[inline]
    fn key(&self) -> u128 {
        u128::from(self.time.0) << 64 | u128::from(self.order)
    }
}

/// The earlier entry is the greater, as a heap yields that first.
impl<E> Ord for Entry<E> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        other.key().cmp(&self.key())
    }
}

impl<E> PartialOrd for Entry<E> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<E> PartialEq for Entry<E> {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl<E> Eq for Entry<E> {}

impl<E> EventQueue<E> {
    /// `threads` has the thread of each region, in ascending order.
    pub fn new(threads: &[u16], thread_count: usize, thread: u16) -> Self {
        let own =
            threads.partition_point(|it| *it < thread)..threads.partition_point(|it| *it <= thread);
        let region = |_| Region { near: Default::default(), others: BinaryHeap::new() };
        Self {
            threads: threads.into(),
            first: own.start as u32,
            due: vec![NEVER; own.len()],
            blocks_due: vec![NEVER; own.len().div_ceil(BLOCK)],
            regions: own.map(region).collect(),
            outboxes: (0..thread_count).map(|_| Vec::new()).collect(),
            earliest_sent: NEVER,
            current: usize::MAX,
            end: Time(0),
            window: 0,
            ends: Default::default(),
            batch: Vec::new(),
        }
    }

    /// Adds an event for the running region.
    #[inline(always)]
    pub fn push(&mut self, entry: Entry<E>) {
        if entry.time >= self.end {
            return self.defer(self.current, entry);
        }
        let passed = self
            .batch
            .iter()
            .rev()
            .take(MAX_PASSED + 1)
            .take_while(|other| **other > entry)
            .count();
        match passed {
            0 => self.batch.push(entry),
            1..=MAX_PASSED => {
                self.batch.push(entry);
                let last = self.batch.len() - 1;
                (last - passed..last).rev().for_each(|at| self.batch.swap(at, at + 1));
            }
            _ => self.regions[self.current].others.push(entry),
        }
    }

    /// Adds an event for any region. While one runs, an event for another must be after the window.
    #[inline(always)]
    pub fn send(&mut self, region: u32, entry: Entry<E>) {
        match region.wrapping_sub(self.first) as usize {
            at if at >= self.regions.len() => {
                self.earliest_sent = self.earliest_sent.min(entry.time);
                self.outboxes[usize::from(self.threads[region as usize])].push((region, entry));
            }
            at if at == self.current => self.push(entry),
            at => self.defer(at, entry),
        }
    }

    #[inline(always)]
    fn wake_by(&mut self, at: usize, time: Time) {
        self.due[at] = self.due[at].min(time);
        self.blocks_due[at / BLOCK] = self.blocks_due[at / BLOCK].min(time);
    }

    #[inline(always)]
    fn defer(&mut self, at: usize, entry: Entry<E>) {
        self.wake_by(at, entry.time);
        let own = &mut self.regions[at];
        match self.ends.iter().filter(|end| entry.time >= **end).count() {
            ahead if ahead < self.ends.len() => {
                own.near[(self.window + ahead) % NEAR_WINDOWS].push(entry)
            }
            _ => own.others.push(entry),
        }
    }

    /// Gives the time of the first event that this thread holds, or has sent since the last call.
    pub fn take_earliest(&mut self) -> Time {
        for (block, regions) in self
            .blocks_due
            .iter_mut()
            .zip(self.due.chunks(BLOCK))
            .filter(|(due, _)| **due < self.end)
        {
            *block = regions.iter().copied().fold(NEVER, Time::min);
        }
        self.blocks_due
            .iter()
            .copied()
            .fold(std::mem::replace(&mut self.earliest_sent, NEVER), Time::min)
    }

    /// Begins the window that has the time `first`, and gives its end, which is at most `limit`.
    pub fn begin_window(&mut self, first: Time, limit: Time, lookahead: Time) -> Time {
        let number = first.0 / lookahead.0;
        self.ends = std::array::from_fn(|ahead| Time((number + 1 + ahead as u64) * lookahead.0));
        (self.window, self.end) = (number as usize, self.ends[0].min(limit));
        self.end
    }

    /// Lists the regions that have something to do in this window.
    pub fn list_due_regions(&self, list: &mut Vec<u32>) {
        list.clear();
        let blocks =
            self.due.chunks(BLOCK).zip((self.first..).step_by(BLOCK)).zip(&self.blocks_due);
        for ((regions, first), _) in blocks.filter(|(_, due)| **due < self.end) {
            list.extend(
                regions
                    .iter()
                    .zip(first..)
                    .filter(|(due, _)| **due < self.end)
                    .map(|(_, region)| region),
            );
        }
    }

    /// Enters a region to run its events of this window.
    #[inline]
    pub fn begin_region(&mut self, region: u32) {
        self.enter(region);
        let near = &mut self.regions[self.current].near;
        let own = &mut near[self.window % NEAR_WINDOWS];
        std::mem::swap(own, &mut self.batch);
        self.batch.reverse();
        self.batch.sort_unstable();
        if self.end < self.ends[0] {
            own.extend(
                self.batch.drain(..self.batch.partition_point(|entry| entry.time >= self.end)),
            );
        }
        let starts = [self.end, self.ends[0], self.ends[1]].into_iter().zip(self.window..);
        let mut waiting = starts.filter(|(_, window)| !near[window % NEAR_WINDOWS].is_empty());
        self.due[self.current] = waiting.next().map_or(NEVER, |(start, _)| start);
    }

    /// Enters a region between two windows, to schedule events in it.
    pub fn enter(&mut self, region: u32) {
        self.current = (region - self.first) as usize;
    }

    /// Gives the events of a region that have come for this window.
    pub fn arriving(&self, region: u32) -> &[Entry<E>] {
        &self.regions[(region - self.first) as usize].near[self.window % NEAR_WINDOWS]
    }

    pub fn prefetch(&self, region: u32) {
        prefetch(self.arriving(region));
        self.regions[(region - self.first) as usize]
            .others
            .peek()
            .inspect(|first| prefetch(*first));
    }

    /// Takes the running region's first event, if it is due in this window.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Entry<E>> {
        let others = &mut self.regions[self.current].others;
        match others.peek().filter(|entry| entry.time < self.end) {
            Some(first) if self.batch.last().is_none_or(|last| first > last) => others.pop(),
            _ => self.batch.pop(),
        }
    }

    /// Leaves the running region, which also has something to do at `wake`.
    #[inline]
    pub fn leave(&mut self, wake: Time) {
        let at = std::mem::replace(&mut self.current, usize::MAX);
        let first = self.regions[at].others.peek().map_or(NEVER, |entry| entry.time);
        self.wake_by(at, first.min(wake));
    }

    /// Removes the distant events that `is_wanted` rejects.
    pub fn retain(&mut self, is_wanted: impl Fn(&E) -> bool) {
        self.regions
            .iter_mut()
            .for_each(|region| region.others.retain(|entry| is_wanted(&entry.event)));
    }

    /// Removes all pending events, in no particular order.
    pub fn drain(&mut self) -> impl Iterator<Item = E> {
        let all = self.regions.iter_mut().flat_map(|it| {
            it.near.iter_mut().flat_map(|own| own.drain(..)).chain(it.others.drain())
        });
        all.map(|entry| entry.event)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const LOOKAHEAD: Time = Time(10);

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// Each event that runs schedules the next two of `steps`.
        #[test]
        fn each_region_runs_all_its_events_in_order(steps in prop::collection::vec((0..3u32, 0..4u64, 0..7u32), 0..300)) {
            let (mut queue, mut steps) = (EventQueue::new(&[0; 3], 1, 0), steps.into_iter().zip(1..));
            let (mut sent, mut run) = ([(); 3].map(|()| Vec::new()), [(); 3].map(|()| Vec::new()));
            queue.send(0, Entry { time: Time(0), order: 0, event: () });
            sent[0].push((Time(0), 0));
            while let Some(start) = Some(queue.take_earliest()).filter(|it| *it != NEVER) {
                // Some windows are cut short, as for a reading of the counters.
                queue.begin_window(start, start + Time(1 + start.0 % 17), LOOKAHEAD);
                let mut regions = Vec::new();
                queue.list_due_regions(&mut regions);
                for region in regions {
                    queue.begin_region(region);
                    while let Some(Entry { time: now, order, .. }) = queue.pop() {
                        run[region as usize].push((now, order));
                        for ((to, digit, shift), order) in steps.by_ref().take(2) {
                            let time = now + Time(digit << shift) + if to == region { Time(0) } else { LOOKAHEAD };
                            sent[to as usize].push((time, order));
                            queue.send(to, Entry { time, order, event: () });
                        }
                    }
                    queue.leave(NEVER);
                }
            }
            sent.iter_mut().for_each(|all| all.sort_unstable());
            prop_assert_eq!(run, sent);
        }
    }
}
