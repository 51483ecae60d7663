//! The sending half of a RoCE flow. It paces its packets, and goes back at a NAK or a timeout.
//!
//! A real queue pair gives up after seven timeouts in a row. This one tries for as long as the run lasts.

use std::collections::VecDeque;

use quench_congestion::Ack;
use quench_congestion::roce::{NUMBERS, Packet};
use quench_congestion::sender::Sender as Algorithm;
use quench_limiter::reactions::Reactions;
use quench_results::ControlState;
use quench_units::{Bytes, Packets, Time};

use super::codec::{Codec, index_at};
use super::rate_control::RateControl;
use crate::event::earlier;
use crate::transport::{Losses, SendHalf};
use crate::wire::Frame;

/// At 400 Gb/s a packet takes 21.6 ns, so pacing counts in picoseconds.
const PICOSECONDS: u64 = 1000;

pub struct Requester {
    codec: Codec,
    control: RateControl,
    ack_every: u64,
    timeout: Time,
    /// The first packet that is not acknowledged, the next to send, and the first that was never sent.
    oldest: u64,
    next: u64,
    unsent: u64,
    /// How many packets the application has handed over.
    released: u64,
    /// The latest frame's packet and length.
    latest: (u64, Bytes),
    /// When that frame began to leave, in picoseconds.
    paced_from: u64,
    /// When the packets in flight left, for a sender that measures round trips. A packet that is sent
    /// again is timed too, as its earlier copies were discarded.
    departures: VecDeque<(u64, Time)>,
    timeout_at: Option<Time>,
    losses: Losses,
}

impl Requester {
    pub(super) fn new(codec: Codec, control: RateControl, ack_every: u64, timeout: Time) -> Self {
        let (oldest, next, unsent, latest, paced_from) = Default::default();
        let (departures, timeout_at, losses) = Default::default();
        Self {
            released: codec.segments.count().unwrap_or(u64::MAX),
            codec,
            control,
            ack_every,
            timeout,
            oldest,
            next,
            unsent,
            latest,
            paced_from,
            departures,
            timeout_at,
            losses,
        }
    }

    /// Whether the packet `index` exists, and may leave while all before it are in flight.
    #[inline]
    fn is_in_window(&self, index: u64) -> bool {
        let segments = &self.codec.segments;
        let in_flight = segments.offset(index) - segments.offset(self.oldest);
        index < self.released
            && index - self.oldest < NUMBERS / 2 - 1
            && self.control.window().is_none_or(|window| in_flight < window)
    }

    /// The picoseconds from the latest frame to the next, at the present rate.
    #[inline]
    fn gap(&self) -> u64 {
        self.control
            .rate()
            .map_or(0, |rate| self.latest.1.0 * 8_000_000_000 * PICOSECONDS / rate.0.max(1))
    }

    fn due(&self) -> Time {
        Time((self.paced_from + self.gap()).div_ceil(PICOSECONDS))
    }

    fn go_back(&mut self) {
        (self.next, self.timeout_at) = (self.oldest, None);
        self.departures.clear();
    }

    /// Takes the news that all packets before `expected` have arrived.
    fn acknowledge(&mut self, expected: u64, frame: &Frame, now: Time) {
        if expected <= self.oldest {
            return;
        }
        let segments = Packets(expected - std::mem::replace(&mut self.oldest, expected));
        self.next = self.next.max(expected);
        self.timeout_at = (expected < self.next).then(|| now + self.timeout);
        if self.control.has_sender() {
            let covered = self.departures.partition_point(|(index, _)| *index < expected);
            let left = self.departures.drain(..covered).next_back();
            self.control.on_ack(&Ack {
                now,
                acknowledged: self.codec.segments.offset(expected),
                sent: self.codec.segments.offset(self.next),
                segments,
                rtt: left.filter(|(index, _)| index + 1 == expected).map(|(_, time)| now - time),
                feedback: self.codec.headers.echoed(frame),
                ..Ack::default()
            });
        }
    }
}

impl SendHalf for Requester {
    fn send(&mut self, reactions: &Reactions, now: Time) -> Option<Frame> {
        self.control.on_time(now);
        let index = self.next;
        if !self.is_in_window(index) || now < self.due() {
            return None;
        }
        // A flow that must wait for an ACK asks for it, and so does one that is slow enough to time out.
        let wants_ack = (index + 1).is_multiple_of(self.ack_every)
            || !self.is_in_window(index + 1)
            || self.gap() / PICOSECONDS * self.ack_every > self.timeout.0 / 2;
        let is_ect = !self.control.has_sender()
            && reactions.rule_for_roce(self.codec.headers.dscp).is_some();
        let frame = self.codec.write_data(index, wants_ack, is_ect);
        self.losses.retransmissions += u64::from(index < self.unsent);
        (self.next, self.unsent) = (index + 1, self.unsent.max(index + 1));
        // A frame that is on time keeps its fraction of a nanosecond.
        self.paced_from += self.gap();
        self.latest = (index, frame.length());
        Some(frame)
    }

    #[inline]
    fn on_transmitted(&mut self, now: Time) {
        let (index, length) = self.latest;
        if self.paced_from.div_ceil(PICOSECONDS) != now.0 {
            self.paced_from = now.0 * PICOSECONDS;
        }
        self.control.on_sent(length);
        if self.control.has_sender() {
            self.departures.push_back((index, now));
        }
        if self.oldest < self.next {
            self.timeout_at.get_or_insert(now + self.timeout);
        }
    }

    fn on_ack(&mut self, frame: &Frame, reactions: &Reactions, now: Time) {
        match self.codec.read(frame) {
            Some(Packet::Ack { psn, .. }) => {
                self.acknowledge(index_at(psn.wrapping_add(1), self.oldest), frame, now);
            }
            Some(Packet::Nak { psn, .. }) => {
                let expected = index_at(psn, self.oldest);
                self.acknowledge(expected, frame, now);
                if expected == self.oldest {
                    self.go_back();
                }
            }
            Some(Packet::Cnp) => {
                if let Some(rule) = reactions.rule_for_roce(self.codec.headers.dscp) {
                    self.control.on_cnp(&rule.constants, reactions.link_rate, now);
                }
            }
            Some(Packet::Send { .. }) | None => {}
        }
    }

    fn on_time(&mut self, now: Time) {
        self.control.on_time(now);
        if self.timeout_at.is_some_and(|due| due <= now) {
            self.losses.timeouts += 1;
            self.go_back();
        }
    }

    #[inline]
    fn deadline(&self, has_room: bool) -> Option<Time> {
        let paced = (has_room && self.is_in_window(self.next)).then(|| self.due());
        let increase = self.control.next_timer().filter(|_| has_room);
        earlier(paced, earlier(increase, self.timeout_at))
    }

    fn set_algorithm(&mut self, algorithm: Option<Algorithm>) {
        self.control.set_sender(algorithm);
    }

    fn release(&mut self, segments: u64) {
        self.released = segments;
    }

    fn control_state(&self, now: Time) -> ControlState {
        self.control.state(now)
    }

    fn losses(&self) -> Losses {
        self.losses
    }

    fn is_done(&self) -> bool {
        Some(self.codec.segments.offset(self.oldest)) == self.codec.segments.size
    }
}
