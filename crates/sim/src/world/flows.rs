//! The frames and the end of a flow that is under way.

use anyhow::Result;
use quench_results::{Completion, Reading, RoundTrips, SizeClass};
use quench_units::Time;
use rand::rngs::Xoshiro256PlusPlus;

use super::World;
use crate::agenda::Event;
use crate::flow::Connection;
use crate::wire::Frame;

pub struct Flow {
    /// Its source and its sink.
    pub hosts: [u32; 2],
    pub start: Time,
    pub connection: Box<Connection>,
}

/// What is kept of a flow that the scenario lists.
pub struct Listed {
    pub hosts: [u32; 2],
    pub reading: Reading,
    /// The ports that it leaves through, by their positions in the fabric.
    pub path: Vec<usize>,
    /// For its bursts and pauses.
    pub random: Xoshiro256PlusPlus,
}

impl Listed {
    pub fn cross(&mut self, port: usize) {
        if !self.path.contains(&port) {
            self.path.push(port);
        }
    }
}

impl World<'_> {
    /// Gives the listed flows' paths, and the completions of all.
    pub fn finish(self) -> (Vec<Vec<usize>>, Vec<SizeClass>) {
        (self.listed.into_iter().map(|flow| flow.path).collect(), self.completions.classes())
    }

    pub(super) fn wake_flow(&mut self, id: u32) -> Result<()> {
        let Some(Flow { hosts, connection, .. }) = self.flows.get_mut(&id) else { return Ok(()) };
        if !connection.alarm.rings(self.now) {
            return Ok(());
        }
        let [source, sink] = *hosts;
        connection
            .on_time(self.now)
            .into_iter()
            .for_each(|ack| self.hosts[sink as usize].push(ack));
        self.feed(id);
        self.serve_host(sink)?;
        self.serve_host(source)
    }

    pub(super) fn take_data(&mut self, id: u32, frame: &Frame) {
        let Some(Flow { hosts, connection, .. }) = self.flows.get_mut(&id) else { return };
        let (sink, dscp) = (&mut self.hosts[hosts[1] as usize], connection.forth.dscp);
        let before = connection.received();
        let answers = connection.on_data(frame, || sink.interval(dscp), self.now);
        answers.into_iter().flatten().for_each(|answer| sink.push(answer));
        let bytes = connection.received();
        let finished = (bytes != before && Some(bytes) == connection.cut.size).then_some(self.now);
        if let Some(Listed { reading, .. }) = self.listed.get_mut(id as usize) {
            (reading.bytes, reading.finished) = (bytes, reading.finished.or(finished));
        }
        if finished.is_some() {
            self.complete(id);
        }
        self.review(id);
    }

    pub(super) fn take_ack(&mut self, id: u32, frame: &Frame) {
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.connection.on_ack(frame, self.now);
            self.feed(id);
        }
    }

    /// One of its frames has left its host.
    pub(super) fn refill(&mut self, id: u32) {
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.connection.on_left();
            self.feed(id);
        }
    }

    /// Feeds a flow that has begun or changed, and lets its host send.
    pub(super) fn resume(&mut self, id: u32) -> Result<()> {
        let Some(source) = self.flows.get(&id).map(|flow| flow.hosts[0]) else { return Ok(()) };
        self.feed(id);
        self.serve_host(source)
    }

    /// Gives the source's host what the flow may send now.
    pub(super) fn feed(&mut self, id: u32) {
        let Some(Flow { hosts, connection, .. }) = self.flows.get_mut(&id) else { return };
        let (source, dscp) = (&mut self.hosts[hosts[0] as usize], connection.forth.dscp);
        while let Some(frame) = connection.send(|| source.interval(dscp).is_some(), self.now) {
            source.push(frame);
        }
        self.review(id);
    }

    /// Notes the flow's round trip if that is new. Then ends the flow, or sets its alarm.
    fn review(&mut self, id: u32) {
        let Some(Flow { connection, .. }) = self.flows.get_mut(&id) else { return };
        if let Some(rtt) = connection.take_round_trip() {
            self.round_trips = Some(RoundTrips::including(self.round_trips, rtt));
            if let Some(listed) = self.listed.get_mut(id as usize) {
                listed.reading.rtt = Some(rtt);
            }
        }
        if connection.is_over() {
            self.flows.remove(&id);
        } else {
            let due = connection.deadline().map(|due| due.max(self.now));
            connection.alarm.set(due, Event::Flow(id), &mut self.agenda);
        }
    }

    fn complete(&mut self, id: u32) {
        let Flow { hosts, start, connection } = &self.flows[&id];
        let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
        let completion_s = (self.now - *start).as_secs_f64();
        let ideal_s = self.ideal.time(*hosts, &connection.cut, connection.delay);
        let completion = Completion {
            from,
            to,
            bytes: connection.received().0,
            start_s: start.as_secs_f64(),
            completion_s,
            // Rounding to nanoseconds can put a flow just ahead of the ideal.
            slowdown: (completion_s / ideal_s).max(1.0),
        };
        self.observer.completion(&completion);
        if *start >= self.scenario.warmup {
            self.completions.add(&completion);
        }
    }
}
