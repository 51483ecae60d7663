//! The priority queue of pending events.

use std::collections::VecDeque;

use quench_units::Time;

const DIGIT_BITS: u32 = 6;
const DIGITS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(DIGIT_BITS) as usize;
/// A bucket that has held more events than this gives its memory back.
const MAX_KEPT_CAPACITY: usize = 1024;

/// Yields events by their time, and those of one instant by their `order`.
///
/// It is a radix heap: Ahuja, Mehlhorn, Orlin and Tarjan, "Faster Algorithms for the Shortest Path
/// Problem". An event waits in the bucket for the highest digit in which its time differs from
/// `base`, so its cost does not grow with the number of other events. A bucket of level 0 holds a
/// single instant, and is sorted when that instant comes.
pub struct EventQueue<E> {
    /// No event is earlier than this.
    base: u64,
    buckets: Vec<VecDeque<Entry<E>>>,
    /// For each level, a bit for each bucket that has events.
    occupied: [u64; LEVELS],
    /// The latest instant whose bucket was sorted. Events for that instant are inserted in order.
    sorted_instant: Time,
}

struct Entry<E> {
    time: Time,
    order: u64,
    event: E,
}

impl<E> Default for EventQueue<E> {
    fn default() -> Self {
        let buckets = (0..LEVELS * DIGITS).map(|_| VecDeque::new()).collect();
        Self { base: 0, buckets, occupied: [0; LEVELS], sorted_instant: Time(u64::MAX) }
    }
}

impl<E> EventQueue<E> {
    /// `time` must not be before that of the last event that was taken.
    #[inline]
    pub fn push(&mut self, time: Time, order: u64, event: E) {
        assert!(time.0 >= self.base, "an event is in the past");
        let (is_sorted, entry) = (time == self.sorted_instant, Entry { time, order, event });
        let bucket = self.occupy_bucket(time);
        if is_sorted {
            bucket.insert(bucket.partition_point(|other| other.order < order), entry);
        } else {
            bucket.push_back(entry);
        }
    }

    /// Takes the first event, if it is due before `end`.
    #[inline]
    pub fn pop_before(&mut self, end: Time) -> Option<(Time, E)> {
        loop {
            let level = self.occupied.iter().position(|digits| *digits != 0)?;
            let digit = self.occupied[level].trailing_zeros() as usize;
            let bucket = &mut self.buckets[level * DIGITS + digit];
            if level == 0 || bucket.len() == 1 {
                let time = bucket.front().filter(|entry| entry.time < end)?.time;
                self.base = time.0;
                if bucket.len() == 1 {
                    self.occupied[level] &= !(1 << digit);
                } else if self.sorted_instant != time {
                    self.sorted_instant = time;
                    bucket.make_contiguous().sort_unstable_by_key(|entry| entry.order);
                }
                return bucket.pop_front().map(|entry| (time, entry.event));
            }
            self.base = bucket.iter().map(|entry| entry.time).min().filter(|time| *time < end)?.0;
            self.occupied[level] &= !(1 << digit);
            let mut entries = std::mem::take(bucket);
            entries.drain(..).for_each(|entry| self.occupy_bucket(entry.time).push_back(entry));
            if entries.capacity() <= MAX_KEPT_CAPACITY {
                self.buckets[level * DIGITS + digit] = entries;
            }
        }
    }

    /// Removes the events that `is_wanted` rejects.
    pub fn retain(&mut self, is_wanted: impl Fn(&E) -> bool) {
        for (at, bucket) in self.buckets.iter_mut().enumerate() {
            bucket.retain(|entry| is_wanted(&entry.event));
            bucket.shrink_to(MAX_KEPT_CAPACITY);
            self.occupied[at / DIGITS] &= !(u64::from(bucket.is_empty()) << (at % DIGITS));
        }
    }

    /// Visits the pending events, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &E> {
        self.buckets.iter().flatten().map(|entry| &entry.event)
    }

    /// Marks the bucket for `time` as occupied, and gives it.
    #[inline]
    fn occupy_bucket(&mut self, time: Time) -> &mut VecDeque<Entry<E>> {
        let level = ((time.0 ^ self.base) | 1).ilog2() / DIGIT_BITS;
        let digit = (time.0 >> (level * DIGIT_BITS)) as usize % DIGITS;
        self.occupied[level as usize] |= 1 << digit;
        &mut self.buckets[level as usize * DIGITS + digit]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn events_come_by_time_and_then_by_order(
            steps in prop::collection::vec((0..3u8, 0..4u64, 0..40u32, 0..5u64), 0..300),
        ) {
            let (mut queue, mut sorted, mut now) = (EventQueue::default(), BTreeSet::new(), Time(0));
            for (serial, (kind, digit, shift, node)) in (0..).zip(steps) {
                let (time, order) = (now + Time(digit << shift), node << 32 | serial);
                if serial % 50 == 49 {
                    queue.retain(|kept| kept % 3 != 0);
                    sorted.retain(|(_, kept)| kept % 3 != 0);
                }
                if kind != 0 {
                    queue.push(time, order, order);
                    sorted.insert((time, order));
                    continue;
                }
                let due = sorted.first().copied().filter(|(due, _)| *due < time);
                prop_assert_eq!(queue.pop_before(time), due);
                now = due.inspect(|event| _ = sorted.remove(event)).map_or(time, |(due, _)| due);
            }
        }
    }
}
