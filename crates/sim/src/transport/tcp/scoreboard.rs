//! Tracks which segments are in flight, delivered or lost.
//!
//! A segment is lost once one that was sent after it has arrived. That is RACK (RFC 8985) with no
//! allowance for reordering, of which a flow on one path has none.

use std::collections::{BTreeSet, VecDeque};

use quench_dataplane::prefetch_ends;
use quench_units::Time;
use rangemap::RangeSet;

use super::AckInfo;

#[derive(Debug, Clone, Copy)]
struct Segment {
    /// The position of the segment's latest transmission among all transmissions.
    order: u64,
    sent_at: Time,
    is_in_flight: bool,
    was_retransmitted: bool,
}

#[derive(Default)]
pub(super) struct Scoreboard {
    /// SND.UNA.
    acknowledged: u64,
    /// Each segment from SND.UNA to SND.NXT.
    segments: VecDeque<Segment>,
    sacked: RangeSet<u64>,
    lost: BTreeSet<u64>,
    /// The segment of each transmission that is not yet known to be delivered or lost.
    transmissions: VecDeque<u64>,
    /// How many transmissions came before the first of `transmissions`.
    settled: u64,
    in_flight: u64,
    min_rtt: Option<Time>,
}

/// What the sender learns from one ACK, in segments.
#[derive(Debug, Default)]
pub struct Update {
    pub delivered: u64,
    pub lost: u64,
    pub rtt: Option<Time>,
    /// Each transmission before this one is either delivered or lost.
    horizon: u64,
}

impl Scoreboard {
    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// SND.NXT.
    pub fn sent(&self) -> u64 {
        self.acknowledged + self.segments.len() as u64
    }

    pub fn prefetch(&self) {
        prefetch_ends(&self.segments);
        prefetch_ends(&self.transmissions);
    }

    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// The segment to send next, which is the first lost one, or else a new one.
    pub fn next(&self) -> u64 {
        self.lost.first().copied().unwrap_or(self.sent())
    }

    pub fn send_next(&mut self, now: Time) {
        let (index, was_retransmitted) = (self.next(), self.lost.pop_first().is_some());
        let order = self.settled + self.transmissions.len() as u64;
        let segment = Segment { order, sent_at: now, is_in_flight: true, was_retransmitted };
        match self.segments.get_mut((index - self.acknowledged) as usize) {
            Some(earlier) => *earlier = segment,
            None => self.segments.push_back(segment),
        }
        self.transmissions.push_back(index);
        self.in_flight += 1;
    }

    pub fn on_ack(&mut self, ack: &AckInfo, now: Time) -> Update {
        let mut update = Update::default();
        while self.acknowledged < ack.next.min(self.sent()) {
            if !self.sacked.contains(&self.acknowledged) {
                self.deliver(self.acknowledged, now, &mut update);
            }
            self.segments.pop_front();
            self.acknowledged += 1;
        }
        if self.acknowledged > 0 && !self.sacked.is_empty() {
            self.sacked.remove(0..self.acknowledged);
        }
        for block in &ack.blocks {
            let block = block.start.max(self.acknowledged)..block.end.min(self.sent());
            if !block.is_empty() {
                for index in self.sacked.gaps(&block).collect::<Vec<_>>().into_iter().flatten() {
                    self.deliver(index, now, &mut update);
                }
                self.sacked.insert(block);
            }
        }
        update.lost = self.settle(update.horizon);
        update
    }

    pub fn lose_all(&mut self) {
        self.settle(u64::MAX);
    }

    fn deliver(&mut self, index: u64, now: Time, update: &mut Update) {
        let segment = &mut self.segments[(index - self.acknowledged) as usize];
        if std::mem::take(&mut segment.is_in_flight) {
            self.in_flight -= 1;
        } else {
            self.lost.remove(&index);
        }
        update.delivered += 1;
        let rtt = now - segment.sent_at;
        if !segment.was_retransmitted {
            update.rtt = Some(update.rtt.map_or(rtt, |latest| latest.min(rtt)));
            self.min_rtt = Some(self.min_rtt.map_or(rtt, |min| min.min(rtt)));
        }
        // An ACK that comes sooner than the minimum RTT is for an earlier transmission.
        if self.min_rtt.is_some_and(|min| rtt >= min) {
            update.horizon = update.horizon.max(segment.order + 1);
        }
    }

    /// Marks as lost the transmissions before `horizon` that are still in flight, and counts them.
    fn settle(&mut self, horizon: u64) -> u64 {
        let before = self.in_flight;
        while self.settled < horizon
            && let Some(index) = self.transmissions.pop_front()
        {
            let position = index.checked_sub(self.acknowledged);
            if let Some(segment) = position.map(|position| &mut self.segments[position as usize])
                && segment.order == self.settled
                && std::mem::take(&mut segment.is_in_flight)
            {
                self.lost.insert(index);
                self.in_flight -= 1;
            }
            self.settled += 1;
        }
        before - self.in_flight
    }
}
