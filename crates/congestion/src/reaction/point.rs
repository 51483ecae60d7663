//! The reaction point: the congestion control of one rate limiter, under any reaction.

use quench_units::{Bytes, Rate, Time};

use super::{Constants, Control, Phase, RateState};
use crate::{CongestionControl, PacingRate};

/// A limiter's congestion control, from the notification that starts it until its release.
///
/// Its owner reports notifications, bytes sent and the time through [`CongestionControl`], and
/// enforces [`rate`](Self::rate). It reports again by [`deadline`](Self::deadline), or once
/// [`bytes_left`](Self::bytes_left) are sent. It drops the reaction point when
/// [`may_release`](Self::may_release) says so.
#[derive(Debug, Clone)]
pub struct ReactionPoint {
    control: Control,
    /// The other algorithms that the limiter has run. A flow that crosses ports with different
    /// reactions alternates between them, and each keeps its own estimates meanwhile.
    suspended: Vec<Control>,
}

impl ReactionPoint {
    /// Makes a reaction point at its link's `max_rate`, ready for the notification that starts it.
    pub fn new(constants: Constants, max_rate: Rate, seed: u64, now: Time) -> Self {
        let control = Control::new(RateState::new(constants, max_rate, seed, now));
        Self { control, suspended: Vec::new() }
    }

    pub fn constants(&self) -> &Constants {
        &self.control.state().constants
    }

    /// Changes the constants, and the algorithm with them. The rates and the cycles are kept.
    pub fn set_constants(&mut self, constants: Constants) {
        if constants.algorithm == self.constants().algorithm {
            self.control.state_mut().constants = constants;
            return;
        }
        let mut state = self.control.state().clone();
        state.constants = constants;
        let is_next = |it: &mut Control| it.state().constants.algorithm == constants.algorithm;
        let resumed = self.suspended.extract_if(.., is_next).next();
        let mut next = resumed.unwrap_or_else(|| Control::new(state.clone()));
        *next.state_mut() = state;
        self.suspended.push(std::mem::replace(&mut self.control, next));
    }

    /// Makes the limiter take the share of `flows` flows, by behaving like that many flows in step.
    /// It then reacts to one notification in `flows`, and its byte cycles and steps are `flows` times
    /// as large. The rates and `min_rate` are kept. The standard has no such weight.
    ///
    /// QCN's queue grows with the number of flows. So the weight is capped, to leave each flow a
    /// rate of at least 48 times `increase`. With the defaults, that limits the sum of a port's
    /// weights to between 26 and 41.
    ///
    /// That bound would make recovery from a deep decrease slow. So once `threshold` timer cycles
    /// have passed without any notification, a step counts up to 16 flows whatever the rate.
    pub fn set_weight(&mut self, flows: u32) {
        self.control.state_mut().set_weight(flows);
    }

    /// Makes the reaction point of one of the flows that share this one.
    pub fn for_one_flow(&self) -> Self {
        let mut point = self.clone();
        point.control.state_mut().divide_by_weight();
        point
    }

    /// Brings the rates up to a `min_rate` that has risen above them.
    pub fn raise_to_min_rate(&mut self) {
        let state = self.control.state_mut();
        state.current = state.current.max(state.constants.min_rate).min(state.max_rate);
        state.target = state.target.max(state.current);
    }

    /// The rate to enforce.
    pub fn rate(&self) -> Rate {
        self.control.state().current
    }

    /// The rate that recovery heads for.
    pub fn target(&self) -> Rate {
        self.control.recovery().0
    }

    pub fn phase(&self) -> Phase {
        self.control.recovery().1
    }

    /// When the next timer is due.
    pub fn deadline(&self) -> Time {
        self.next_timer().unwrap_or(Time(u64::MAX))
    }

    /// The bytes until the byte cycle ends.
    pub fn bytes_left(&self) -> Bytes {
        self.control.state().bytes_left
    }

    /// Whether the limiter has no more effect, given the bytes that wait behind it.
    pub fn may_release(&self, backlog: Bytes) -> bool {
        self.rate() == self.control.state().max_rate && backlog == Bytes(0)
    }
}

impl CongestionControl for ReactionPoint {
    fn on_notification(&mut self, feedback: u8, now: Time) {
        if feedback != 0 && self.control.state_mut().accept_notification() {
            self.control.on_notification(feedback, now);
        }
    }

    fn on_sent(&mut self, bytes: Bytes) {
        self.control.on_sent(bytes);
    }

    fn on_time(&mut self, now: Time) {
        self.control.on_time(now);
    }

    fn next_timer(&self) -> Option<Time> {
        self.control.next_timer()
    }

    fn window(&self, segment: Bytes) -> Option<Bytes> {
        self.control.window(segment)
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        self.control.pacing_rate()
    }

    fn alpha(&self, now: Time) -> Option<f64> {
        self.control.alpha(now)
    }
}
