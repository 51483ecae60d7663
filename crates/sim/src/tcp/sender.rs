//! What a sender may send, and how it recovers from losses. Its law sets the window or the pace.

use quench_congestion::sender::{Connection, Sender as Algorithm, SenderControl, Window};
use quench_congestion::telemetry::Feedback;
use quench_congestion::{Ack, CongestionControl};
use quench_scenario::Tcp;
use quench_units::{Bytes, Packets, Time};

use super::Report;
use super::scoreboard::Scoreboard;
use super::timeout::Timeout;
use crate::wire::Segments;

/// Sequence numbers tell segments apart only within TCP's largest window.
const MAX_OUTSTANDING: u64 = 1 << 30;

pub struct Sender {
    law: SenderControl,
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

fn law(algorithm: Algorithm, settings: Tcp) -> SenderControl {
    let threshold = settings.initial_threshold.unwrap_or(Window::default().threshold);
    let window = Window::new(settings.initial_window, threshold);
    algorithm.start(&Connection { window, fast_span: settings.fast_span, ..Connection::default() })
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
        let window = self.law.window(self.cut.full).unwrap_or(Bytes(u64::MAX));
        let due = self.last_sent + self.send_interval(window);
        self.paced_until = (now < due).then_some(due);
        if now < due {
            self.filled_at = self.board.sent() + 1;
            return None;
        }
        let is_owed = std::mem::take(&mut self.owes_retransmit);
        if self.board.in_flight() * self.cut.full.0 >= window.0 && !is_owed {
            self.filled_at = self.board.sent();
            return None;
        }
        self.board.send_next(now);
        self.last_sent = now;
        self.deadline.get_or_insert(now + self.timeout.span());
        Some(index)
    }

    pub fn on_report(&mut self, report: &Report, now: Time) {
        let window_limited = self.board.acknowledged() < self.filled_at || self.may_slow_start();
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
            feedback: report.offer.map(Feedback::Rate),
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
        let previous = self.timed_out_at.replace(self.acknowledged());
        self.law.on_timeout(previous == self.timed_out_at);
        self.board.lose_all();
        self.recovery = Some((Recovery::AfterTimeout, self.board.sent()));
        self.timeout.back_off();
        self.deadline = Some(now + self.timeout.span());
    }

    /// The shortest time from one segment to the next. A `window` below one segment spreads each
    /// segment over more than one round trip.
    fn send_interval(&self, window: Bytes) -> Time {
        let Segments { full, headers, .. } = self.cut;
        let paced = self.law.pacing_rate().map_or(Time(0), |rate| rate.interval(full + headers));
        if window >= full {
            return paced;
        }
        paced.max(Time(self.timeout.smoothed_rtt().0.saturating_mul(full.0) / window.0.max(1)))
    }

    /// As in Linux, slow start may grow the window to twice what is in flight.
    fn may_slow_start(&self) -> bool {
        let full = self.cut.full;
        let limits = self.law.window(full).zip(self.law.slow_start_threshold());
        limits.is_some_and(|(window, threshold)| {
            window.0 < threshold.0.min(2 * self.board.in_flight()) * full.0
        })
    }

    fn is_recovering(&self) -> bool {
        matches!(self.recovery, Some((Recovery::Fast, _)))
    }
}
