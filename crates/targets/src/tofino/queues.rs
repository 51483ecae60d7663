//! Assigns a Tofino's queues to the traffic of a port.
//!
//! The v1model program protects responsive traffic within a queue. A Tofino does that with its
//! scheduler: each further group of a queue's traffic moves to a spare queue, which is one that no
//! profile uses, and is scheduled like the queue that it came from.

use quench_mechanisms::Settings;
use quench_policy::plan::{Class, NOTIFICATION_QUEUE, PortPlan};
use quench_units::QueueId;

use super::DSCP_BITS;
use crate::entries::{Entry, Match, QUEUES, dscp_prefixes, set_queue};

/// The chip has 10 bits for a weight, and this is also its default.
const MAX_DWRR_WEIGHT: u32 = 1023;

/// The traffic of one of the policy's queues that has the same congestion settings.
#[derive(Clone, Copy, PartialEq)]
struct Group<'a> {
    queue: QueueId,
    /// This is `None` for the traffic that no mark or notification slows.
    settings: Option<&'a Settings>,
}

impl<'a> Group<'a> {
    fn of(class: Option<&'a Class>, is_markable: bool) -> Self {
        let responds = |it: &&Settings| it.qcn.is_some() || (is_markable && it.marks());
        let settings = class.map(|class| &*class.mechanisms).filter(responds);
        Self { queue: class.map(Class::queue_id).unwrap_or_default(), settings }
    }
}

/// What one of the chip's queues needs in the table `tm.queue.sched_cfg`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SchedulerSetting {
    pub queue: QueueId,
    /// A higher priority goes first. Queues of one priority share by weight.
    pub max_priority: usize,
    pub dwrr_weight: u32,
}

/// The groups of one port that have moved to spare queues.
pub struct QueueAssignment<'a> {
    port: &'a PortPlan,
    moved: Vec<(Group<'a>, QueueId)>,
    /// Whether some group found no spare queue, and so shares one with another.
    pub lacks_spare_queues: bool,
}

impl<'a> QueueAssignment<'a> {
    pub fn new(port: &'a PortPlan) -> Self {
        let classes = dscp_prefixes(port, DSCP_BITS).map(|(_, class)| class);
        let mut groups = Vec::new();
        for group in classes.flat_map(|class| [true, false].map(|it| Group::of(class, it))) {
            groups.extend((!groups.contains(&group)).then_some(group));
        }
        // A queue keeps its first responsive group, or else its unresponsive one.
        let stays = |group: &Group<'_>| {
            let mut responsive = groups.iter().filter(|it| it.settings.is_some());
            responsive.find(|it| it.queue == group.queue).is_none_or(|first| first == group)
        };
        let mut moving = Vec::from_iter(groups.iter().copied().filter(|group| !stays(group)));
        // Unresponsive traffic does the most harm, so it gets the first spare queues.
        moving.sort_by_key(|group| (group.settings.is_some(), group.queue));
        let is_spare =
            |id: &QueueId| *id != NOTIFICATION_QUEUE && port.data_queues().all(|used| used != *id);
        let moved = Vec::from_iter(moving.iter().copied().zip(QueueId::all().filter(is_spare)));
        Self { port, lacks_spare_queues: moved.len() < moving.len(), moved }
    }

    fn queue_of(&self, class: Option<&Class>, is_markable: bool) -> QueueId {
        let group = Group::of(class, is_markable);
        self.moved.iter().find(|(moved, _)| *moved == group).map_or(group.queue, |(_, to)| *to)
    }

    pub(super) fn entries(&self) -> Vec<Entry> {
        let (port, mut entries) = (self.port, Vec::new());
        let rest = port.classes.iter().find(|class| class.id == 0);
        for (prefixes, class) in dscp_prefixes(port, DSCP_BITS) {
            for is_markable in [false, true] {
                let fallback = match class {
                    Some(class) if class.id != 0 => self.queue_of(rest, is_markable),
                    _ => QueueId::DEFAULT,
                };
                let queue = self.queue_of(class, is_markable);
                entries.extend(prefixes.iter().filter(|_| queue != fallback).map(|&dscp| {
                    let markable = ("markable", Match::exact(is_markable));
                    let key = vec![("port", Match::exact(port.id)), markable, ("dscp", dscp)];
                    Entry::new(QUEUES, key, set_queue(queue))
                }));
            }
        }
        entries
    }

    /// Gives the settings of every queue of the port.
    pub fn scheduler(&self) -> impl Iterator<Item = SchedulerSetting> {
        let scheduling = self.port.scheduling();
        let weight = move |queue: QueueId| scheduling[queue.index()].weight();
        // One factor for all weights keeps their ratios exact.
        let factor = MAX_DWRR_WEIGHT / QueueId::all().filter_map(weight).max().unwrap_or(1);
        QueueId::all().map(move |queue| {
            let origin = self.moved.iter().find(|(_, to)| *to == queue);
            let origin = origin.map_or(queue, |(group, _)| group.queue);
            // The strict queues take the highest of the chip's eight priorities.
            let above = QueueId::all().filter(|it| *it > origin && weight(*it).is_none()).count();
            let (max_priority, dwrr_weight) = match weight(origin) {
                Some(weight) => (0, weight * factor),
                None => (QueueId::HIGHEST.index() - above, MAX_DWRR_WEIGHT),
            };
            SchedulerSetting { queue, max_priority, dwrr_weight }
        })
    }
}
