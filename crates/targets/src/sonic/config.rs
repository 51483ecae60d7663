//! What a switch's tables mean for each port: its classes, schedulers, marking and PFC.
//!
//! A value that is no number, or a reference to a missing entry, counts as absent. SONiC applies
//! neither.

use std::collections::BTreeSet;
use std::num::NonZeroU8;
use std::str::FromStr;

use quench_fabric::{PfcWatchdog, WatchdogAction};
use quench_units::{Bytes, QueueId, QueueSet, Scheduling, Time};

use super::editor::PREFIX;
use super::rows::Rows;
use super::schema::{self, *};
use super::{Entry, Tables};

/// The YANG model of a scheduler takes no higher weight.
pub(super) const MAX_WEIGHT: u32 = 100;

/// The marking of green packets, which are all packets that meet no policer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ramp {
    pub min: Bytes,
    pub max: Bytes,
    pub percent: u64,
}

impl Ramp {
    /// Ramps that mark alike are equal. One with no width or no slope is a step at `max`.
    pub fn new(min: Bytes, max: Bytes, percent: u64) -> Self {
        match min == max || percent == 0 {
            true => Self { min: max, max, percent: 100 },
            false => Self { min, max, percent },
        }
    }

    /// Reads a WRED profile. In SAI a threshold of 0 is the whole buffer, and so marks nothing.
    pub fn of(profile: &Entry) -> Option<Self> {
        profile.get("ecn").filter(|mode| *mode == "ecn_all" || mode.contains("green"))?;
        let [min, max] =
            ["green_min_threshold", "green_max_threshold"].map(|it| number(profile, it));
        let (min, max) = min.zip(max).filter(|(min, max)| (1..=*max).contains(min))?;
        let percent = number(profile, "green_drop_probability").unwrap_or(100).min(100);
        Some(Self::new(Bytes(min), Bytes(max), percent))
    }
}

pub(super) fn number<T: FromStr>(entry: &Entry, field: &str) -> Option<T> {
    entry.get(field)?.trim().parse().ok()
}

pub(super) fn priorities(list: &str) -> QueueSet {
    list.split(',').filter_map(|it| QueueId::new(it.trim().parse().ok()?)).collect()
}

/// An entry that a port or a queue refers to.
#[derive(Debug, Clone, Copy)]
pub struct Object<'a> {
    pub name: &'a str,
    pub entry: &'a Entry,
}

/// A switch's tables, indexed by port.
pub struct Config<'a> {
    pub tables: &'a Tables,
    /// The index of each of [`PORT_TABLES`].
    rows: [Rows; PORT_TABLES.len()],
    /// Whether the tables have the lossless priority groups that a running switch adds to them.
    pub(super) has_lossless_groups: bool,
}

impl<'a> Config<'a> {
    pub fn new(tables: &'a Tables) -> Self {
        let has_xoff = |name| {
            tables.entry(BUFFER_PROFILE, name).and_then(|it| number(it, "xoff")) > Some(0u64)
        };
        let mut used = tables.references(PG_PROFILE).map(|(_, name)| name);
        let has_lossless_groups = used.any(|name| !name.starts_with(PREFIX) && has_xoff(name));
        Self {
            tables,
            rows: PORT_TABLES.map(|table| Rows::new(tables, table)),
            has_lossless_groups,
        }
    }

    pub(super) fn rows(&self, table: &str) -> &Rows {
        &self.rows[PORT_TABLES.iter().position(|it| *it == table).expect("it is keyed by port")]
    }

    /// Gives the ports of `PORT`, or without that table those that have any QoS settings.
    pub fn ports(&self) -> BTreeSet<&str> {
        if self.tables.has(PORT) {
            return self.tables.entries(PORT).map(|(name, _)| name).collect();
        }
        let with = |table| self.rows(table).ports().filter(|it| ![GLOBAL, "CPU"].contains(it));
        let with_qos = BTreeSet::from_iter(with(PORT_QOS_MAP).chain(with(QUEUE)));
        if with_qos.is_empty() { with(BUFFER_PG).collect() } else { with_qos }
    }

    /// Finds a key that SONiC refuses, or whose effect depends on the order in which it is applied.
    /// It gives the table, the key, the cause and the fix.
    pub fn ambiguity(&self) -> Option<(&'static str, &str, String, &'static str)> {
        PORT_TABLES.into_iter().find_map(|table| {
            let rows = self.rows(table);
            if let Some(key) = rows.malformed.first() {
                let cause = format!("{table}|{key} names no port and no range of numbers");
                return Some((table, &**key, cause, "write a key such as `Ethernet0|3-4`"));
            }
            let [one, other, field] = rows.overlap(self.tables)?;
            let cause =
                format!("{table}|{one} and {table}|{other} overlap, and differ in `{field}`");
            Some((table, one, cause, "remove one of the two, or narrow the range"))
        })
    }

    pub fn field(&self, table: &str, port: &str, at: u8, field: &str) -> Option<&'a str> {
        self.rows(table).field(self.tables, port, at, field)
    }

    /// Gives the port whose `reference` applies to `port`, which may be [`GLOBAL`].
    pub(super) fn holder<'p>(&self, reference: Reference, port: &'p str) -> &'p str {
        let has = |port| self.field(reference.table, port, 0, reference.field).is_some();
        if reference == DSCP_TO_TC && !has(port) && has(GLOBAL) { GLOBAL } else { port }
    }

    pub fn object(&self, reference: Reference, port: &str, at: u8) -> Option<Object<'a>> {
        let value =
            self.field(reference.table, self.holder(reference, port), at, reference.field)?;
        let name = schema::names(value).next()?;
        Some(Object { name, entry: self.tables.entry(reference.target, name)? })
    }

    /// Reads one of a port's maps. A number that it lacks gives 0, and `unmapped` stands for no map.
    fn map<const N: usize>(
        &self,
        reference: Reference,
        port: &str,
        unmapped: fn(u8) -> u8,
    ) -> [u8; N] {
        let Some(map) = self.object(reference, port, 0) else {
            return std::array::from_fn(|from| unmapped(from as u8));
        };
        let mut all = [0; N];
        for (from, to) in map.entry {
            let slot = from.trim().parse().ok().and_then(|from: usize| all.get_mut(from));
            slot.into_iter().for_each(|slot| *slot = to.trim().parse().unwrap_or(0));
        }
        all
    }

    /// Gives the traffic class of each DSCP that arrives at `port`.
    pub fn traffic_classes(&self, port: &str) -> [u8; 64] {
        self.map(DSCP_TO_TC, port, |_| 0)
    }

    pub(super) fn queues_of_classes(&self, port: &str) -> [u8; 256] {
        self.map(TC_TO_QUEUE, port, |class| class)
    }

    pub(super) fn groups_of_classes(&self, port: &str) -> [u8; 256] {
        self.map(TC_TO_PG, port, |_| 0)
    }

    /// Gives the queue of each DSCP, or `None` for a queue beyond the eighth.
    pub fn queues(&self, port: &str) -> [Option<QueueId>; 64] {
        let queues = self.queues_of_classes(port);
        self.traffic_classes(port).map(|class| QueueId::new(queues[usize::from(class)].into()))
    }

    pub fn enabled_priorities(&self, port: &str) -> QueueSet {
        self.field(PORT_QOS_MAP, port, 0, PFC_ENABLE).map(priorities).unwrap_or_default()
    }

    /// Gives the PFC priorities that pause `queue`.
    pub(super) fn priorities_of(&self, port: &str, queue: QueueId) -> QueueSet {
        let queues: [u8; QueueId::COUNT] = self.map(PFC_TO_QUEUE, port, |priority| priority);
        QueueId::all().filter(|priority| queues[priority.index()] == queue.get()).collect()
    }

    /// Gives the enabled priority that makes `queue` lossless.
    pub fn lossless_priority(&self, port: &str, queue: QueueId) -> Option<QueueId> {
        let all = QueueSet(self.priorities_of(port, queue).0 & self.enabled_priorities(port).0);
        if all.contains(queue) { Some(queue) } else { all.highest() }
    }

    /// Gives the priority group whose filling pauses the senders of a lossless `queue`.
    pub(super) fn pausing_group(&self, port: &str, queue: QueueId) -> Option<u8> {
        let groups: [u8; QueueId::COUNT] = self.map(PFC_TO_PG, port, |priority| priority);
        Some(groups[self.lossless_priority(port, queue)?.index()])
    }

    /// Gives the lossless queues that some DSCP leads to.
    pub fn lossless_queues(&self, port: &str) -> QueueSet {
        let used = QueueSet::from_iter(self.queues(port).into_iter().flatten());
        used.descending().filter(|queue| self.lossless_priority(port, *queue).is_some()).collect()
    }

    pub fn scheduling(&self, port: &str, queue: QueueId) -> Option<Scheduling> {
        let scheduler = self.object(QUEUE_SCHEDULER, port, queue.get())?.entry;
        if scheduler.get("type").is_some_and(|kind| kind == "STRICT") {
            return Some(Scheduling::Strict);
        }
        let weight = number(scheduler, "weight").unwrap_or(1).clamp(1, MAX_WEIGHT);
        NonZeroU8::new(weight as u8).map(Scheduling::Weighted)
    }

    pub fn marking(&self, port: &str, queue: QueueId) -> Option<Ramp> {
        Ramp::of(self.object(QUEUE_WRED, port, queue.get())?.entry)
    }

    /// The result is `None` also for the action `forward`, which Quench has no key for.
    pub fn watchdog(&self, port: &str) -> Option<PfcWatchdog> {
        let field = |name| self.field(PFC_WD, port, 0, name);
        let time = |name| Some(Time::from_millis(field(name)?.parse::<u32>().ok()?.into()));
        let action = match field("action")? {
            "drop" => WatchdogAction::Drop,
            "alert" => WatchdogAction::Report,
            _ => return None,
        };
        Some(PfcWatchdog {
            detection: time("detection_time")?,
            action,
            restoration: time("restoration_time")?,
        })
    }
}
