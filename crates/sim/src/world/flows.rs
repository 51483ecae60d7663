//! Runs the two halves of each flow, between its start and its end.

use std::ops::Range;

use anyhow::Result;
use quench_congestion::CongestionControl;
use quench_congestion::flow::Quoted;
use quench_results::{ControlState, FlowReading, RoundTrips};
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;

use super::World;
use crate::event::{Event, Timer};
use crate::event_queue::EventQueue;
use crate::host::Host;
use crate::segmentation::Segmentation;
use crate::transport::{AnyReceiver, AnySender, Halves, ReceiveHalf, SendHalf, SenderReport};
use crate::wire::Frame;

/// A flow has at most this many frames queued in its host, as under Linux's TCP Small Queues.
const MAX_QUEUED: u8 = 2;

/// The sending half of a flow, with what its host keeps about it.
pub struct Source {
    host: u32,
    pub half: AnySender,
    timer: Timer,
    /// How many more of the flow's frames may wait in the host.
    room: u8,
    /// Whether an on/off flow is between two bursts.
    pub is_paused: bool,
    /// The delay of the links that the data and its ACKs cross, once an ACK has arrived.
    round_trip: Option<Time>,
    /// The position of the flow's trace, and the flow as a limiter knows it.
    pub trace: Option<Box<(usize, Quoted)>>,
}

/// Where a flow comes from.
#[derive(Clone, Copy)]
pub struct Origin {
    /// The flow's source and its sink.
    pub hosts: [u32; 2],
    pub start: Time,
    /// The position of its workload, unless the scenario lists the flow.
    pub workload: Option<u32>,
    /// See [`FlowDetails`](quench_results::FlowDetails).
    pub serial: u16,
    pub port: u16,
}

/// The receiving half of a flow, with what its host keeps about it.
pub struct Sink {
    pub origin: Origin,
    pub half: AnyReceiver,
    timer: Timer,
    pub segments: Segmentation,
    pub is_acknowledged: bool,
    pub is_in_nic: bool,
    /// The delay of the links that the data crosses, once some has arrived.
    pub delay: Option<Time>,
    /// When the last byte arrived.
    pub finished: Option<Time>,
}

/// What is recorded of a flow that the scenario lists.
pub struct Listed {
    pub hosts: [u32; 2],
    pub reading: FlowReading,
    /// The ports through which the flow leaves, by their positions in the fabric.
    pub path: Vec<usize>,
    /// The random stream for the flow's bursts and pauses.
    pub random: Xoshiro256PlusPlus,
}

impl Listed {
    /// Records a port in place of any other of its switch, whose ports are `siblings`.
    pub fn record_port(&mut self, port: usize, siblings: &Range<usize>) {
        if !self.path.contains(&port) {
            self.path.retain(|known| !siblings.contains(known));
            self.path.push(port);
        }
    }
}

impl Source {
    fn has_room(&self) -> bool {
        self.room != 0 && !self.is_paused
    }
}

impl Sink {
    /// Queues `replies` in the sink's `host`, and sets the sink's timer.
    fn reply(
        &mut self,
        id: u32,
        replies: impl IntoIterator<Item = Frame>,
        host: &mut Host,
        events: &mut EventQueue<Event>,
        now: Time,
    ) {
        for mut frame in replies {
            // A reply starts out with the data's delay, so that it arrives with the round trip.
            frame.metadata.delay = self.delay.unwrap_or_default();
            if self.is_in_nic { host.push_first(frame) } else { host.push(frame) }
        }
        let due = self.half.deadline().map(|due| due.max(now));
        self.timer.set(due, || Event::SinkTimer(id), &mut host.sequence, events);
    }
}

impl World<'_> {
    pub(super) fn add_flow(&mut self, id: u32, origin: Origin, halves: Halves, flow: Quoted) {
        let Halves { sender, receiver, segments, is_acknowledged, is_in_nic } = halves;
        let trace = self.traces.iter().position(|trace| trace.flow == id);
        let source = Source {
            host: origin.hosts[0],
            half: sender,
            timer: Timer::default(),
            room: if is_in_nic { 1 } else { MAX_QUEUED },
            is_paused: false,
            round_trip: None,
            trace: trace.map(|at| Box::new((at, flow))),
        };
        let (timer, delay, finished) = Default::default();
        let sink = Sink {
            origin,
            half: receiver,
            timer,
            segments,
            is_acknowledged,
            is_in_nic,
            delay,
            finished,
        };
        self.sources.insert(id, Box::new(source));
        self.sinks.insert(id, Box::new(sink));
    }

    /// Applies `update` to a flow's source, and queues in its host what the flow may then send. Gives
    /// that host, which the caller must let transmit, or `None` if the flow has ended.
    pub(super) fn update_source(
        &mut self,
        id: u32,
        update: impl FnOnce(&mut Source, &Host),
    ) -> Option<u32> {
        let source = self.sources.get_mut(&id)?;
        let (at, now) = (source.host, self.now);
        let host = &mut self.hosts[at as usize];
        update(source, host);
        while source.has_room()
            && let Some(frame) = source.half.send(host.reactions(), now)
        {
            source.room -= 1;
            host.push(frame);
        }
        if let Some(&(trace, flow)) = source.trace.as_deref() {
            let (own, limiter) = (source.half.control_state(now), host.reaction_point(flow));
            let rate = own.rate.into_iter().chain(limiter.map(|point| point.rate())).min();
            let alpha = own.alpha.or_else(|| limiter?.alpha(now));
            self.traces[trace].add(now, ControlState { rate, alpha, ..own });
        }
        if !source.half.is_done() {
            let due = source.half.deadline(source.has_room()).map(|due| due.max(now));
            source.timer.set(due, || Event::SourceTimer(id), &mut host.sequence, &mut self.events);
        } else if let (Some(round_trip), Some(losses)) = (source.round_trip, self.remove_source(id))
        {
            // The sink cannot know that its last ACK got through. This event stands for a FIN.
            let close = Event::Close(id, Box::new(SenderReport { losses, done: Some(now) }));
            self.hosts[at as usize].sequence.schedule(now + round_trip, close, &mut self.events);
        }
        Some(at)
    }

    /// Like [`update_source`](Self::update_source), and then lets the host transmit.
    pub(super) fn run_source(&mut self, id: u32, update: impl FnOnce(&mut Source)) -> Result<()> {
        self.update_source(id, |source, _| update(source))
            .map_or(Ok(()), |host| self.run_host(host))
    }

    pub(super) fn on_source_timer(&mut self, id: u32) -> Result<()> {
        let now = self.now;
        if !self.sources.get_mut(&id).is_some_and(|source| source.timer.fire(now)) {
            return Ok(());
        }
        self.run_source(id, |source| source.half.on_time(now))
    }

    /// One of the flow's frames has left its host, which makes room for another.
    pub(super) fn on_transmitted(&mut self, id: u32) {
        let now = self.now;
        self.update_source(id, |source, _| {
            source.room += 1;
            source.half.on_transmitted(now);
        });
    }

    pub(super) fn on_ack(&mut self, id: u32, frame: &Frame) {
        let (now, round_trip, mut is_first) = (self.now, frame.metadata.delay, false);
        self.update_source(id, |source, host| {
            is_first = source.round_trip.replace(round_trip).is_none();
            source.half.on_ack(frame, host.reactions(), now);
        });
        if is_first {
            self.record_round_trip(id, round_trip);
        }
    }

    pub(super) fn on_sink_timer(&mut self, id: u32) -> Result<()> {
        let Some(sink) = self.sinks.get_mut(&id) else { return Ok(()) };
        if !sink.timer.fire(self.now) {
            return Ok(());
        }
        let (at, reply) = (sink.origin.hosts[1], sink.half.on_time(self.now));
        sink.reply(id, reply, &mut self.hosts[at as usize], &mut self.events, self.now);
        self.run_host(at)
    }

    pub(super) fn on_data(&mut self, id: u32, frame: &Frame) {
        let Some(sink) = self.sinks.get_mut(&id) else { return };
        let (host, delay) = (&mut self.hosts[sink.origin.hosts[1] as usize], frame.metadata.delay);
        let (is_first, before) = (sink.delay.replace(delay).is_none(), sink.half.received());
        let replies = sink.half.on_data(frame, host.reactions(), self.now);
        sink.reply(id, replies.into_iter().flatten(), host, &mut self.events, self.now);
        let (bytes, is_acknowledged) = (sink.half.received(), sink.is_acknowledged);
        let finished = (bytes != before && Some(bytes) == sink.segments.size).then_some(self.now);
        sink.finished = sink.finished.or(finished);
        if let Some(Listed { reading, .. }) = self.listed.get_mut(id as usize) {
            (reading.bytes, reading.finished) = (bytes, reading.finished.or(finished));
        }
        if is_first && !is_acknowledged {
            self.record_round_trip(id, delay + delay);
        }
        if finished.is_some() && !is_acknowledged {
            self.close(id, SenderReport::default());
        }
    }

    /// A flow keeps to its paths, so its round trip is recorded once.
    fn record_round_trip(&mut self, id: u32, rtt: Time) {
        self.round_trips = Some(RoundTrips::including(self.round_trips, rtt));
        if let Some(listed) = self.listed.get_mut(id as usize) {
            listed.reading.rtt = Some(rtt);
        }
    }
}
