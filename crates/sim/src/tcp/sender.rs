//! What a sender may send, and how it recovers from losses. Its law sets the window or the pace.

use quench_congestion::tcp::{Ack, Cubic, Law, Reno, Sender as Algorithm};
use quench_scenario::Tcp;
use quench_units::{Packets, Time};

use super::Report;
use super::sampled::Sampled;
use super::scoreboard::Scoreboard;
use super::timeout::Timeout;
use crate::wire::Segments;

/// Sequence numbers tell segments apart only within TCP's largest window.
const MAX_OUTSTANDING: u64 = 1 << 30;

pub struct Sender {
    law: Box<dyn Law>,
    cut: Segments,
    board: Scoreboard,
    /// It lasts until so many segments are acknowledged.
    recovery: Option<(Recovery, u64)>,
    /// Fast retransmit does not wait for room in the window.
    owes_retransmit: bool,
    /// What had been sent when the window was last full, or the pace last made it wait.
    filled_at: u64,
    last_sent: Time,
    paced_until: Option<Time>,
    settings: Tcp,
    timeout: Timeout,
    deadline: Option<Time>,
    /// What was acknowledged at the last timeout.
    timed_out_at: Option<u64>,
    /// The segments before the present law's first.
    origin: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Recovery {
    Fast,
    AfterTimeout,
}

fn law(algorithm: Algorithm, settings: Tcp) -> Box<dyn Law> {
    // With no handshake, the first ACK gives the least round trip.
    let mut law = algorithm.law(Time(u64::MAX)).unwrap_or_else(|| match algorithm {
        Algorithm::Cubic => Box::new(Cubic::default()),
        _ => Box::new(Reno::default()),
    });
    if !matches!(algorithm, Algorithm::Fixed { .. }) {
        let window = law.window_mut();
        window.segments = settings.initial_window;
        window.threshold = settings.initial_threshold.unwrap_or(window.threshold);
    }
    match (algorithm, settings.fast_span) {
        (Algorithm::Fast { .. }, Some(span)) => Box::new(Sampled::new(law, span)),
        _ => law,
    }
}

impl Sender {
    pub fn new(algorithm: Algorithm, cut: Segments, rtt: Time, settings: Tcp) -> Self {
        Self {
            law: law(algorithm, settings),
            cut,
            board: Scoreboard::default(),
            recovery: None,
            owes_retransmit: false,
            filled_at: 0,
            last_sent: Time(0),
            paced_until: None,
            settings,
            timeout: Timeout::new(rtt, settings.min_rto),
            deadline: None,
            timed_out_at: None,
            origin: 0,
        }
    }

    /// The window is that of a new connection.
    pub fn change_to(&mut self, algorithm: Algorithm) {
        (self.law, self.origin) = (law(algorithm, self.settings), self.board.acknowledged());
    }

    pub fn acknowledged(&self) -> u64 {
        self.board.acknowledged()
    }

    pub fn is_done(&self) -> bool {
        Some(self.board.acknowledged()) == self.cut.count()
    }

    /// When to call [`on_time`](Self::on_time).
    pub fn deadline(&self) -> Option<Time> {
        self.deadline.into_iter().chain(self.paced_until).min()
    }

    /// The segment to send now, if there is one and the window has room.
    pub fn send(&mut self, now: Time) -> Option<u64> {
        let index = self.board.next();
        let outstanding = (index - self.board.acknowledged()) * self.cut.full.0;
        if Some(index) == self.cut.count() || outstanding >= MAX_OUTSTANDING {
            return None;
        }
        let due = self.last_sent + self.law.gap(self.cut.full + self.cut.headers);
        self.paced_until = (now < due).then_some(due);
        if now < due {
            self.filled_at = self.board.sent() + 1;
            return None;
        }
        let is_owed = std::mem::take(&mut self.owes_retransmit);
        if self.board.in_flight() >= self.law.window().segments.0 && !is_owed {
            self.filled_at = self.board.sent();
            return None;
        }
        self.board.send_next(now);
        self.last_sent = now;
        self.deadline.get_or_insert(now + self.timeout.span());
        Some(index)
    }

    pub fn on_report(&mut self, report: &Report, now: Time) {
        let (window, in_flight) = (*self.law.window(), self.board.in_flight());
        // Slow start may go on to twice what is used, as in Linux.
        let window_limited = self.board.acknowledged() < self.filled_at
            || (window.segments < window.threshold && window.segments.0 < 2 * in_flight);
        let news = self.board.on_report(report, now);
        news.rtt.into_iter().for_each(|rtt| self.timeout.measure(rtt));
        let (acknowledged, sent) = (self.board.acknowledged(), self.board.sent());
        let was_recovering = self.is_recovering();
        self.recovery.take_if(|(_, until)| acknowledged >= *until);
        if news.lost > 0 && self.recovery.is_none() {
            self.law.on_loss();
            (self.recovery, self.owes_retransmit) = (Some((Recovery::Fast, sent)), true);
        }
        let bytes = |segment| self.cut.offset(segment) - self.cut.offset(self.origin);
        self.law.on_ack(&Ack {
            now,
            acknowledged: bytes(acknowledged),
            sent: bytes(sent),
            segments: Packets(news.arrived),
            marked: report.marked,
            rtt: news.rtt,
            offer: report.offer,
            window_limited,
            recovering: was_recovering || self.is_recovering(),
        });
        if news.arrived > 0 || acknowledged == sent {
            self.deadline = (acknowledged < sent).then(|| now + self.timeout.span());
        }
    }

    pub fn on_time(&mut self, now: Time) {
        self.paced_until.take_if(|due| *due <= now);
        if self.deadline.is_none_or(|due| now < due) {
            return;
        }
        // RFC 5681, section 3.1: one segment's timeouts lower the threshold only once.
        if self.timed_out_at.replace(self.acknowledged()) != Some(self.acknowledged()) {
            self.law.on_timeout();
        }
        self.law.window_mut().segments = Packets(1);
        self.board.lose_all();
        self.recovery = Some((Recovery::AfterTimeout, self.board.sent()));
        self.timeout.back_off();
        self.deadline = Some(now + self.timeout.span());
    }

    fn is_recovering(&self) -> bool {
        matches!(self.recovery, Some((Recovery::Fast, _)))
    }
}
