//! Runs the two halves of each flow, from its start to its end.

use std::ops::Range;

use anyhow::Result;
use quench_fabric::Paths;
use quench_results::{Completion, FlowReading, RoundTrips, SizeClass};
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;

use super::World;
use crate::event::{Event, Timer};
use crate::event_queue::EventQueue;
use crate::host::Host;
use crate::segmentation::Segmentation;
use crate::transport::{AnyReceiver, AnySender, Halves, ReceiveHalf, SendHalf};
use crate::wire::Frame;

/// A flow has at most this many frames queued in its host, as under Linux's TCP Small Queues.
const MAX_QUEUED: u8 = 2;

/// The sending half of a flow, with what its host keeps about it.
pub struct Source {
    host: u32,
    pub half: AnySender,
    timer: Timer,
    /// How many of the flow's frames wait in the host.
    queued: u8,
    /// Whether an on/off flow is between two bursts.
    pub is_paused: bool,
    /// The delay of the links that the data and its ACKs cross, once an ACK has arrived.
    round_trip: Option<Time>,
}

/// The receiving half of a flow, with what its host keeps about it.
pub struct Sink {
    /// The flow's source and its sink.
    hosts: [u32; 2],
    half: AnyReceiver,
    timer: Timer,
    start: Time,
    segments: Segmentation,
    is_acknowledged: bool,
    /// The delay of the links that the data crosses, once some has arrived.
    delay: Option<Time>,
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
        self.queued < MAX_QUEUED && !self.is_paused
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
            host.push(frame);
        }
        let due = self.half.deadline().map(|due| due.max(now));
        self.timer.set(due, || Event::SinkTimer(id), &mut host.sequence, events);
    }
}

impl World<'_> {
    /// Gives the listed flows' paths, and the completions of all flows.
    pub fn finish(self) -> (Vec<Vec<usize>>, Vec<SizeClass>) {
        // A flow that was rerouted has also recorded the ports of switches that it has left.
        let paths = self.scenario.link_changes().next().map(|_| Paths::new(self.fabric));
        let last_path = |Listed { hosts, path, .. }: Listed| {
            let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
            let last =
                paths.as_ref().and_then(|it| it.shortest_over(from, to, |at| path.contains(&at)));
            last.unwrap_or(path)
        };
        (self.listed.into_iter().map(last_path).collect(), self.completions.classes())
    }

    pub(super) fn add_flow(&mut self, id: u32, hosts: [u32; 2], halves: Halves) {
        let Halves { sender, receiver, segments, is_acknowledged } = halves;
        let (timer, start, [host, _]) = (Timer::default(), self.now, hosts);
        let source =
            Source { host, half: sender, timer, queued: 0, is_paused: false, round_trip: None };
        let sink =
            Sink { hosts, half: receiver, timer, start, segments, is_acknowledged, delay: None };
        self.sources.insert(id, Box::new(source));
        self.sinks.insert(id, Box::new(sink));
    }

    /// Applies `update` to a flow's source, and queues in its host what the flow may then send. Gives
    /// that host, which the caller must let transmit, or `None` if the flow has ended.
    pub(super) fn update_source(
        &mut self,
        id: u32,
        update: impl FnOnce(&mut Source),
    ) -> Option<u32> {
        let source = self.sources.get_mut(&id)?;
        update(source);
        let (at, now) = (source.host, self.now);
        let host = &mut self.hosts[at as usize];
        while source.has_room()
            && let Some(frame) = source.half.send(host.reactions(), now)
        {
            source.queued += 1;
            host.push(frame);
        }
        if !source.half.is_done() {
            let due = source.half.deadline(source.has_room()).map(|due| due.max(now));
            source.timer.set(due, || Event::SourceTimer(id), &mut host.sequence, &mut self.events);
        } else if let Some(round_trip) = self.sources.remove(&id)?.round_trip {
            // The sink cannot know that its last ACK got through. This event stands for a FIN.
            host.sequence.schedule(now + round_trip, Event::Close(id), &mut self.events);
        }
        Some(at)
    }

    /// Like [`update_source`](Self::update_source), and then lets the host transmit.
    pub(super) fn run_source(&mut self, id: u32, update: impl FnOnce(&mut Source)) -> Result<()> {
        self.update_source(id, update).map_or(Ok(()), |host| self.run_host(host))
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
        self.update_source(id, |source| source.queued -= 1);
    }

    pub(super) fn on_ack(&mut self, id: u32, frame: &Frame) {
        let (now, round_trip, mut is_first) = (self.now, frame.metadata.delay, false);
        self.update_source(id, |source| {
            is_first = source.round_trip.replace(round_trip).is_none();
            source.half.on_ack(frame, now);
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
        let (at, reply) = (sink.hosts[1], sink.half.on_time(self.now));
        sink.reply(id, reply, &mut self.hosts[at as usize], &mut self.events, self.now);
        self.run_host(at)
    }

    pub(super) fn on_data(&mut self, id: u32, frame: &Frame) {
        let Some(sink) = self.sinks.get_mut(&id) else { return };
        let (host, delay) = (&mut self.hosts[sink.hosts[1] as usize], frame.metadata.delay);
        let (is_first, before) = (sink.delay.replace(delay).is_none(), sink.half.received());
        let replies = sink.half.on_data(frame, host.reactions(), self.now);
        sink.reply(id, replies.into_iter().flatten(), host, &mut self.events, self.now);
        let (bytes, is_acknowledged) = (sink.half.received(), sink.is_acknowledged);
        let finished = (bytes != before && Some(bytes) == sink.segments.size).then_some(self.now);
        if let Some(Listed { reading, .. }) = self.listed.get_mut(id as usize) {
            (reading.bytes, reading.finished) = (bytes, reading.finished.or(finished));
        }
        if is_first && !is_acknowledged {
            self.record_round_trip(id, delay + delay);
        }
        if finished.is_some() {
            self.record_completion(id, delay);
            if !is_acknowledged {
                self.sinks.remove(&id);
            }
        }
    }

    /// A flow keeps to its paths, so its round trip is recorded once.
    fn record_round_trip(&mut self, id: u32, rtt: Time) {
        self.round_trips = Some(RoundTrips::including(self.round_trips, rtt));
        if let Some(listed) = self.listed.get_mut(id as usize) {
            listed.reading.rtt = Some(rtt);
        }
    }

    fn record_completion(&mut self, id: u32, delay: Time) {
        let Sink { hosts, start, half, segments, .. } = &*self.sinks[&id];
        let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
        let completion_s = (self.now - *start).as_secs_f64();
        let completion = Completion {
            from,
            to,
            bytes: half.received().0,
            start_s: start.as_secs_f64(),
            completion_s,
            // Rounding to nanoseconds can put a flow just ahead of the ideal.
            slowdown: (completion_s / self.ideal.time(*hosts, segments, delay)).max(1.0),
        };
        self.observer.completion(&completion);
        if *start >= self.scenario.warmup {
            self.completions.add(&completion);
        }
    }
}
