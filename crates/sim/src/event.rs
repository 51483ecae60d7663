//! The events of a simulation, and their order.
//!
//! Events run in the order of their time, then of the node that scheduled them, and then of that
//! node's own count of the events that it has scheduled. A node is a host, a switch or the scenario.
//! The scheduling node assigns the sequence, because its count depends only on the events that it has
//! handled itself. A count kept by the queue, or by the receiving node, would depend on how the
//! other nodes' work is interleaved.
//!
//! Each node also has its own random stream, and acts on another only through an event that is at
//! least a link's delay away (see `partition`). So a result does not depend on how nodes are split among threads. The
//! scenario's events depend on nothing in the network, so each thread can repeat them for its hosts.

use quench_limiter::validation::ValidNotification;
use quench_scenario::Arrival;
use quench_units::Time;

use crate::event_queue::{Entry, EventQueue};
use crate::links::Endpoint;
use crate::wire::Frame;
use crate::world::Sink;

/// The low bits of an event's order hold the sequence, and the high bits hold the node.
const SEQUENCE_BITS: u32 = 40;

/// Something that happens at one instant. Switches, hosts and workloads are named by their
/// positions, and flows by their ids.
pub enum Event {
    /// A frame's last bit reaches the end of a link.
    Arrive(Endpoint, Frame),
    /// A host acts on a notification.
    React(u32, Box<ValidNotification>),
    SwitchTimer(u32),
    HostTimer(u32),
    /// The timer of a flow's sending half.
    SourceTimer(u32),
    /// The timer of a flow's receiving half.
    SinkTimer(u32),
    /// A flow's receiving half reaches its host, ahead of the flow's first frame.
    OpenSink(u32, Box<Sink>),
    /// A flow's receiving half ends, because the sending half has.
    CloseSink(u32),
    /// A flow that the scenario lists, or one of a collective, starts.
    Start(u32),
    /// A flow's sending half stops, whatever it has sent.
    Stop(u32),
    /// One more of the flows that a wait is for has finished.
    Finished(u32),
    /// A rank of a job begins its next step.
    BeginStep(u32, u32),
    /// A listed flow takes the window of the step at this position.
    Step(u32, u32),
    /// A listed flow's burst or pause ends.
    ToggleBurst(u32),
    /// A workload's flow starts.
    Workload(Box<WorkloadFlow>),
}

pub struct WorkloadFlow {
    pub id: u32,
    pub workload: u32,
    pub arrival: Arrival,
}

impl Event {
    /// Makes an event of the scenario's about a flow. The scenario is node 0, so a flow starts or
    /// stops before anything else at that instant, in the order of the flows' ids.
    pub fn of_scenario(self, flow: u32, time: Time) -> Entry<Self> {
        let is_end = matches!(self, Self::Stop(_) | Self::CloseSink(_));
        Entry { time, order: u64::from(flow) << 1 | u64::from(is_end), event: self }
    }
}

/// Numbers the events that one node schedules.
pub struct Sequence(u64);

impl Sequence {
    /// `position` counts the fabric's hosts, and then its switches.
    pub fn of_node(position: usize) -> Self {
        Self((position as u64 + 1) << SEQUENCE_BITS)
    }

    #[inline]
    fn entry(&mut self, time: Time, event: Event) -> Entry<Event> {
        self.0 += 1;
        Entry { time, order: self.0, event }
    }

    /// Schedules an event in the region that is running.
    #[inline]
    pub fn schedule(&mut self, time: Time, event: Event, queue: &mut EventQueue<Event>) {
        queue.push(self.entry(time, event));
    }

    /// Schedules an event in any region.
    #[inline]
    pub fn send(&mut self, region: u32, time: Time, event: Event, queue: &mut EventQueue<Event>) {
        queue.send(region, self.entry(time, event));
    }
}

/// Keeps one owner from filling the queue with timer events. The owner wakes at the earliest time
/// that it has asked for, does what is due, and sets the timer again.
#[derive(Debug, Clone, Copy, Default)]
pub struct Timer {
    first: Option<Time>,
    /// The last of the events that an earlier one has overtaken. A distant timeout that keeps being
    /// overtaken thus needs no further event.
    last: Option<Time>,
}

impl Timer {
    /// Schedules `event` for `due`, unless the timer fires by then anyway.
    #[inline]
    pub fn set(
        &mut self,
        due: Option<Time>,
        event: impl FnOnce() -> Event,
        sequence: &mut Sequence,
        queue: &mut EventQueue<Event>,
    ) {
        if let Some(due) = due.filter(|due| self.first.is_none_or(|set| *due < set)) {
            self.last = self.last.max(self.first.replace(due));
            sequence.schedule(due, event(), queue);
        }
    }

    /// Clears the timer if it is set for `now`. Gives false for an event that an earlier one replaced.
    pub fn fire(&mut self, now: Time) -> bool {
        let is_due = self.first == Some(now);
        if is_due {
            self.first = self.last.take();
        }
        is_due
    }
}

#[inline]
pub fn earlier(one: Option<Time>, other: Option<Time>) -> Option<Time> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        _ => one.or(other),
    }
}
