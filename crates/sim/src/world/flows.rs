//! Runs the two halves of each flow, between its start and its end.

use anyhow::Result;
use quench_congestion::CongestionControl;
use quench_congestion::flow::Quoted;
use quench_results::{ControlState, PathCost, RoundTrips};
use quench_units::{Bytes, Time};
use rand::rngs::Xoshiro256PlusPlus;

use super::World;
use crate::event::{Event, Timer};
use crate::event_queue::EventQueue;
use crate::host::Host;
use crate::links::Endpoint;
use crate::segmentation::Segmentation;
use crate::transport::{AnyReceiver, AnySender, Flow, Halves, ReceiveHalf, SendHalf};
use crate::wire::{Frame, Headers};

/// A flow has at most this many frames queued in its host, as under Linux's TCP Small Queues.
const MAX_QUEUED: u8 = 2;
/// A listed flow's path is recorded from its first frames, and then from one in every so many.
const FIRST_PATH_FRAMES: u32 = 4;
const PATH_INTERVAL: u32 = 256;

/// The sending half of a flow, with what its host keeps about it.
pub struct Source {
    /// The flow's source and its sink.
    pub hosts: [u32; 2],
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
    /// How many frames a listed flow has sent, and one in how many of them records its path.
    path_frames: Option<[u32; 2]>,
    /// Whether the flow is one of the run's completions.
    pub is_recorded: bool,
    pub is_in_nic: bool,
    pub segments_per_message: u64,
    /// The random stream for the flow's bursts and pauses.
    pub random: Option<Box<Xoshiro256PlusPlus>>,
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
    pub path: PathCost,
    /// The job and the rank that a collective's flow leads to, and the payload of one message.
    message: Option<([u32; 2], Bytes)>,
}

impl Source {
    fn has_room(&self) -> bool {
        self.room != 0 && !self.is_paused
    }
}

impl Sink {
    pub fn is_recorded(&self) -> bool {
        self.segments.size.is_some() && self.message.is_none()
    }

    /// Queues `replies` in the sink's `host`, and sets the sink's timer.
    fn reply(
        &mut self,
        id: u32,
        replies: [Option<Frame>; 2],
        host: &mut Host,
        events: &mut EventQueue<Event>,
        now: Time,
    ) {
        let [first, second] = replies;
        for mut frame in first.into_iter().chain(second) {
            // A reply starts out with the data's delay, so that it arrives with the round trip.
            frame.metadata.delay = self.delay.unwrap_or_default();
            if self.is_in_nic { host.push_first(frame) } else { host.push(frame) }
        }
        let due = self.half.deadline().map(|due| due.max(now));
        self.timer.set(due, || Event::SinkTimer(id), &mut host.sequence, events);
    }
}

impl World<'_> {
    /// Keeps a new flow's source, and sends its sink to the other host.
    pub(super) fn add_flow(&mut self, id: u32, origin: Origin, halves: Halves, flow: &Flow<'_>) {
        let (Halves { sender, receiver, segments, is_acknowledged, is_in_nic }, setup) =
            (halves, self.setup);
        let trace = self.traces.iter().position(|trace| trace.flow == id);
        let Headers { tuple, dscp, .. } = flow.headers[0];
        let segments_per_message =
            flow.messages.zip(segments.count()).map_or(0, |(messages, all)| all / messages);
        let rank = setup.job_of(id).map(|job| [job as u32, setup.jobs[job].ends(id)[1]]);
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
            path: flow.path,
            message: rank.map(|rank| (rank, segments.offset(segments_per_message))),
        };
        let interval =
            || if setup.scenario.link_changes().next().is_some() { 1 } else { PATH_INTERVAL };
        let source = Source {
            hosts: origin.hosts,
            half: sender,
            timer: Timer::default(),
            room: if is_in_nic { 1 } else { MAX_QUEUED },
            is_paused: false,
            round_trip: None,
            trace: trace.map(|at| Box::new((at, Quoted::Ip { flow: tuple, dscp }))),
            path_frames: ((id as usize) < setup.listed.len()).then(|| [0, interval()]),
            is_recorded: sink.is_recorded(),
            is_in_nic,
            segments_per_message,
            random: None,
        };
        self.sources.insert(id, Box::new(source));
        self.send_to_host(origin.hosts, self.now, Event::OpenSink(id, Box::new(sink)));
    }

    /// Makes `event` happen at the second host at `time`, or as soon after that as it can be told.
    pub(super) fn send_to_host(&mut self, hosts: [u32; 2], time: Time, event: Event) {
        let partition = &self.setup.partition;
        let (region, due) =
            (partition.region(Endpoint::Host(hosts[1])), partition.earliest(hosts, self.now));
        self.hosts[hosts[0]].sequence.send(region, due.max(time), event, &mut self.events);
    }

    /// Applies `update` to a flow's source, and queues in its host what the flow may then send. Gives
    /// that host, which the caller must let transmit, or `None` if the flow has ended.
    pub(super) fn update_source(
        &mut self,
        id: u32,
        update: impl FnOnce(&mut Source, &Host),
    ) -> Option<u32> {
        let source = self.sources.get_mut(&id)?;
        let (at, now) = (source.hosts[0], self.now);
        let host = &mut self.hosts[at];
        update(source, host);
        while source.has_room()
            && let Some(mut frame) = source.half.send(host.reactions(), now)
        {
            if let Some([sent, interval]) = &mut source.path_frames {
                frame.metadata.records_path =
                    *sent < FIRST_PATH_FRAMES || sent.is_multiple_of(*interval);
                *sent = sent.wrapping_add(1);
            }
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
        } else {
            let (hosts, round_trip) = (source.hosts, source.round_trip);
            self.close_source(id, Some(now));
            // The sink cannot know that its last ACK got through. This event stands for a FIN.
            round_trip.inspect(|&it| self.send_to_host(hosts, now + it, Event::CloseSink(id)));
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

    pub(super) fn on_ack(&mut self, at: u32, id: u32, frame: &Frame) {
        let (now, round_trip, mut is_first) = (self.now, frame.metadata.delay, false);
        // A flood also brings a frame to hosts that it is not for.
        if self.sources.get(&id).is_none_or(|source| source.hosts[0] != at) {
            return;
        }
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
        sink.reply(id, [reply, None], &mut self.hosts[at], &mut self.events, self.now);
        self.run_host(at)
    }

    pub(super) fn on_data(&mut self, at: u32, id: u32, frame: &Frame) {
        let Some(sink) = self.sinks.get_mut(&id).filter(|sink| sink.origin.hosts[1] == at) else {
            return;
        };
        let (host, delay) = (&mut self.hosts[at], frame.metadata.delay);
        let (is_first, before) = (sink.delay.replace(delay).is_none(), sink.half.received());
        let replies = sink.half.on_data(frame, host.reactions(), self.now);
        sink.reply(id, replies, host, &mut self.events, self.now);
        let (bytes, is_acknowledged) = (sink.half.received(), sink.is_acknowledged);
        let finished = (bytes != before && Some(bytes) == sink.segments.size).then_some(self.now);
        sink.finished = sink.finished.or(finished);
        if let Some((rank, message)) = sink.message {
            (before.0 / message.0..bytes.0 / message.0)
                .for_each(|step| self.on_message(rank, step));
        } else if let Some(reading) = self.listed.get_mut(id as usize) {
            (reading.bytes, reading.finished) = (bytes, reading.finished.or(finished));
            finished.inspect(|_| self.tell_waits(id, at));
        }
        if is_first && !is_acknowledged {
            self.record_round_trip(id, delay + delay);
        }
        if finished.is_some() && !is_acknowledged {
            self.close_sink(id);
        }
    }

    /// A flow keeps to its paths, so its round trip is recorded once.
    fn record_round_trip(&mut self, id: u32, rtt: Time) {
        self.round_trips = Some(RoundTrips::including(self.round_trips, rtt));
        if let Some(reading) = self.listed.get_mut(id as usize) {
            reading.rtt = Some(rtt);
        }
    }
}
