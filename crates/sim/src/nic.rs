//! A host's queues. Each limiter has one, and they all feed the queue of the host's link.

use std::collections::{BTreeSet, HashMap, VecDeque};

use anyhow::{Context, Result};
use quench_congestion::flow::Flow;
use quench_dataplane::{LinkPacer, LinkQueue};
use quench_limiter::limiters::{Limit, QueueState, RateEnforcer, Slot};
use quench_limiter::traffic::Traffic;
use quench_units::{Bytes, Time};

use crate::wire::Frame;

/// The number of flows whose allowances are tracked, as in the agent's data path.
const MAX_FLOWS: usize = 16_384;

#[derive(Default)]
pub struct Nic {
    pub queue: LinkQueue<Frame>,
    limiters: HashMap<Slot, LimiterQueue>,
    new_flows: HashMap<Flow, NewFlow>,
    /// How many rounds have begun, in all limiters together.
    rounds: u64,
    /// For each limiter that has frames, when its first frame leaves.
    schedule: BTreeSet<(Time, Slot)>,
}

struct LimiterQueue {
    frames: VecDeque<Frame>,
    limit: Limit,
    pacer: LinkPacer,
    load: QueueState,
    round: Round,
}

/// The time in which a limiter sends all that it held when the round began.
#[derive(Default)]
struct Round {
    number: u64,
    /// The count of bytes sent at which the round ends.
    end: Bytes,
    /// How many new flows have joined the queue during the round.
    joined: u32,
}

#[derive(Default)]
struct NewFlow {
    /// What the flow has sent since its latest notification.
    used: Bytes,
    /// The latest round in which the flow joined a limiter's queue.
    round: u64,
}

impl Nic {
    pub fn has_limiters(&self) -> bool {
        !self.limiters.is_empty()
    }

    /// Counts a frame against its flow's allowance in a slot, unless that is used up.
    pub fn take_allowance(&mut self, slot: Slot, flow: Flow, length: Bytes) -> bool {
        let Some(limiter) = self.limiters.get_mut(&slot) else { return false };
        let allowance = limiter.limit.allowance;
        if self.new_flows.len() > MAX_FLOWS {
            // A flow that has used up its allowance must be remembered, or it would be new again.
            self.new_flows.retain(|_, flow| flow.used >= allowance);
            if self.new_flows.len() > MAX_FLOWS / 2 {
                self.new_flows.clear();
            }
        }
        let flow = self.new_flows.entry(flow).or_default();
        if flow.used >= allowance {
            return false;
        }
        flow.used = flow.used + length;
        if limiter.load.sent >= limiter.round.end {
            self.rounds += 1;
            limiter.load.new_flows = limiter.round.joined;
            let end = limiter.load.sent + limiter.load.backlog + Bytes(1);
            limiter.round = Round { number: self.rounds, end, joined: 0 };
        }
        limiter.round.joined += u32::from(flow.round != limiter.round.number);
        limiter.load.new_flows = limiter.load.new_flows.max(limiter.round.joined);
        flow.round = limiter.round.number;
        true
    }

    pub fn push(&mut self, frame: Frame, slot: Option<Slot>) {
        let Some((slot, limiter)) =
            slot.and_then(|slot| Some((slot, self.limiters.get_mut(&slot)?)))
        else {
            return self.queue.push(frame);
        };
        self.schedule.insert((limiter.pacer.free_at(), slot));
        limiter.load.backlog = limiter.load.backlog + frame.length();
        limiter.frames.push_back(frame);
    }

    /// When to call [`release`](Self::release).
    pub fn deadline(&self) -> Option<Time> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Moves the frames that are due to the link's queue, until one ends a limiter's byte cycle.
    pub fn release(&mut self, now: Time) -> Option<Slot> {
        while self.deadline()? <= now {
            let (_, slot) = self.schedule.pop_first()?;
            let limiter = self.limiters.get_mut(&slot)?;
            let frame = limiter.frames.pop_front()?;
            let free_at = limiter.pacer.transmit(Some(limiter.limit.rate), frame.length(), now);
            (limiter.load.sent, limiter.load.backlog) =
                (limiter.load.sent + frame.length(), limiter.load.backlog - frame.length());
            self.queue.push(frame);
            if !limiter.frames.is_empty() {
                self.schedule.insert((free_at, slot));
            }
            if limiter.load.sent >= limiter.limit.cycle_end {
                return Some(slot);
            }
        }
        None
    }

    fn limiter(&mut self, slot: Slot) -> Result<&mut LimiterQueue> {
        self.limiters.get_mut(&slot).context("the limiter is not open")
    }
}

impl RateEnforcer for Nic {
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        let (frames, pacer, load, round) = Default::default();
        self.limiters.insert(slot, LimiterQueue { frames, limit, pacer, load, round });
        Ok(())
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.limiter(slot).map(|limiter| limiter.limit = limit)
    }

    /// Nothing needs binding, because the host asks its limiters for each frame's slot.
    fn bind(&mut self, _: &Traffic, _: Slot) -> Result<()> {
        Ok(())
    }

    fn unbind(&mut self, _: &Traffic) -> Result<()> {
        Ok(())
    }

    fn renew_allowance(&mut self, flow: Flow) {
        self.new_flows.remove(&flow);
    }

    fn queue_state(&mut self, slot: Slot) -> Result<QueueState> {
        self.limiter(slot).map(|limiter| limiter.load)
    }

    fn close(&mut self, slot: Slot) {
        if let Some(limiter) = self.limiters.remove(&slot) {
            self.schedule.remove(&(limiter.pacer.free_at(), slot));
            limiter.frames.into_iter().for_each(|frame| self.queue.push(frame));
        }
    }
}
