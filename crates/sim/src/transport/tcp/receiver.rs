//! Decides when a TCP receiver sends an ACK, and what it says. It has quick, delayed and selective
//! ACKs, and DCTCP's echo of marks (RFC 8257, section 3.2).

use std::ops::Range;

use quench_congestion::telemetry::Feedback;
use quench_scenario::Tcp;
use quench_units::{Bytes, Time};
use rangemap::RangeSet;

use super::AckInfo;

/// Linux delays an ACK by 40 ms, which is a fifth of its minimum timeout.
const DELAYS_PER_TIMEOUT: u64 = 5;
/// Linux's `TCP_MAX_QUICKACKS`.
const MAX_QUICK_ACKS: u64 = 16;
/// About the window that a Linux receiver first offers.
const FIRST_WINDOW: Bytes = Bytes(65_535);

pub(super) struct Receiver {
    settings: Tcp,
    next: u64,
    out_of_order: RangeSet<u64>,
    /// Whether the latest segment was marked.
    marked: bool,
    /// What the switches wrote into the latest segment's telemetry header.
    pub feedback: Option<Feedback>,
    unacknowledged: u64,
    deadline: Option<Time>,
    quick_acks: QuickAcks,
}

/// Linux delays none of its first ACKs, as the sender's window may be one segment. It does the same
/// after a silence longer than its own timeout. See `tcp_event_data_recv` in `tcp_input.c`.
struct QuickAcks {
    /// How many quick ACKs the receiver sends after each silence.
    quota: u64,
    left: u64,
    silence: Time,
    last_arrival: Option<Time>,
}

impl QuickAcks {
    fn new(segment: Bytes, rtt: Time, min_rto: Time) -> Self {
        Self {
            quota: (FIRST_WINDOW.0 / (2 * segment.0)).min(MAX_QUICK_ACKS),
            left: 0,
            // The receiver's one sample is the handshake, which gives a timeout of three round trips.
            silence: min_rto.max(Time(3 * rtt.0)),
            last_arrival: None,
        }
    }

    fn on_segment(&mut self, now: Time) {
        if self.last_arrival.replace(now).is_none_or(|last| now - last > self.silence) {
            self.left = self.quota;
        }
    }
}

impl Receiver {
    /// `segment` is the payload of a full segment.
    pub fn new(settings: Tcp, segment: Bytes, rtt: Time) -> Self {
        Self {
            settings,
            next: 0,
            out_of_order: RangeSet::new(),
            marked: false,
            feedback: None,
            unacknowledged: 0,
            deadline: None,
            quick_acks: QuickAcks::new(segment, rtt, settings.min_rto),
        }
    }

    /// How many segments have arrived in order.
    pub fn next(&self) -> u64 {
        self.next
    }

    /// When to call [`on_time`](Self::on_time).
    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    #[inline]
    pub fn on_segment(&mut self, index: u64, marked: bool, now: Time) -> [Option<AckInfo>; 2] {
        let changed = marked != self.marked;
        let earlier = (changed && self.unacknowledged > 0).then(|| self.ack(self.next));
        self.marked = marked;
        // RFC 5681, section 4.2: a gap, and whatever fills one, is reported at once.
        let is_in_order = index == self.next && self.out_of_order.is_empty();
        if is_in_order {
            self.next += 1;
        } else if index >= self.next {
            self.out_of_order.insert(index..index + 1);
            if let Some(run) = self.out_of_order.get(&self.next).cloned() {
                self.next = run.end;
                self.out_of_order.remove(run);
            }
        }
        self.unacknowledged += 1;
        self.deadline.get_or_insert(now + Time(self.settings.min_rto.0 / DELAYS_PER_TIMEOUT));
        self.quick_acks.on_segment(now);
        let is_quick = self.quick_acks.left > 0;
        let is_due =
            is_quick || changed || !is_in_order || self.unacknowledged >= self.settings.ack_every;
        [earlier, is_due.then(|| self.ack(index))]
    }

    pub fn on_time(&mut self, now: Time) -> Option<AckInfo> {
        self.deadline.is_some_and(|due| due <= now).then(|| self.ack(self.next))
    }

    /// Makes an ACK. Its first SACK block holds the segment `latest`, and the others are the highest.
    #[inline]
    fn ack(&mut self, latest: u64) -> AckInfo {
        (self.unacknowledged, self.deadline) = (0, None);
        self.quick_acks.left = self.quick_acks.left.saturating_sub(1);
        let blocks = if self.out_of_order.is_empty() { Vec::new() } else { self.blocks(latest) };
        AckInfo { next: self.next, blocks, marked: self.marked, feedback: self.feedback }
    }

    fn blocks(&self, latest: u64) -> Vec<Range<u64>> {
        let first = self.out_of_order.get(&latest);
        let others = self.out_of_order.iter().rev().filter(|run| Some(*run) != first);
        first.into_iter().chain(others).take(3).cloned().collect()
    }
}
