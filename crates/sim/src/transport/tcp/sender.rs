//! Decides what a TCP sender may send, and recovers from losses. Its congestion control sets the
//! window and the pacing rate.

use quench_congestion::sender::{Connection, Sender as Algorithm, SenderControl};
use quench_congestion::{Ack, CongestionControl, PacingRate};
use quench_results::ControlState;
use quench_units::{Bytes, Packets, Rate, Time};

use super::AckInfo;
use super::rto::RtoEstimator;
use super::scoreboard::Scoreboard;
use crate::event::earlier;
use crate::segmentation::Segmentation;
use crate::transport::Losses;

/// Sequence numbers tell segments apart only within TCP's largest window.
const MAX_OUTSTANDING: u64 = 1 << 30;

pub(super) struct Sender {
    control: SenderControl,
    /// What each congestion control of this connection starts from.
    connection: Connection,
    /// How many segments were acknowledged before the present congestion control started.
    control_origin: u64,
    segments: Segmentation,
    /// How many segments the application has handed over.
    pub released: u64,
    scoreboard: Scoreboard,
    /// The recovery under way, and how many segments must be acknowledged for it to end.
    recovery: Option<(Recovery, u64)>,
    /// Whether a fast retransmit is due. It does not wait for room in the window.
    must_retransmit: bool,
    /// SND.NXT when the window or the pacing rate last held the sender back.
    limited_at: u64,
    last_sent: Time,
    paced_until: Option<Time>,
    rto: RtoEstimator,
    rto_deadline: Option<Time>,
    /// SND.UNA at the last timeout.
    timed_out_at: Option<u64>,
    pub losses: Losses,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Recovery {
    Fast,
    AfterTimeout,
}

impl Sender {
    pub fn new(
        algorithm: Algorithm,
        connection: Connection,
        segments: Segmentation,
        min_rto: Time,
    ) -> Self {
        Self {
            control: algorithm.start(&connection),
            connection,
            control_origin: 0,
            segments,
            released: segments.count().unwrap_or(u64::MAX),
            scoreboard: Scoreboard::default(),
            recovery: None,
            must_retransmit: false,
            limited_at: 0,
            last_sent: Time(0),
            paced_until: None,
            rto: RtoEstimator::new(connection.base_rtt, min_rto),
            rto_deadline: None,
            timed_out_at: None,
            losses: Losses::default(),
        }
    }

    /// Starts another congestion control, with the window of a new connection.
    pub fn set_algorithm(&mut self, algorithm: Algorithm) {
        self.control = algorithm.start(&self.connection);
        self.control_origin = self.acknowledged();
    }

    pub fn acknowledged(&self) -> u64 {
        self.scoreboard.acknowledged()
    }

    pub fn prefetch(&self) {
        self.scoreboard.prefetch();
    }

    pub fn control_state(&self, now: Time) -> ControlState {
        let Segmentation { full, headers, .. } = self.segments;
        let rate = |pacing: PacingRate| Rate::of(full + headers, pacing.interval(full + headers));
        let (window, alpha) = (self.control.window(full), self.control.alpha(now));
        ControlState { window, rate: self.control.pacing_rate().map(rate), alpha }
    }

    pub fn is_done(&self) -> bool {
        Some(self.segments.offset(self.acknowledged())) == self.segments.size
    }

    /// When to call [`on_time`](Self::on_time).
    pub fn deadline(&self) -> Option<Time> {
        earlier(self.rto_deadline, earlier(self.paced_until, self.control.next_timer()))
    }

    /// Gives the segment to send now, if there is one and the congestion control allows it.
    pub fn send(&mut self, now: Time) -> Option<u64> {
        let (index, full) = (self.scoreboard.next(), self.segments.full);
        let outstanding = (index - self.acknowledged()) * full.0;
        if index == self.released || outstanding >= MAX_OUTSTANDING {
            return None;
        }
        let window = self.control.window(full).unwrap_or(Bytes(u64::MAX));
        let due = self.last_sent + self.send_interval(window);
        self.paced_until = (now < due).then_some(due);
        if now < due {
            self.limited_at = self.scoreboard.sent() + 1;
            return None;
        }
        let must_retransmit = std::mem::take(&mut self.must_retransmit);
        if self.scoreboard.in_flight() * full.0 >= window.0 && !must_retransmit {
            self.limited_at = self.scoreboard.sent();
            return None;
        }
        self.losses.retransmissions += u64::from(index < self.scoreboard.sent());
        self.scoreboard.send_next(now);
        self.control.on_sent(self.segments.length(index) + self.segments.headers);
        self.last_sent = now;
        self.rto_deadline.get_or_insert_with(|| now + self.rto.timeout());
        Some(index)
    }

    pub fn on_ack(&mut self, ack: &AckInfo, now: Time) {
        let window_limited = self.acknowledged() < self.limited_at || self.may_slow_start();
        let update = self.scoreboard.on_ack(ack, now);
        update.rtt.into_iter().for_each(|rtt| self.rto.measure(rtt));
        let (acknowledged, sent) = (self.acknowledged(), self.scoreboard.sent());
        let was_recovering = self.is_recovering();
        self.recovery.take_if(|(_, until)| acknowledged >= *until);
        if update.lost > 0 && self.recovery.is_none() {
            self.control.on_loss();
            (self.recovery, self.must_retransmit) = (Some((Recovery::Fast, sent)), true);
        }
        let origin = self.segments.offset(self.control_origin);
        self.control.on_ack(&Ack {
            now,
            acknowledged: self.segments.offset(acknowledged) - origin,
            sent: self.segments.offset(sent) - origin,
            segments: Packets(update.delivered),
            marked: ack.marked,
            rtt: update.rtt,
            feedback: ack.feedback,
            window_limited,
            recovering: was_recovering || self.is_recovering(),
        });
        if update.delivered > 0 || acknowledged == sent {
            self.rto_deadline = (acknowledged < sent).then(|| now + self.rto.timeout());
        }
    }

    pub fn on_time(&mut self, now: Time) {
        self.control.on_time(now);
        self.paced_until.take_if(|due| *due <= now);
        if self.rto_deadline.is_none_or(|due| now < due) {
            return;
        }
        self.losses.timeouts += 1;
        let previous = self.timed_out_at.replace(self.acknowledged());
        self.control.on_timeout(previous == self.timed_out_at);
        self.scoreboard.lose_all();
        self.recovery = Some((Recovery::AfterTimeout, self.scoreboard.sent()));
        self.rto.back_off();
        self.rto_deadline = Some(now + self.rto.timeout());
    }

    /// The shortest time from one segment to the next. A `window` below one segment spreads each
    /// segment over more than one round trip.
    pub fn send_interval(&self, window: Bytes) -> Time {
        let Segmentation { full, headers, .. } = self.segments;
        let paced = self.control.pacing_rate().map_or(Time(0), |it| it.interval(full + headers));
        if window >= full {
            return paced;
        }
        paced.max(Time(self.rto.smoothed_rtt().0.saturating_mul(full.0) / window.0.max(1)))
    }

    /// As in Linux, slow start may grow the window to twice what is in flight.
    fn may_slow_start(&self) -> bool {
        let full = self.segments.full;
        let limits = self.control.window(full).zip(self.control.slow_start_threshold());
        limits.is_some_and(|(window, threshold)| {
            window.0 < threshold.0.min(2 * self.scoreboard.in_flight()) * full.0
        })
    }

    fn is_recovering(&self) -> bool {
        matches!(self.recovery, Some((Recovery::Fast, _)))
    }
}
