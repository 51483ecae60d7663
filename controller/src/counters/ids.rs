//! The counters of `p4/`, and their ids in a program. Someone else's program may lack any of them.

use p4runtime_proto::config::{self, P4Info};
use p4runtime_proto::p4info::Object;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Counter {
    Sent,
    Received,
    Offered,
    Gaps,
    Depths,
    Marks,
    Samples,
    Requests,
    Notifications,
    Refused,
    Unroutable,
}

const NAMES: [(Counter, &str); 11] = [
    (Counter::Sent, "quench_port_sent"),
    (Counter::Received, "quench_port_received"),
    (Counter::Offered, "quench_queue_offered"),
    (Counter::Gaps, "quench_queue_gaps"),
    (Counter::Depths, "quench_queue_depth"),
    (Counter::Marks, "quench_ecn_marks"),
    (Counter::Samples, "quench_qcn_samples"),
    (Counter::Requests, "quench_qcn_requests"),
    (Counter::Notifications, "quench_qcn_notifications"),
    (Counter::Refused, "quench_qcn_refused"),
    (Counter::Unroutable, "quench_unroutable"),
];

/// These mean something only together: without the depths, all that was offered would be a drop.
const QUEUE: [Counter; 3] = [Counter::Offered, Counter::Gaps, Counter::Depths];

#[derive(Debug, Clone, Copy, Default)]
pub struct Ids([Option<u32>; NAMES.len()]);

impl Ids {
    pub fn of_program(info: &P4Info) -> Self {
        let mut ids = Self::default();
        for (counter, name) in NAMES {
            ids.0[counter as usize] = info.by_name::<config::Counter>(name).ok().map(Object::id);
        }
        if QUEUE.iter().any(|&counter| ids.of(counter).is_none()) {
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
    use super::*;
    use crate::reconcile::P4INFO;

    #[test]
    fn quench_has_every_counter_and_half_of_the_queue_telemetry_is_none() {
        let mut info = P4INFO.clone();
        assert!(Ids::of_program(&info).0.iter().all(Option::is_some));
        info.counters.retain(|counter| counter.name() != "quench_queue_depth");
        let ids = Ids::of_program(&info);
        assert!(ids.of(Counter::Offered).is_none() && ids.of(Counter::Sent).is_some());
    }
}
