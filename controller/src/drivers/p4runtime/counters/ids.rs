//! The counters that the programs in `p4/` have, and their ids in a running program. A user's own
//! program may lack any of them.

use p4runtime_proto::config::{self, P4Info};
use p4runtime_proto::p4info::Object;
use quench_targets::v1model;

use crate::counters::{CounterKind, CounterSet};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    Sent,
    Received,
    Selected,
    Offered,
    Gaps,
    Late,
    Taken,
    Depths,
    Marks,
    Samples,
    Requests,
    Notifications,
    Refused,
    Unroutable,
    ProtectionDrops,
}

impl Counter {
    /// Gives the count that is derived from this counter. Those with none only help to find drops,
    /// or the queues in use.
    fn kind(self) -> Option<CounterKind> {
        Some(match self {
            Self::Sent => CounterKind::Sent,
            Self::Received => CounterKind::Received,
            Self::Offered => CounterKind::Drops,
            Self::Selected | Self::Gaps | Self::Late | Self::Taken => return None,
            Self::Depths => CounterKind::Depths,
            Self::Marks => CounterKind::Marks,
            Self::Samples => CounterKind::Samples,
            Self::Requests => CounterKind::Requests,
            Self::Notifications => CounterKind::Notifications,
            Self::Refused => CounterKind::Refused,
            Self::Unroutable => CounterKind::Unroutable,
            Self::ProtectionDrops => CounterKind::ProtectionDrops,
        })
    }
}

const NAMES: [(Counter, &str); 15] = [
    (Counter::Sent, v1model::SENT),
    (Counter::Received, v1model::RECEIVED),
    (Counter::Selected, "quench_queue_selected"),
    (Counter::Offered, "quench_queue_offered"),
    (Counter::Gaps, "quench_queue_gaps"),
    (Counter::Late, "quench_queue_late"),
    (Counter::Taken, "quench_queue_taken"),
    (Counter::Depths, v1model::DEPTHS),
    (Counter::Marks, quench_targets::v1model::MARKS),
    (Counter::Samples, "quench_qcn_samples"),
    (Counter::Requests, "quench_qcn_requests"),
    (Counter::Notifications, quench_targets::v1model::NOTIFICATIONS),
    (Counter::Refused, "quench_qcn_refused"),
    (Counter::Unroutable, "quench_unroutable"),
    (Counter::ProtectionDrops, quench_targets::v1model::PROTECTION_DROPS),
];

/// The queue counters are useful only together: without the depths, every offered packet would
/// count as a drop. The v1model program has `Gaps`, and the Tofino program has `Taken`.
const QUEUE: [Counter; 4] = [Counter::Offered, Counter::Depths, Counter::Gaps, Counter::Taken];

#[derive(Debug, Clone, Copy, Default)]
pub struct CounterIds([Option<u32>; NAMES.len()]);

impl CounterIds {
    pub fn of_program(info: &P4Info) -> Self {
        let mut ids = Self::default();
        for (counter, name) in NAMES {
            ids.0[counter as usize] = info.by_name::<config::Counter>(name).ok().map(Object::id);
        }
        let [offered, depths, gaps, taken] = QUEUE.map(|counter| ids.of(counter).is_some());
        if !(offered && depths && (gaps || taken)) {
            QUEUE.iter().for_each(|&counter| ids.0[counter as usize] = None);
        }
        ids
    }

    pub fn of(&self, counter: Counter) -> Option<u32> {
        self.0[counter as usize]
    }

    /// Gives what a switch with these counters can report.
    pub fn available(&self) -> CounterSet {
        let present = NAMES.into_iter().filter(|(counter, _)| self.of(*counter).is_some());
        present.filter_map(|(counter, _)| counter.kind()).collect()
    }
}

#[cfg(test)]
mod tests {
    use quench_targets::tofino::Chip;

    use super::*;
    use crate::drivers::{stratum, v1model};

    #[test]
    fn quench_has_every_counter_and_half_of_the_queue_telemetry_is_none() {
        let mut info = v1model::PROGRAM.info.clone();
        let lacks = |info| {
            let ids = CounterIds::of_program(info);
            Vec::from_iter(NAMES.map(|(of, _)| of).into_iter().filter(|&of| ids.of(of).is_none()))
        };
        assert_eq!(lacks(&v1model::PROGRAM.info), [Counter::Taken]);
        for chip in [Chip::Tofino1, Chip::Tofino2] {
            assert_eq!(
                lacks(&stratum::program(chip).info),
                [Counter::Selected, Counter::Gaps, Counter::Late, Counter::ProtectionDrops]
            );
        }
        info.counters.retain(|counter| counter.name() != "quench_queue_depth");
        let ids = CounterIds::of_program(&info);
        assert!(ids.of(Counter::Offered).is_none() && ids.of(Counter::Sent).is_some());
        let kinds = [CounterKind::Drops, CounterKind::Depths, CounterKind::Sent];
        assert_eq!(kinds.map(|kind| ids.available().contains(kind)), [false, false, true]);
    }
}
