//! A host's queues: one for each limiter, and behind them that of its link.

use std::collections::{BTreeSet, HashMap, VecDeque};

use anyhow::{Context, Result};
use quench_congestion::flow::Flow;
use quench_dataplane::Pace;
use quench_limiter::limiters::{Limit, Load, RateEnforcer, Slot};
use quench_limiter::traffic::Traffic;
use quench_units::{Bytes, Time};

use crate::wire::Frame;

/// The flows whose allowances are kept, as in the agent's data path.
const MOST_FLOWS: usize = 16_384;

#[derive(Default)]
pub struct Nic {
    pub queue: VecDeque<Frame>,
    lanes: HashMap<Slot, Lane>,
    new_flows: HashMap<Flow, NewFlow>,
    rounds: u64,
    /// For each lane that has frames, when the first leaves.
    schedule: BTreeSet<(Time, Slot)>,
}

struct Lane {
    frames: VecDeque<Frame>,
    limit: Limit,
    pace: Pace,
    load: Load,
    round: Round,
}

/// The time in which a lane sends all that it held.
#[derive(Default)]
struct Round {
    number: u64,
    /// The count of bytes sent at which it ends.
    end: Bytes,
    /// The new flows that have joined the lane during it.
    joined: u32,
}

#[derive(Default)]
struct NewFlow {
    /// What it has sent since its latest notification.
    used: Bytes,
    /// The latest in which it joined a lane.
    round: u64,
}

impl Nic {
    pub fn has_limiters(&self) -> bool {
        !self.lanes.is_empty()
    }

    /// Counts a frame against its flow's allowance in a slot, unless that is used up.
    pub fn take_allowance(&mut self, slot: Slot, flow: Flow, length: Bytes) -> bool {
        let Some(lane) = self.lanes.get_mut(&slot) else { return false };
        let allowance = lane.limit.allowance;
        if self.new_flows.len() > MOST_FLOWS {
            // Those that are no longer new are the ones that must not be forgotten.
            self.new_flows.retain(|_, flow| flow.used >= allowance);
            if self.new_flows.len() > MOST_FLOWS / 2 {
                self.new_flows.clear();
            }
        }
        let flow = self.new_flows.entry(flow).or_default();
        if flow.used >= allowance {
            return false;
        }
        flow.used = flow.used + length;
        if lane.load.sent >= lane.round.end {
            self.rounds += 1;
            lane.load.new_flows = lane.round.joined;
            let end = lane.load.sent + lane.load.backlog + Bytes(1);
            lane.round = Round { number: self.rounds, end, joined: 0 };
        }
        lane.round.joined += u32::from(flow.round != lane.round.number);
        lane.load.new_flows = lane.load.new_flows.max(lane.round.joined);
        flow.round = lane.round.number;
        true
    }

    pub fn push(&mut self, frame: Frame, slot: Option<Slot>) {
        let Some((slot, lane)) = slot.and_then(|slot| Some((slot, self.lanes.get_mut(&slot)?)))
        else {
            return self.queue.push_back(frame);
        };
        self.schedule.insert((lane.pace.free_at(), slot));
        lane.load.backlog = lane.load.backlog + frame.length();
        lane.frames.push_back(frame);
    }

    /// When to call [`release`](Self::release).
    pub fn deadline(&self) -> Option<Time> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Moves the frames that are due to the link's queue, until one ends a limiter's byte cycle.
    pub fn release(&mut self, now: Time) -> Option<Slot> {
        while self.deadline()? <= now {
            let (_, slot) = self.schedule.pop_first()?;
            let lane = self.lanes.get_mut(&slot)?;
            let frame = lane.frames.pop_front()?;
            let free_at = lane.pace.occupy(Some(lane.limit.rate), frame.length(), now);
            (lane.load.sent, lane.load.backlog) =
                (lane.load.sent + frame.length(), lane.load.backlog - frame.length());
            self.queue.push_back(frame);
            if !lane.frames.is_empty() {
                self.schedule.insert((free_at, slot));
            }
            if lane.load.sent >= lane.limit.cycle_end {
                return Some(slot);
            }
        }
        None
    }

    fn lane(&mut self, slot: Slot) -> Result<&mut Lane> {
        self.lanes.get_mut(&slot).context("the limiter is not open")
    }
}

impl RateEnforcer for Nic {
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        let (frames, pace, load, round) = Default::default();
        self.lanes.insert(slot, Lane { frames, limit, pace, load, round });
        Ok(())
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.lane(slot).map(|lane| lane.limit = limit)
    }

    /// The host asks its limiters for each frame's slot.
    fn bind(&mut self, _: &Traffic, _: Slot) -> Result<()> {
        Ok(())
    }

    fn unbind(&mut self, _: &Traffic) -> Result<()> {
        Ok(())
    }

    fn renew_allowance(&mut self, flow: Flow) {
        self.new_flows.remove(&flow);
    }

    fn load(&mut self, slot: Slot) -> Result<Load> {
        self.lane(slot).map(|lane| lane.load)
    }

    fn close(&mut self, slot: Slot) {
        if let Some(lane) = self.lanes.remove(&slot) {
            self.schedule.remove(&(lane.pace.free_at(), slot));
            self.queue.extend(lane.frames);
        }
    }
}
