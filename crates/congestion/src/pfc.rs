//! Priority-based flow control (IEEE 802.1Qbb): the pause frame, and the timers of its receiver.

use quench_units::ethernet::{MIN_FRAME, Mac};
use quench_units::{Bytes, QueueId, QueueSet, Rate, Time};

const DESTINATION: [u8; 6] = [0x01, 0x80, 0xc2, 0, 0, 1];
/// The EtherType of MAC control, and PFC's opcode.
const TYPE_AND_OPCODE: [u8; 4] = [0x88, 0x08, 0x01, 0x01];
/// A pause is counted in the time that this takes on the link.
pub const QUANTUM: Bytes = Bytes(64);
/// The quanta of an XOFF. An XON has 0.
pub const XOFF: u16 = u16::MAX;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PauseFrame {
    /// The priorities whose entries in `quanta` count.
    pub priorities: QueueSet,
    pub quanta: [u16; QueueId::COUNT],
}

/// How long a pause of this many `quanta` lasts on a link of `rate`.
pub fn pause_time(quanta: u16, rate: Rate) -> Time {
    rate.time_for(Bytes(u64::from(quanta) * QUANTUM.0))
}

impl PauseFrame {
    /// Replaces the contents of `frame`.
    pub fn write(&self, source: Mac, frame: &mut Vec<u8>) {
        frame.clear();
        frame.extend(DESTINATION.into_iter().chain(source.0).chain(TYPE_AND_OPCODE));
        frame.extend([0, self.priorities.0]);
        frame.extend(self.quanta.into_iter().flat_map(u16::to_be_bytes));
        frame.resize(MIN_FRAME.0 as usize, 0);
    }

    /// Gives `None` for any other kind of frame.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let head: &[u8; 34] = frame.first_chunk()?;
        (head[12..16] == TYPE_AND_OPCODE && head[..6] == DESTINATION).then(|| Self {
            priorities: QueueSet(head[17]),
            quanta: std::array::from_fn(|at| {
                u16::from_be_bytes([head[18 + 2 * at], head[19 + 2 * at]])
            }),
        })
    }

    /// Gives each priority of the frame, and its quanta.
    pub fn entries(self) -> impl Iterator<Item = (QueueId, u16)> {
        self.priorities.descending().map(move |priority| (priority, self.quanta[priority.index()]))
    }
}

/// Which priorities a link's transmitter must hold back. Its owner reports each pause frame, and
/// calls [`on_time`](Self::on_time) by the [`deadline`](Self::deadline).
#[derive(Debug, Clone, Default)]
pub struct PauseTimers {
    paused: QueueSet,
    timers: [PauseTimer; QueueId::COUNT],
}

#[derive(Debug, Clone, Copy, Default)]
struct PauseTimer {
    since: Time,
    until: Time,
    begun: u64,
    /// The length of all the pauses that have ended.
    total: Time,
}

impl PauseTimers {
    #[inline]
    pub fn paused(&self) -> QueueSet {
        self.paused
    }

    /// Obeys a frame's entries for the `enabled` priorities. Each replaces the running timer.
    pub fn on_frame(&mut self, frame: PauseFrame, enabled: QueueSet, rate: Rate, now: Time) {
        self.on_time(now);
        for (priority, quanta) in frame.entries().filter(|(it, _)| enabled.contains(*it)) {
            let timer = &mut self.timers[priority.index()];
            if quanta != 0 && !self.paused.contains(priority) {
                self.paused.insert(priority);
                (timer.since, timer.begun) = (now, timer.begun + 1);
            }
            timer.until = now + pause_time(quanta, rate);
        }
        self.on_time(now);
    }

    /// Ends the pauses that have expired.
    pub fn on_time(&mut self, now: Time) {
        for priority in self.paused.descending() {
            if self.timers[priority.index()].until <= now {
                self.resume(priority, now);
            }
        }
    }

    /// Ends a pause, if there is one, whatever time it has left.
    pub fn resume(&mut self, priority: QueueId, now: Time) {
        self.timers[priority.index()].total = self.paused_time(priority, now);
        self.paused.remove(priority);
    }

    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        self.paused.descending().map(|priority| self.timers[priority.index()].until).min()
    }

    /// When the priority's present pause began.
    pub fn paused_since(&self, priority: QueueId) -> Option<Time> {
        self.paused.contains(priority).then(|| self.timers[priority.index()].since)
    }

    /// How many pauses have begun. A frame that prolongs one does not count.
    pub fn pauses(&self, priority: QueueId) -> u64 {
        self.timers[priority.index()].begun
    }

    /// For how long the priority has been paused, in all.
    pub fn paused_time(&self, priority: QueueId, now: Time) -> Time {
        let PauseTimer { until, total, .. } = self.timers[priority.index()];
        total + self.paused_since(priority).map_or(Time(0), |since| until.min(now) - since)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const RATE: Rate = Rate::from_mbps(100_000);

    fn third(quanta: u16) -> PauseFrame {
        PauseFrame { priorities: QueueSet(8), quanta: [0, 0, 0, quanta, 0, 0, 0, 0] }
    }

    #[test]
    fn a_frame_has_the_layout_of_the_standard() {
        let mut frame = Vec::new();
        third(0xfffe).write(Mac([2, 0, 0, 0, 0, 9]), &mut frame);
        let head = [1, 0x80, 0xc2, 0, 0, 1, 2, 0, 0, 0, 0, 9, 0x88, 8, 1, 1, 0, 8];
        assert_eq!(frame, [&head[..], &[0; 6], &[0xff, 0xfe], &[0; 34]].concat());
        // The opcode 1 is the pause of a whole link, from IEEE 802.3x.
        frame[14] = 0;
        assert_eq!(PauseFrame::parse(&frame), None);
    }

    #[test]
    fn a_pause_is_prolonged_by_a_refresh_and_ends_by_xon_or_expiry() {
        let (mut timers, three) = (PauseTimers::default(), QueueId::new(3).unwrap());
        timers.on_frame(third(XOFF), QueueSet(4), RATE, Time(0));
        assert_eq!(timers.deadline(), None);
        // 65,535 quanta of 5.12 ns are 335,539.2 ns.
        timers.on_frame(third(XOFF), QueueSet(8), RATE, Time(1000));
        assert_eq!(timers.deadline(), Some(Time(336_540)));
        timers.on_frame(third(XOFF), QueueSet(8), RATE, Time(2000));
        timers.on_frame(third(0), QueueSet(8), RATE, Time(5000));
        assert_eq!((timers.paused(), timers.pauses(three)), (QueueSet(0), 1));
        timers.on_frame(third(100), QueueSet(8), RATE, Time(6000));
        timers.on_time(Time(9000));
        assert_eq!((timers.pauses(three), timers.paused_time(three, Time(9000))), (2, Time(4512)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_frame_is_read_as_it_was_written_unless_it_is_cut_short(
            priorities: u8, quanta: [u16; 8], length in 0..60usize,
        ) {
            let (pause, mut frame) = (PauseFrame { priorities: QueueSet(priorities), quanta }, vec![7]);
            pause.write(Mac::default(), &mut frame);
            prop_assert_eq!(PauseFrame::parse(&frame[..length]), (length >= 34).then_some(pause));
        }
    }
}
