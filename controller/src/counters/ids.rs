//! The counters of `p4/`, and their ids in a program. Someone else's program may lack any of them.

use p4runtime_proto::config::{self, P4Info};
use p4runtime_proto::p4info::Object;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    Sent,
    Received,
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

const NAMES: [(Counter, &str); 14] = [
    (Counter::Sent, "quench_port_sent"),
    (Counter::Received, "quench_port_received"),
    (Counter::Offered, "quench_queue_offered"),
    (Counter::Gaps, "quench_queue_gaps"),
    (Counter::Late, "quench_queue_late"),
    (Counter::Taken, "quench_queue_taken"),
    (Counter::Depths, "quench_queue_depth"),
    (Counter::Marks, quench_targets::v1model::MARKS),
    (Counter::Samples, "quench_qcn_samples"),
    (Counter::Requests, "quench_qcn_requests"),
    (Counter::Notifications, quench_targets::v1model::NOTIFICATIONS),
    (Counter::Refused, "quench_qcn_refused"),
    (Counter::Unroutable, "quench_unroutable"),
    (Counter::ProtectionDrops, quench_targets::v1model::PROTECTION_DROPS),
];

/// These mean something only together: without the depths, all that was offered would be a drop.
/// v1model has the gaps, and Tofino what was taken.
const QUEUE: [Counter; 4] = [Counter::Offered, Counter::Depths, Counter::Gaps, Counter::Taken];

#[derive(Debug, Clone, Copy, Default)]
pub struct Ids([Option<u32>; NAMES.len()]);

impl Ids {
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
}

#[cfg(test)]
mod tests {
    use quench_targets::tofino::Chip;

    use super::*;
    use crate::switch::dialect::{Dialect, P4INFO};

    #[test]
    fn quench_has_every_counter_and_half_of_the_queue_telemetry_is_none() {
        let mut info = P4INFO.clone();
        let lacks = |info| {
            let ids = Ids::of_program(info);
            Vec::from_iter(NAMES.map(|(of, _)| of).into_iter().filter(|&of| ids.of(of).is_none()))
        };
        assert_eq!(lacks(&P4INFO), [Counter::Taken]);
        for chip in [Chip::Tofino1, Chip::Tofino2] {
            assert_eq!(
                lacks(Dialect::Stratum(chip).info()),
                [Counter::Gaps, Counter::Late, Counter::ProtectionDrops]
            );
        }
        info.counters.retain(|counter| counter.name() != "quench_queue_depth");
        let ids = Ids::of_program(&info);
        assert!(ids.of(Counter::Offered).is_none() && ids.of(Counter::Sent).is_some());
    }
}
