//! What is due, in order of time.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use quench_agent::hearing::Heard;
use quench_congestion::units::Time;
use quench_policy::scenario::Arrival;

use crate::network::End;
use crate::wire::Frame;

pub enum Event {
    /// A frame's last bit reaches the end of a link.
    Arrive(End, Frame),
    /// A host acts on a notification.
    React(u32, Box<Heard>),
    Switch(u32),
    Host(u32),
    Flow(u32),
    /// One of the scenario's listed flows.
    Start(u32),
    Stop(u32),
    /// A listed flow takes the step at this position.
    Step(u32, u32),
    /// A listed flow's burst or pause ends.
    Turn(u32),
    /// The next flow of the workload at this position.
    Workload(u32, Arrival),
}

struct Entry {
    /// The time, and then the order in which they were added.
    key: (Time, u64),
    event: Event,
}

#[derive(Default)]
pub struct Agenda {
    entries: BinaryHeap<Entry>,
    added: u64,
}

/// Keeps one owner from filling the agenda. The owner wakes at the earliest time that it has asked
/// for, finds what is due, and asks again.
#[derive(Debug, Clone, Copy, Default)]
pub struct Alarm(Option<Time>);

impl Agenda {
    pub fn add(&mut self, time: Time, event: Event) {
        self.added += 1;
        self.entries.push(Entry { key: (time, self.added), event });
    }

    pub fn next_before(&mut self, end: Time) -> Option<(Time, Event)> {
        self.entries.peek().filter(|entry| entry.key.0 < end)?;
        self.entries.pop().map(|entry| (entry.key.0, entry.event))
    }

    pub fn frames_on_links(&self) -> u64 {
        self.entries.iter().filter(|entry| matches!(entry.event, Event::Arrive(..))).count() as u64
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

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Entry {}
