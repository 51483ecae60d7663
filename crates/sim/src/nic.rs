//! A host's queues: one for each limiter, and behind them that of its link.

use std::collections::{BTreeSet, HashMap, VecDeque};

use anyhow::{Context, Result};
use quench_agent::limiters::{Kernel, Limit, Slot};
use quench_agent::traffic::Traffic;
use quench_congestion::units::{Bytes, Time};
use quench_switch::Pace;

use crate::wire::Frame;

#[derive(Default)]
pub struct Nic {
    pub queue: VecDeque<Frame>,
    lanes: HashMap<Slot, Lane>,
    slots: HashMap<Traffic, Slot>,
    /// For each lane that has frames, when the first leaves.
    schedule: BTreeSet<(Time, Slot)>,
}

struct Lane {
    frames: VecDeque<Frame>,
    limit: Limit,
    pace: Pace,
    sent: Bytes,
}

impl Nic {
    pub fn has_limiters(&self) -> bool {
        !self.lanes.is_empty()
    }

    pub fn push(&mut self, frame: Frame, slot: Option<Slot>) {
        let Some((slot, lane)) = slot.and_then(|slot| Some((slot, self.lanes.get_mut(&slot)?)))
        else {
            return self.queue.push_back(frame);
        };
        self.schedule.insert((lane.pace.free_at(), slot));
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
            lane.sent = lane.sent + frame.length();
            self.queue.push_back(frame);
            if !lane.frames.is_empty() {
                self.schedule.insert((free_at, slot));
            }
            if lane.sent >= lane.limit.cycle_end {
                return Some(slot);
            }
        }
        None
    }

    fn lane(&mut self, slot: Slot) -> Result<&mut Lane> {
        self.lanes.get_mut(&slot).context("the limiter is not open")
    }
}

impl Kernel for Nic {
    fn open(&mut self, slot: Slot, traffic: &Traffic, limit: Limit) -> Result<()> {
        let (frames, pace, sent) = Default::default();
        self.lanes.insert(slot, Lane { frames, limit, pace, sent });
        self.slots.insert(*traffic, slot);
        Ok(())
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.lane(slot).map(|lane| lane.limit = limit)
    }

    fn counts(&mut self, slot: Slot) -> Result<(Bytes, Bytes)> {
        let lane = self.lane(slot)?;
        Ok((lane.sent, lane.frames.iter().fold(Bytes(0), |sum, frame| sum + frame.length())))
    }

    fn close(&mut self, traffic: &Traffic) -> Result<()> {
        let slot = self.slots.remove(traffic).context("the limiter is not open")?;
        if let Some(lane) = self.lanes.remove(&slot) {
            self.schedule.remove(&(lane.pace.free_at(), slot));
            self.queue.extend(lane.frames);
        }
        Ok(())
    }
}
