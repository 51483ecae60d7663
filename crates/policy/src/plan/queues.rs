//! The queues that a port's classes are in, and how the port shares its link among them.

use quench_fabric::Switch;
use quench_units::{Fraction, PortScheduling, QueueId, QueueSet, Rate, Scheduling};
use quench_yaml::Problem;

use super::{Class, PortPlan};
use crate::Queue;

/// Notifications overtake data in this queue, which is strict unless a profile says otherwise.
pub const NOTIFICATION_QUEUE: QueueId = QueueId::HIGHEST;

impl Class {
    pub fn queue_id(&self) -> QueueId {
        self.queue.map_or(QueueId::DEFAULT, |queue| queue.id)
    }

    pub fn is_lossless(&self) -> bool {
        self.queue.is_some_and(|queue| queue.is_lossless)
    }
}

impl PortPlan {
    /// Whether any of the port's classes is outside queue 0.
    pub fn has_several_queues(&self) -> bool {
        self.queues_with_classes() > 1
    }

    /// Gives a bit for each queue that has a class.
    fn queues_with_classes(&self) -> u8 {
        self.classes.iter().fold(0, |all, class| all | 1 << class.queue_id().get())
    }

    pub fn lossless_queues(&self) -> QueueSet {
        self.classes.iter().filter(|class| class.is_lossless()).map(Class::queue_id).collect()
    }

    pub fn classes_in(&self, queue: QueueId) -> impl Iterator<Item = &Class> + Clone {
        self.classes.iter().filter(move |class| class.queue_id() == queue)
    }

    /// Gives the queues that data can be in. Queue 0 is always one, as flooded frames go there.
    pub fn data_queues(&self) -> impl Iterator<Item = QueueId> + Clone + use<> {
        let used = self.queues_with_classes() | 1;
        QueueId::all().filter(move |queue| used >> queue.get() & 1 != 0)
    }

    pub fn scheduling(&self) -> PortScheduling {
        let mut all = PortScheduling::default();
        all[NOTIFICATION_QUEUE.index()] = Scheduling::Strict;
        for queue in self.classes.iter().filter_map(|class| class.queue) {
            all[queue.id.index()] = queue.scheduling;
        }
        all
    }

    /// Whether both ports put data in the same queues, and serve them alike.
    pub fn has_same_queues(&self, other: &Self) -> bool {
        let is_plain = !self.has_several_queues() && !other.has_several_queues();
        is_plain
            || (self.queues_with_classes() == other.queues_with_classes()
                && self.scheduling() == other.scheduling())
    }

    /// Gives the rate of `queue` while it and every weighted queue that has a class are busy, and
    /// the other strict queues are idle. It is `None` for a port without a rate.
    pub fn weighted_share(&self, queue: QueueId) -> Option<Rate> {
        let scheduling = self.scheduling();
        let weight = |queue: QueueId| scheduling[queue.index()].weight().map(u64::from);
        let Some(own) = weight(queue) else { return self.rate };
        let is_busy = |other: &QueueId| *other == queue || self.classes_in(*other).next().is_some();
        let total = QueueId::all().filter(is_busy).filter_map(weight).sum();
        Some((self.rate? * Fraction::new(own, total)).max(Rate(1)))
    }
}

/// Finds the first rule that serves a queue of the port differently from an earlier one.
pub(super) fn conflict(switch: &Switch, port: &PortPlan) -> Option<Problem> {
    let mut first: [Option<(&Class, Queue)>; QueueId::COUNT] = Default::default();
    port.classes.iter().find_map(|class| {
        let queue = class.queue?;
        let (earlier, other) = *first[queue.id.index()].get_or_insert((class, queue));
        (other != queue).then(|| {
            let cause = format!(
                "queue {} of {} port {} is `{queue}` in this rule's profile, but `{other}` in \
                 that of the rule at {}",
                queue.id, switch.name, port.id, earlier.rule
            );
            class.rule.problem(cause, "make them equal, or give the profiles separate queues")
        })
    })
}
