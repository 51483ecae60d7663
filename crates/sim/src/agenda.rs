//! What is due, in order of time.

use std::collections::VecDeque;

use quench_limiter::validation::ValidNotification;
use quench_scenario::Arrival;
use quench_units::Time;

use crate::network::End;
use crate::wire::Frame;

pub enum Event {
    /// A frame's last bit reaches the end of a link.
    Arrive(End, Frame),
    /// A host acts on a notification.
    React(u32, Box<ValidNotification>),
    Switch(u32),
    Host(u32),
    Flow(u32),
    /// One of the scenario's listed flows.
    Start(u32),
    /// Any flow leaves.
    Stop(u32),
    /// A listed flow takes the step at this position.
    Step(u32, u32),
    /// A listed flow's burst or pause ends.
    Turn(u32),
    /// The next flow of the workload at this position.
    Workload(u32, Arrival),
}

const DIGIT_BITS: u32 = 6;
const DIGITS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(DIGIT_BITS) as usize;
/// A bucket that has held more gives its memory back.
const KEPT_EVENTS: usize = 1024;

/// Events at one time keep the order in which they were added.
///
/// It is a radix heap: Ahuja, Mehlhorn, Orlin and Tarjan, "Faster Algorithms for the Shortest Path
/// Problem". An event waits in the bucket for the highest digit in which its time differs from
/// `base`, and so its cost does not grow with the number of others.
pub struct Agenda<E = Event> {
    /// No event is earlier.
    base: u64,
    buckets: Vec<VecDeque<(Time, E)>>,
    /// For each level, a bit for each bucket that has events.
    occupied: [u64; LEVELS],
}

/// Keeps one owner from filling the agenda. The owner wakes at the earliest time that it has asked
/// for, finds what is due, and asks again.
#[derive(Debug, Clone, Copy, Default)]
pub struct Alarm(Option<Time>);

impl<E> Default for Agenda<E> {
    fn default() -> Self {
        let buckets = (0..LEVELS * DIGITS).map(|_| VecDeque::new()).collect();
        Self { base: 0, buckets, occupied: [0; LEVELS] }
    }
}

impl<E> Agenda<E> {
    /// `time` is not before that of the last event that was taken.
    #[inline]
    pub fn add(&mut self, time: Time, event: E) {
        assert!(time.0 >= self.base, "an event is in the past");
        let level = ((time.0 ^ self.base) | 1).ilog2() / DIGIT_BITS;
        let digit = (time.0 >> (level * DIGIT_BITS)) as usize % DIGITS;
        self.occupied[level as usize] |= 1 << digit;
        self.buckets[level as usize * DIGITS + digit].push_back((time, event));
    }

    /// Removes the events that `is_wanted` rejects. The others keep their order.
    pub fn retain(&mut self, is_wanted: impl Fn(&E) -> bool) {
        for (at, bucket) in self.buckets.iter_mut().enumerate() {
            bucket.retain(|(_, event)| is_wanted(event));
            bucket.shrink_to(KEPT_EVENTS);
            self.occupied[at / DIGITS] &= !(u64::from(bucket.is_empty()) << (at % DIGITS));
        }
    }

    #[inline]
    pub fn next_before(&mut self, end: Time) -> Option<(Time, E)> {
        loop {
            let level = self.occupied.iter().position(|digits| *digits != 0)?;
            let digit = self.occupied[level].trailing_zeros() as usize;
            let bucket = &mut self.buckets[level * DIGITS + digit];
            if level == 0 || bucket.len() == 1 {
                self.base = bucket.front().filter(|(time, _)| *time < end)?.0.0;
                self.occupied[level] &= !(u64::from(bucket.len() == 1) << digit);
                return bucket.pop_front();
            }
            self.base = bucket.iter().map(|(time, _)| *time).min().filter(|time| *time < end)?.0;
            self.occupied[level] &= !(1 << digit);
            let mut events = std::mem::take(bucket);
            events.drain(..).for_each(|(time, event)| self.add(time, event));
            if events.capacity() <= KEPT_EVENTS {
                self.buckets[level * DIGITS + digit] = events;
            }
        }
    }
}

impl Agenda {
    pub fn frames_on_links(&self) -> u64 {
        let events = self.buckets.iter().flatten();
        events.filter(|(_, event)| matches!(event, Event::Arrive(..))).count() as u64
    }
}

impl Alarm {
    pub fn set(&mut self, due: Option<Time>, event: Event, agenda: &mut Agenda) {
        if let Some(due) = due.filter(|due| self.0.is_none_or(|set| *due < set)) {
            self.0 = Some(due);
            agenda.add(due, event);
        }
    }

    /// False for an event that an earlier one has replaced.
    pub fn rings(&mut self, now: Time) -> bool {
        self.0.take_if(|set| *set == now).is_some()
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
        fn events_come_by_time_and_then_as_they_were_added(
            steps in prop::collection::vec((0..3u8, 0..8u64, 0..40u32), 0..300),
        ) {
            let (mut agenda, mut sorted, mut now) = (Agenda::default(), BTreeSet::new(), Time(0));
            for (serial, (kind, digit, shift)) in steps.into_iter().enumerate() {
                let time = now + Time(digit << shift);
                if serial % 50 == 49 {
                    agenda.retain(|kept| kept % 3 != 0);
                    sorted.retain(|(_, kept)| kept % 3 != 0);
                }
                if kind != 0 {
                    agenda.add(time, serial);
                    sorted.insert((time, serial));
                    continue;
                }
                let due = sorted.first().copied().filter(|(due, _)| *due < time);
                prop_assert_eq!(agenda.next_before(time), due);
                now = due.inspect(|event| _ = sorted.remove(event)).map_or(time, |(due, _)| due);
            }
        }
    }
}
