//! Hands frames to the hosts, and puts those that they send on their links.

use std::sync::Arc;

use anyhow::Result;
use quench_limiter::config::Config;
use quench_policy::Plan;
use quench_policy::plan::SwitchPlan;
use quench_units::Time;

use super::World;
use crate::event::Event;
use crate::host::Host;
use crate::ledger::Record;
use crate::links::{Endpoint, LinkEnd};
use crate::reception;
use crate::wire::{Frame, Tag};

impl World<'_> {
    /// Gives this thread's hosts their part of `plan`.
    pub fn configure_hosts(&mut self, plan: &Arc<Plan>, queueing: (Time, bool)) -> Result<()> {
        (self.plan, self.queueing) = (plan.clone(), queueing);
        let priorities = Vec::from_iter(plan.switches.iter().map(SwitchPlan::priorities));
        for (config, at) in Config::for_each_host(plan).zip(0..) {
            if self.hosts.has(at) {
                let host = &mut self.hosts[at];
                host.configure(config, priorities[host.uplink.switch as usize])?;
            }
        }
        self.change_senders();
        for at in 0..plan.hosts.len() as u32 {
            if self.hosts.has(at) {
                self.at_node(Endpoint::Host(at), |world| world.run_host(at))?;
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn on_host_arrival(&mut self, host: u32, mut frame: Frame) -> Result<()> {
        if let Some(pause) = frame.as_pause() {
            if self.setup.wanted.pauses {
                self.log.push((self.now, host, Record::Pause(LinkEnd::Host(host as usize), pause)));
            }
            self.hosts[host].on_pause_frame(pause, self.now);
            return self.run_host(host);
        }
        if !self.setup.scenario.programs.is_empty()
            && frame.metadata.tag.is_some()
            && let Err(rejection) = reception::check(&mut frame, &self.hosts[host].identity)
        {
            self.rejected.extend(rejection);
            self.frames.dropped += 1;
            return Ok(());
        }
        self.frames.delivered += 1;
        match Tag::of(&frame) {
            Some(Tag::Data(flow)) => self.on_data(host, flow, &frame),
            Some(Tag::Ack(flow)) => self.on_ack(host, flow, &frame),
            None => {
                let Host { identity, sequence, .. } = &mut self.hosts[host];
                if let Ok(notification) = identity.validate(&frame.frame) {
                    let due = self.now + self.setup.fabric.reaction_delay.unwrap_or_default();
                    sequence.schedule(
                        due,
                        Event::React(host, Box::new(notification)),
                        &mut self.events,
                    );
                }
                return Ok(());
            }
        }
        frame.recycle();
        self.run_host(host)
    }

    /// Lets a host transmit what is due, and sets its timer.
    pub(super) fn run_host(&mut self, at: u32) -> Result<()> {
        while let Some((arrives_at, frame)) = self.hosts[at].transmit(self.now)? {
            if let Some(Tag::Data(flow)) = Tag::of(&frame) {
                if self.setup.wanted.sent {
                    self.log.push((self.now, at, Record::Sent(frame.length())));
                }
                self.hosts[at].latest_flow = flow;
                self.on_transmitted(flow);
            }
            self.frames.sent += 1;
            let host = &mut self.hosts[at];
            let end = Endpoint::Switch(host.uplink.switch, host.uplink.port);
            host.sequence.send(
                host.switch_region,
                arrives_at,
                Event::Arrive(end, frame),
                &mut self.events,
            );
        }
        let host = &mut self.hosts[at];
        host.timer.set(
            host.deadline(),
            || Event::HostTimer(at),
            &mut host.sequence,
            &mut self.events,
        );
        Ok(())
    }
}
