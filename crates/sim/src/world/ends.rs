//! Ends the halves of flows, and starts the flows that have waited for them.

use quench_results::FrameCounts;
use quench_units::Time;

use super::{Sink, World};
use crate::event::Event;
use crate::ledger::{Record, SinkReport, SourceReport};
use crate::transport::{ReceiveHalf, SendHalf};

impl World<'_> {
    /// Ends the flows that are left, and accounts for every frame but pauses. The log then has those
    /// flows in the order of their ids.
    pub fn finish(&mut self) -> FrameCounts {
        let mut frames = self.frames;
        for event in self.events.drain() {
            match event {
                Event::OpenSink(id, sink) => _ = self.sinks.insert(id, sink),
                Event::Arrive(_, frame) => {
                    frames.in_flight += u64::from(frame.as_pause().is_none())
                }
                _ => {}
            }
        }
        for switch in self.switches.0.iter().flatten().map(|node| &node.switch) {
            frames.sent += switch.packet_counts().created;
            frames.dropped += switch.packet_counts().discarded;
            frames.in_flight += switch.queued();
        }
        Vec::from_iter(self.sources.keys().copied())
            .into_iter()
            .for_each(|id| self.close_source(id, None));
        Vec::from_iter(self.sinks.keys().copied()).into_iter().for_each(|id| self.close_sink(id));
        for (_, node, record) in &mut self.log {
            if let Record::Source(id, _) | Record::Sink(id, _) = record {
                *node = *id;
            }
        }
        frames
    }

    /// `done` is now if the half has nothing left to do.
    pub(super) fn close_source(&mut self, id: u32, done: Option<Time>) {
        let Some(source) = self.sources.remove(&id) else { return };
        source.trace.iter().for_each(|trace| self.traces[trace.0].end(self.now));
        if source.is_in_nic && done.is_none() {
            self.log.push((
                self.now,
                source.hosts[0],
                Record::Retransmissions(source.half.losses().retransmissions),
            ));
        }
        if source.is_recorded {
            let report = SourceReport { losses: source.half.losses(), done };
            self.log.push((self.now, source.hosts[0], Record::Source(id, report)));
        }
    }

    pub(super) fn close_sink(&mut self, id: u32) {
        let Some(sink) = self.sinks.remove(&id).filter(|sink| sink.is_recorded()) else { return };
        let Sink { origin, segments, path, delay, finished, is_acknowledged, .. } = *sink;
        let received = sink.half.received();
        let report =
            SinkReport { origin, segments, path, delay, finished, received, is_acknowledged };
        self.log.push((self.now, origin.hosts[1], Record::Sink(id, Box::new(report))));
    }

    /// The last byte of a listed flow has arrived at `host`, which tells each host that waits for it.
    pub(super) fn tell_waits(&mut self, id: u32, host: u32) {
        let setup = self.setup;
        for &wait in &setup.awaiting[id as usize] {
            let hosts = [host, setup.listed[setup.waits[wait as usize].waiting[0].1 as usize][0]];
            let delay = if hosts[1] == host { Time(0) } else { self.ideal.path(hosts).delay };
            self.send_to_host(hosts, self.now + delay, Event::Finished(wait));
        }
    }

    pub(super) fn on_finished(&mut self, wait: u32) {
        let setup = self.setup;
        self.finished[wait as usize] += 1;
        for flow in setup.waits[wait as usize].released_at(self.finished[wait as usize]) {
            let (source, due) = (
                setup.listed[flow as usize][0],
                self.now + setup.scenario.flows[flow as usize].start,
            );
            self.hosts[source].sequence.schedule(due, Event::Start(flow), &mut self.events);
        }
    }
}
