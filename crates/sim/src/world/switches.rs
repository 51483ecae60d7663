//! Hands frames to the switches, and puts those that they send on their links.

use foldhash::HashMap;
use quench_dataplane::Installation;
use quench_policy::plan::SwitchPlan;
use quench_results::FrameCounts;
use quench_units::Time;

use super::World;
use super::collectives::Waited;
use crate::event::Event;
use crate::event_queue::EventQueue;
use crate::ledger::{Logged, Record};
use crate::links::{Endpoint, Link, LinkEnd};
use crate::setup::Setup;
use crate::switch::{SwitchNode, Transmission};
use crate::wire::{Frame, Tag};

/// One switch, and the parts of its thread's world that it changes.
struct SwitchContext<'a> {
    at: u32,
    node: &'a mut SwitchNode,
    setup: &'a Setup<'a>,
    events: &'a mut EventQueue<Event>,
    waited: &'a mut HashMap<(usize, u32), Waited>,
    frames: &'a mut FrameCounts,
    log: &'a mut Vec<Logged>,
}

impl World<'_> {
    #[inline(always)]
    fn switch(&mut self, at: u32) -> SwitchContext<'_> {
        let Self { switches, setup, events, waited, frames, log, .. } = self;
        SwitchContext { at, node: &mut switches[at], setup, events, waited, frames, log }
    }

    /// New settings can end a pause, and so let the switch send at once.
    pub fn configure_switch(&mut self, at: u32, installation: Installation, plan: &SwitchPlan) {
        self.at_node(Endpoint::Switch(at, 0), |world| {
            world.switches[at].configure(installation, plan, world.now);
            world.run_switch(at);
        });
    }

    #[inline(always)]
    pub(super) fn on_switch_arrival(&mut self, at: u32, port: u16, mut frame: Frame) {
        let now = self.now;
        let mut switch = self.switch(at);
        // A frame that leaves at the same instant makes room first.
        switch.transmit_due(now);
        if switch.setup.wanted.looks_at_ports() {
            switch.log_arrival(port, &frame, now);
        }
        if switch.node.parsed_bytes != 0 {
            frame.store(switch.node.parsed_bytes);
        }
        switch.node.switch.receive_packet(port, frame.0, now);
        // A switch without a timer transmits at its next arrival, or at the end of the window.
        if switch.node.timer.is_some() {
            switch.run(now);
        }
    }

    pub(super) fn run_switch(&mut self, at: u32) {
        let now = self.now;
        self.switch(at).run(now);
    }

    /// Lets a switch without a timer transmit up to the window's `end`, and gives its next departure.
    #[inline]
    pub(super) fn catch_up(&mut self, at: u32, end: Time) -> Option<Time> {
        let mut switch = self.switch(at);
        switch.transmit_due(end - Time(1));
        switch.node.switch.next_departure()
    }
}

impl SwitchContext<'_> {
    /// Lets the switch transmit what is due, and sets its timer if it has one.
    #[inline(always)]
    fn run(&mut self, now: Time) {
        self.transmit_due(now);
        let (at, SwitchNode { switch, timer, sequence, .. }) = (self.at, &mut *self.node);
        if let Some(timer) = timer {
            timer.set(switch.next_departure(), || Event::SwitchTimer(at), sequence, self.events);
        }
    }

    #[inline(always)]
    fn transmit_due(&mut self, until: Time) {
        if self.node.switch.next_departure().is_some_and(|due| due <= until) {
            self.transmit(until);
        }
    }

    #[inline(never)]
    fn transmit(&mut self, until: Time) {
        let setup = self.setup;
        let is_observed = setup.wanted.looks_at_ports() || !setup.jobs.is_empty();
        while let Some(transmission) = self.node.depart(until) {
            if is_observed || transmission.frame.metadata.records_path {
                self.log_departure(&transmission);
            }
            let Transmission { frame, link: Link { peer, delay, .. }, departure } = transmission;
            let Some(end) = peer else {
                self.frames.dropped += u64::from(frame.as_pause().is_none());
                continue;
            };
            let (region, arrives_at) = (setup.partition.region(end), departure.sent_at + delay);
            self.node.sequence.send(region, arrives_at, Event::Arrive(end, frame), self.events);
        }
    }

    fn log_arrival(&mut self, port: u16, frame: &Frame, now: Time) {
        let position = self.node.position(port);
        self.capture(position, now, frame);
        if let Some(pause) = frame.as_pause().filter(|_| self.setup.wanted.pauses) {
            self.log(now, Record::Pause(LinkEnd::Port(position as usize), pause));
        }
    }

    #[inline(always)]
    fn log_departure(&mut self, Transmission { frame, link, departure }: &Transmission) {
        let (port, now) = (link.position, departure.started_at);
        self.capture(port, now, frame);
        let Some(Tag::Data(flow)) = Tag::of(frame) else { return };
        if frame.metadata.records_path && link.peer.is_some() {
            self.log(now, Record::Hop { flow, switch: self.at, port });
        }
        if let Some(job) = self.setup.job_of(flow).filter(|_| now > departure.enqueued_at) {
            self.waited.entry((job, port)).or_default().add(now - departure.enqueued_at);
        }
    }

    fn capture(&mut self, position: u32, now: Time, frame: &Frame) {
        if self.setup.wanted.captures.contains(&(position as usize)) {
            self.log(now, Record::Frame(position, frame.frame[..].into(), frame.length()));
        }
    }

    fn log(&mut self, now: Time, record: Record) {
        self.log.push((now, self.setup.fabric.hosts.len() as u32 + self.at, record));
    }
}
