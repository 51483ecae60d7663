//! The congestion control of one queue pair: a sender, the policy's reaction to CNPs, or none.

use quench_congestion::reaction::{Constants, Phase, ReactionPoint};
use quench_congestion::sender::{Connection, Sender as Algorithm, SenderControl};
use quench_congestion::{Ack, CongestionControl, PacingRate};
use quench_results::ControlState;
use quench_scenario::RoceWindow;
use quench_units::{Bytes, Rate, Time};

pub struct RateControl {
    connection: Connection,
    window: RoceWindow,
    seed: u64,
    sender: Option<(Algorithm, SenderControl)>,
    /// A flow without a sender has this from a CNP until it is back at its link's rate.
    point: Option<Box<ReactionPoint>>,
}

impl RateControl {
    pub fn new(
        sender: Option<Algorithm>,
        connection: Connection,
        window: RoceWindow,
        seed: u64,
    ) -> Self {
        let mut control = Self { connection, window, seed, sender: None, point: None };
        control.set_sender(sender);
        control
    }

    pub fn set_sender(&mut self, sender: Option<Algorithm>) {
        if sender != self.sender.as_ref().map(|(algorithm, _)| *algorithm) {
            self.sender = sender.map(|algorithm| (algorithm, algorithm.start(&self.connection)));
            self.point = None;
        }
    }

    pub fn has_sender(&self) -> bool {
        self.sender.is_some()
    }

    pub fn on_cnp(&mut self, constants: &Constants, link_rate: Rate, now: Time) {
        if self.has_sender() {
            return;
        }
        self.on_time(now);
        self.point.take_if(|point| point.constants().algorithm != constants.algorithm);
        let start = || Box::new(ReactionPoint::new(*constants, link_rate, self.seed ^ now.0, now));
        let point = self.point.get_or_insert_with(start);
        point.set_constants(*constants);
        point.on_notification(1, now);
    }

    pub fn on_ack(&mut self, ack: &Ack) {
        self.sender.iter_mut().for_each(|(_, control)| control.on_ack(ack));
    }

    pub fn on_sent(&mut self, frame: Bytes) {
        self.point.iter_mut().for_each(|point| point.on_sent(frame));
    }

    #[inline]
    pub fn on_time(&mut self, now: Time) {
        if let Some(point) = self.point.as_mut().filter(|point| point.deadline() <= now) {
            point.on_time(now);
            let is_free = self.connection.link_rate.is_none_or(|link| point.rate() >= link);
            if is_free && point.may_release(Bytes(0)) && point.phase() != Phase::FastRecovery {
                self.point = None;
            }
        }
    }

    #[inline]
    pub fn next_timer(&self) -> Option<Time> {
        self.point.as_ref()?.next_timer()
    }

    /// The rate of whole frames, unless only the link limits it.
    #[inline]
    pub fn rate(&self) -> Option<Rate> {
        let of_sender = || match self.sender.as_ref()?.1.pacing_rate()? {
            PacingRate::Bits(rate) => Some(rate),
            PacingRate::PacketsPerSecond(_) => None,
        };
        let rate = self.point.as_ref().map(|point| point.rate()).or_else(of_sender);
        rate.filter(|rate| self.connection.link_rate.is_none_or(|link| *rate < link))
    }

    /// A packet may leave while less payload than this is in flight.
    #[inline]
    pub fn window(&self) -> Option<Bytes> {
        let Connection { segment, link_rate, base_rtt, .. } = self.connection;
        self.sender.as_ref().and_then(|(_, control)| control.window(segment)).or_else(|| {
            let rate = match self.window {
                RoceWindow::None => None,
                RoceWindow::Bdp => link_rate,
                RoceWindow::Scaled => self.rate().or(link_rate),
            };
            Some(rate?.bytes_in(base_rtt).max(Bytes(1)))
        })
    }

    pub fn state(&self, now: Time) -> ControlState {
        let of_sender = || self.sender.as_ref()?.1.alpha(now);
        let alpha = self.point.as_ref().and_then(|point| point.alpha(now)).or_else(of_sender);
        ControlState {
            window: self.window(),
            rate: self.rate().or(self.connection.link_rate),
            alpha,
        }
    }
}
