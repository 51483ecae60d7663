//! A simulated host, with the agent's limiters, its queues and its link.

use anyhow::Result;
use quench_congestion::flow::Quoted;
use quench_congestion::pfc::PauseFrame;
use quench_congestion::reaction::ReactionPoint;
use quench_dataplane::{LinkPacer, LinkQueue};
use quench_limiter::config::Config;
use quench_limiter::limiters::{DEFAULT_CAPACITY, Limiters};
use quench_limiter::reactions::Reactions;
use quench_limiter::validation::{Identity, ValidNotification};
use quench_units::{Priorities, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::event::{Sequence, Timer, earlier};
use crate::links::Uplink;
use crate::nic::Nic;
use crate::wire::{Frame, Tag};

/// The fields that each frame needs come first, so that they share few cache lines.
#[repr(C)]
pub struct Host {
    pub uplink: Uplink,
    /// The region of the switch at the other end of `uplink`.
    pub switch_region: u32,
    /// The flow that has last sent data.
    pub latest_flow: u32,
    pub timer: Timer,
    pub sequence: Sequence,
    /// The random stream for the jitter of the link.
    random: Xoshiro256PlusPlus,
    pacer: LinkPacer,
    /// When the latest frame reaches the switch. Jitter never puts a later frame ahead of it.
    last_arrival: Time,
    nic: Nic,
    limiters: Limiters,
    pub identity: Identity,
}

impl Host {
    pub fn new(
        host: &quench_fabric::Host,
        uplink: Uplink,
        switch_region: u32,
        sequence: Sequence,
        seed: u64,
    ) -> Self {
        let (timer, nic, pacer, last_arrival) = Default::default();
        let identity =
            Identity { macs: vec![host.mac], addresses: host.ips().collect(), subnets: Vec::new() };
        let limiters = Limiters::exact(DEFAULT_CAPACITY);
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Self {
            identity,
            uplink,
            switch_region,
            latest_flow: 0,
            timer,
            sequence,
            random,
            limiters,
            nic,
            pacer,
            last_arrival,
        }
    }

    pub fn configure(&mut self, config: Config, priorities: Priorities) -> Result<()> {
        self.nic.queue.set_priorities(priorities);
        self.limiters.set_reactions(Reactions::from_config(config)?, &mut self.nic)
    }

    pub fn queue(&self) -> &LinkQueue<Frame> {
        &self.nic.queue
    }

    pub fn reactions(&self) -> &Reactions {
        self.limiters.reactions()
    }

    pub fn react(&mut self, notification: ValidNotification, now: Time) -> Result<()> {
        self.limiters.on_notification(notification, now, &mut self.nic).map(drop)
    }

    /// Queues a frame behind the limiter that covers it, if any does. A notification that the host
    /// sends passes no limiter.
    pub fn push(&mut self, frame: Frame) {
        let may_be_limited = self.nic.has_limiters() && frame.metadata.tag.is_some();
        let quoted = may_be_limited.then(|| Quoted::parse(&frame.frame[12..]).ok()).flatten();
        let has_data = matches!(Tag::of(&frame), Some(Tag::Data(_)));
        let slot = quoted.and_then(|quoted| {
            self.limiters.covering(quoted, |slot| match quoted {
                Quoted::Ip { flow, .. } => {
                    has_data && self.nic.take_allowance(slot, flow, frame.length())
                }
                Quoted::Other { .. } => false,
            })
        });
        self.nic.push(frame, slot);
    }

    /// Queues a reply of the NIC's own, which passes no limiter and goes before all data.
    pub fn push_first(&mut self, frame: Frame) {
        self.nic.queue.push_first(frame);
    }

    pub fn on_pause_frame(&mut self, frame: PauseFrame, now: Time) {
        self.nic.queue.on_pause_frame(frame, self.uplink.rate.unwrap_or_default(), now);
    }

    /// Gives the reaction point of the limiter that a flow passes, if it passes one.
    pub fn reaction_point(&self, flow: Quoted) -> Option<&ReactionPoint> {
        Some(&self.limiters.get(self.limiters.covering(flow, |_| false)?)?.point)
    }

    /// When to call [`transmit`](Self::transmit).
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let link = self.nic.queue.is_ready().then(|| self.pacer.free_at());
        let own = earlier(link, self.nic.queue.deadline());
        if self.nic.has_limiters() {
            earlier(own, earlier(self.nic.deadline(), self.limiters.deadline()))
        } else {
            own
        }
    }

    #[inline(never)]
    fn run_limiters(&mut self, now: Time) -> Result<()> {
        while self.limiters.on_timer(now, &mut self.nic)? {}
        while let Some(slot) = self.nic.release(now) {
            self.limiters.on_cycle_end(slot, now, &mut self.nic)?;
        }
        Ok(())
    }

    /// Gives the frame that goes on the link now, if one does, and when it reaches the switch.
    #[inline]
    pub fn transmit(&mut self, now: Time) -> Result<Option<(Time, Frame)>> {
        if self.nic.has_limiters() {
            self.run_limiters(now)?;
        }
        self.nic.queue.on_time(now);
        let is_free = self.pacer.free_at() <= now;
        let Some(mut frame) = is_free.then(|| self.nic.queue.pop()).flatten() else {
            return Ok(None);
        };
        frame.metadata.delay = frame.metadata.delay + self.uplink.delay;
        let done = self.pacer.transmit(self.uplink.rate, frame.length(), now);
        // Hosts in perfect step would always win a full queue's last place in the same order: Floyd
        // and Jacobson, "On Traffic Phase Effects in Packet-Switched Gateways".
        let jitter = Time(self.random.random_range(0..=(done - now).0));
        self.last_arrival = self.last_arrival.max(done + self.uplink.delay + jitter);
        Ok(Some((self.last_arrival, frame)))
    }
}
