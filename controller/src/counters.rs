//! A switch's counters, in a form that means the same on every target.
//!
//! A driver gives a [`Reading`] of counts that start again from 0 whenever the switch resets them.
//! An [`Accumulator`] turns those into the totals that the API and the metrics show.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use quench_api::v1::{AttachedPort, PortCounters, ReadBuffersResponse, SwitchCounters};
use quench_units::Time;

/// How long a queue's counts must stand still before the packets that never left it count as
/// dropped. A reading that has not settled is repeated after this time.
pub const SETTLING_TIME: Duration = Duration::from_millis(500);

/// Something that a switch may count. A user's own program can lack any of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CounterKind {
    Sent,
    Received,
    Drops,
    Depths,
    Marks,
    Samples,
    Requests,
    Notifications,
    Refused,
    Unroutable,
    ProtectionDrops,
    /// The peak of each queue, in place of its depths.
    Watermarks,
    /// PFC's frames, in place of its pauses and their times.
    PauseFrames,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct CounterSet(u32);

impl CounterSet {
    pub fn contains(self, kind: CounterKind) -> bool {
        self.0 & 1 << kind as u32 != 0
    }
}

impl FromIterator<CounterKind> for CounterSet {
    fn from_iter<I: IntoIterator<Item = CounterKind>>(kinds: I) -> Self {
        Self(kinds.into_iter().fold(0, |set, kind| set | 1 << kind as u32))
    }
}

/// What a driver has read from a switch.
pub struct Reading {
    /// When the packet and byte counts were read, by the driver's clock.
    pub time: Time,
    /// Every port, in the fabric's order, with the counts of each of its queues by id. Queue 0 has
    /// the received counts too. The counts are since the switch last reset them, but the driver
    /// itself carries the histograms through a reset, and goes on listing each queue that was used.
    pub ports: Vec<(u32, BTreeMap<u32, PortCounters>)>,
    pub details: CounterDetails,
    /// The counts of the shared buffer and of PFC, which a new program does not reset.
    pub buffers: Option<ReadBuffersResponse>,
    /// Whether the driver knows of a reset since its last reading. A count that fell is taken for a
    /// reset in any case.
    pub was_reset: bool,
    /// How long the driver may still need to find the drops from before its first reading. It is
    /// zero once they are all counted.
    pub settles_within: Duration,
}

/// What a reading has beyond the API's [`SwitchCounters`].
#[derive(Default)]
pub struct CounterDetails {
    /// What the switch counts. Every other count is 0.
    pub available: CounterSet,
    /// The discards of each port.
    pub discards: HashMap<u32, Discards>,
    /// For each port, queue depths in bytes and how many packets met each depth. It is empty for a
    /// switch that measures its queues in packets.
    pub depths: HashMap<u32, Vec<(u64, u64)>>,
    /// The packets and bytes that each port has sent, if it counts them more often than its queues do.
    pub sent: HashMap<u32, [u64; 2]>,
    /// This is `None` for a switch whose counters are always up to date.
    pub poll_periods: Option<PollPeriods>,
    /// The ports that the switch has, if they come with its counters.
    pub ports: Option<Vec<AttachedPort>>,
}

/// How often a switch fetches its counters from its chip.
#[derive(Debug, Clone, Copy)]
pub struct PollPeriods {
    pub counts: Duration,
    pub watermarks: Duration,
}

/// The frames that arrived at a port and were dropped in ingress.
#[derive(Clone, Copy, Default)]
pub struct Discards {
    pub refused: u64,
    pub unroutable: u64,
}

/// A total that never falls, from a counter that can start again from 0.
#[derive(Default)]
pub struct MonotonicCount {
    last: u64,
    /// What the switch had counted before its last reset.
    carried: u64,
}

impl MonotonicCount {
    /// Takes the counter's present value, and gives the total. A value that fell means a reset.
    pub fn update(&mut self, value: u64) -> u64 {
        self.carried += if value < self.last { self.last } else { 0 };
        self.last = value;
        self.carried + value
    }
}

/// Keeps one switch's totals through resets and reconnections.
#[derive(Default)]
pub struct Accumulator {
    /// The totals of each port and queue. A port is the sum of its queues.
    queues: HashMap<(u32, u32), [MonotonicCount; 10]>,
    pfc: HashMap<(u32, u32), [MonotonicCount; 5]>,
    /// The totals of each port's refused and unroutable frames.
    discards: HashMap<u32, [MonotonicCount; 2]>,
    sent: HashMap<u32, [MonotonicCount; 2]>,
    /// The time from which readings are published.
    publish_from: Option<Time>,
}

/// Replaces each count by its total.
fn update_all<const N: usize>(counts: [&mut u64; N], totals: &mut [MonotonicCount; N]) {
    counts.into_iter().zip(totals).for_each(|(count, total)| *count = total.update(*count));
}

impl Accumulator {
    /// Holds back readings until they settle, as a new driver needs.
    pub fn wait_until_settled(&mut self) {
        self.publish_from = None;
    }

    /// Adds a reading of the switch `name`, and gives the totals.
    ///
    /// It gives `None` while the first readings have not settled. An earlier controller may have
    /// published the drops that are still to be found, and that count must not fall.
    pub fn update(
        &mut self,
        name: &str,
        Reading { time, ports, mut details, buffers, was_reset, settles_within }: Reading,
    ) -> Option<(SwitchCounters, CounterDetails)> {
        if was_reset {
            let queues = self.queues.values_mut().flatten();
            let all = queues.chain(self.discards.values_mut().flatten());
            all.for_each(|total| _ = total.update(0));
        }
        let settled_by = time + settles_within.into();
        let publish_from = self.publish_from.map_or(settled_by, |earlier| earlier.min(settled_by));
        self.publish_from = Some(publish_from);
        if time < publish_from {
            return None;
        }
        let ReadBuffersResponse { buffer, queues } = buffers.unwrap_or_default();
        let mut pfc = BTreeMap::<u32, Vec<_>>::new();
        for queue in queues {
            pfc.entry(queue.port).or_default().extend(queue.counters.map(|it| (queue.queue, it)));
        }
        let accumulate = |(port, mut queues): (u32, BTreeMap<u32, PortCounters>)| {
            for (queue, mut counters) in pfc.remove(&port).unwrap_or_default() {
                update_all(counters.counts(), self.pfc.entry((port, queue)).or_default());
                queues.entry(queue).or_default().pfc = Some(Box::new(counters));
            }
            let Discards { refused, unroutable } = details.discards.entry(port).or_default();
            update_all([refused, unroutable], self.discards.entry(port).or_default());
            for (id, queue) in &mut queues {
                let totals = self.queues.entry((port, *id)).or_default();
                update_all(queue.counts(), totals);
            }
            let mut sum = PortCounters::of_queues(port, queues);
            if let Some([packets, bytes]) = details.sent.get_mut(&port) {
                update_all([packets, bytes], self.sent.entry(port).or_default());
                (sum.sent_packets, sum.sent_bytes) = (*packets, *bytes);
            }
            if let Some(first) = sum.queues.get_mut(&0) {
                (first.received_packets, first.received_bytes) = (0, 0);
            }
            sum
        };
        let ports = ports.into_iter().map(accumulate).collect();
        Some((SwitchCounters { name: name.into(), time_ns: time.0, ports, buffer }, details))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(second: u64, marks: u64) -> Reading {
        Reading {
            buffers: None,
            time: Time::from_secs(second),
            ports: vec![(0, [(0, PortCounters { marks, ..Default::default() })].into())],
            details: CounterDetails::default(),
            was_reset: false,
            settles_within: Duration::ZERO,
        }
    }

    #[test]
    fn counts_go_on_through_a_reset() {
        let mut totals = Accumulator::default();
        let mut update = |reading| totals.update("s", reading).unwrap().0.ports[0].marks;
        assert_eq!([5, 6, 1, 8].map(|marks| update(reading(0, marks))), [5, 6, 7, 14]);
        assert_eq!(update(Reading { was_reset: true, ..reading(0, 9) }), 14 + 9);
    }

    #[test]
    fn readings_are_held_back_until_they_settle_or_their_time_is_up() {
        let is_published = |totals: &mut Accumulator, second, wait| {
            let settles_within = Duration::from_secs(wait);
            totals.update("s", Reading { settles_within, ..reading(second, 0) }).is_some()
        };
        let totals = &mut Accumulator::default();
        assert_eq!([1, 3, 4].map(|second| is_published(totals, second, 3)), [false, false, true]);
        totals.wait_until_settled();
        let published = [(5, 3), (6, 0), (7, 3)].map(|(at, wait)| is_published(totals, at, wait));
        assert_eq!(published, [false, true, true]);
    }
}
