//! Which segments are in flight, have arrived or are lost.
//!
//! A segment is lost once one that was sent after it has arrived. That is RACK (RFC 8985) with no
//! allowance for reordering, of which a flow on one path has none.

use std::collections::{BTreeSet, VecDeque};

use quench_units::Time;
use rangemap::RangeSet;

use super::Report;

#[derive(Debug, Clone, Copy)]
struct Segment {
    /// Of its latest transmission, among all.
    order: u64,
    sent_at: Time,
    is_in_flight: bool,
    was_resent: bool,
}

#[derive(Default)]
pub struct Scoreboard {
    /// SND.UNA, and each segment from it on.
    acknowledged: u64,
    segments: VecDeque<Segment>,
    selected: RangeSet<u64>,
    lost: BTreeSet<u64>,
    /// The segments of the transmissions that are not settled, and the order of the first.
    transmissions: VecDeque<u64>,
    settled: u64,
    in_flight: u64,
    least_rtt: Option<Time>,
}

/// What one ACK is the first to tell.
#[derive(Debug, Default)]
pub struct News {
    pub arrived: u64,
    pub lost: u64,
    pub rtt: Option<Time>,
    /// The transmissions before this one are settled.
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

    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// The first that is lost, or else a new one.
    pub fn next(&self) -> u64 {
        self.lost.first().copied().unwrap_or(self.sent())
    }

    pub fn send_next(&mut self, now: Time) {
        let (index, was_resent) = (self.next(), self.lost.pop_first().is_some());
        let order = self.settled + self.transmissions.len() as u64;
        let segment = Segment { order, sent_at: now, is_in_flight: true, was_resent };
        match self.segments.get_mut((index - self.acknowledged) as usize) {
            Some(earlier) => *earlier = segment,
            None => self.segments.push_back(segment),
        }
        self.transmissions.push_back(index);
        self.in_flight += 1;
    }

    pub fn on_report(&mut self, report: &Report, now: Time) -> News {
        let mut news = News::default();
        while self.acknowledged < report.next.min(self.sent()) {
            if !self.selected.contains(&self.acknowledged) {
                self.arrive(self.acknowledged, now, &mut news);
            }
            self.segments.pop_front();
            self.acknowledged += 1;
        }
        if self.acknowledged > 0 && !self.selected.is_empty() {
            self.selected.remove(0..self.acknowledged);
        }
        for block in &report.blocks {
            let block = block.start.max(self.acknowledged)..block.end.min(self.sent());
            if !block.is_empty() {
                for index in self.selected.gaps(&block).collect::<Vec<_>>().into_iter().flatten() {
                    self.arrive(index, now, &mut news);
                }
                self.selected.insert(block);
            }
        }
        news.lost = self.settle(news.horizon);
        news
    }

    pub fn lose_all(&mut self) {
        self.settle(u64::MAX);
    }

    fn arrive(&mut self, index: u64, now: Time, news: &mut News) {
        let segment = &mut self.segments[(index - self.acknowledged) as usize];
        if std::mem::take(&mut segment.is_in_flight) {
            self.in_flight -= 1;
        } else {
            self.lost.remove(&index);
        }
        news.arrived += 1;
        let rtt = now - segment.sent_at;
        if !segment.was_resent {
            news.rtt = Some(news.rtt.map_or(rtt, |latest| latest.min(rtt)));
            self.least_rtt = Some(self.least_rtt.map_or(rtt, |least| least.min(rtt)));
        }
        // An answer that comes too soon is to an earlier transmission.
        if self.least_rtt.is_some_and(|least| rtt >= least) {
            news.horizon = news.horizon.max(segment.order + 1);
        }
    }

    /// Gives how many of the transmissions before `horizon` are lost.
    fn settle(&mut self, horizon: u64) -> u64 {
        let before = self.in_flight;
        while self.settled < horizon
            && let Some(index) = self.transmissions.pop_front()
        {
            let place = index.checked_sub(self.acknowledged);
            if let Some(segment) = place.map(|place| &mut self.segments[place as usize])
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
