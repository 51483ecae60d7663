//! The reaction point: one rate limiter's control law.
//!
//! Where the sources differ, this follows Rong Pan's pseudo-code for 802.1Qau. QCN-AIMD is that of
//! "Stability Analysis of QCN" by Alizadeh, Kabbani, Atikoglu and Prabhakar, and DCQCN that of
//! "Congestion Control for Large-Scale RDMA Deployments" by Zhu and others.

use quench_units::{Bytes, Fraction, Rate, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::alpha::Alpha;
use super::{Algorithm, Constants};

/// The bounds of [`ReactionPoint::set_weight`]. Both are empirical.
const STEPS_PER_FLOW: u64 = 48;
const STEPS_WHILE_UNCONGESTED: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The rate closes in on the target, which is where it was before the decrease.
    FastRecovery,
    /// The target rises by a fixed step each cycle.
    ActiveIncrease,
    /// The target rises by a growing step each cycle.
    HyperActiveIncrease,
}

impl Phase {
    pub fn word(self) -> &'static str {
        match self {
            Self::FastRecovery => "fast-recovery",
            Self::ActiveIncrease => "active-increase",
            Self::HyperActiveIncrease => "hyper-active-increase",
        }
    }
}

/// A rate limiter, from the notification that starts it until its release.
///
/// Its owner reports notifications, bytes sent and the time, enforces [`rate`](Self::rate), and
/// calls again by [`deadline`](Self::deadline) or once [`bytes_left`](Self::bytes_left) are sent.
/// It drops the reaction point when [`may_release`](Self::may_release) says so.
#[derive(Debug, Clone)]
pub struct ReactionPoint {
    constants: Constants,
    max_rate: Rate,
    current: Rate,
    target: Rate,
    byte_stage: u32,
    timer_stage: u32,
    bytes_left: Bytes,
    deadline: Time,
    /// The flows that it stands for, and as how many of them it counts.
    flows: u32,
    weight: u32,
    /// The notifications since it last heeded one.
    unheeded: u32,
    alpha: Alpha,
    jitter: Xoshiro256PlusPlus,
}

impl ReactionPoint {
    /// A limiter at its link's `max_rate`, which is ready for the notification that started it.
    pub fn new(constants: Constants, max_rate: Rate, seed: u64, now: Time) -> Self {
        Self {
            constants,
            max_rate,
            current: max_rate,
            target: max_rate,
            byte_stage: 0,
            timer_stage: 0,
            bytes_left: constants.byte_cycle.max(Bytes(1)),
            deadline: now + constants.timer.max(Time(1)),
            flows: 1,
            weight: 1,
            unheeded: 0,
            alpha: Alpha::new(now),
            jitter: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub fn constants(&self) -> &Constants {
        &self.constants
    }

    /// Changes the constants. The rates and the cycles under way are kept.
    pub fn set_constants(&mut self, constants: Constants) {
        self.constants = constants;
    }

    /// Has it take the share of `flows` flows, by behaving as so many do that move in step. It then
    /// heeds one notification in `flows`, and its byte cycles and steps are `flows` times as large.
    /// The rates are kept, and so is `min_rate`. The standard has no such weight.
    ///
    /// QCN's queue grows with the number of flows. So the weight is at most what leaves each flow 48
    /// steps of `increase`, which bounds the sum of a port's weights: by 26 to 41 with the defaults.
    /// That bound would make recovery from a deep cut slow. So once `threshold` timer cycles have
    /// passed without any notification, a step counts up to 16 flows whatever the rate.
    pub fn set_weight(&mut self, flows: u32) {
        let most = self.current.0 / self.constants.increase.0.saturating_mul(STEPS_PER_FLOW).max(1);
        self.flows = flows;
        self.weight = flows.min(most.try_into().unwrap_or(u32::MAX)).max(1);
    }

    /// The reaction point of one of the flows that this stands for.
    pub fn for_one_flow(&self) -> Self {
        let part = |whole: u64| whole / u64::from(self.weight);
        let current = Rate(part(self.current.0)).max(self.constants.min_rate.min(self.current));
        let target = Rate(part(self.target.0)).max(current);
        let bytes_left = Bytes(part(self.bytes_left.0).max(1));
        Self { current, target, bytes_left, flows: 1, weight: 1, unheeded: 0, ..self.clone() }
    }

    /// Brings the rates up to a `min_rate` that has risen above them.
    pub fn lift_to_floor(&mut self) {
        self.current = self.current.max(self.constants.min_rate).min(self.max_rate);
        self.target = self.target.max(self.current);
    }

    /// Multiplicative decrease, for a notification's quantized `feedback`. DCQCN's notifications
    /// have none, and any value above 0 stands for one.
    pub fn on_feedback(&mut self, feedback: u8, now: Time) {
        if feedback == 0 {
            return;
        }
        self.unheeded += 1;
        if self.unheeded < self.weight {
            return;
        }
        self.unheeded = 0;
        let Constants { algorithm, min_factor, min_rate, timer, .. } = self.constants;
        // Extra fast recovery: notifications within one byte cycle share the first one's target.
        if self.byte_stage != 0 || algorithm != Algorithm::Qcn {
            self.target = self.current;
            self.bytes_left = self.byte_cycle().max(Bytes(1));
        }
        self.byte_stage = 0;
        self.timer_stage = 0;
        let cut = match algorithm {
            Algorithm::Dcqcn => {
                self.current * self.alpha.cut(self.constants.g, self.constants.alpha_timer, now)
            }
            _ => Rate(self.current.0.saturating_mul(feedback.into())) * self.constants.gd,
        };
        let floor = (self.current * min_factor).max(min_rate).min(self.current);
        self.current = (self.current - cut).max(floor);
        self.deadline = now + timer.max(Time(1));
    }

    /// Counts bytes that passed the limiter.
    pub fn on_sent(&mut self, mut bytes: Bytes) {
        while bytes >= self.bytes_left {
            bytes = bytes - self.bytes_left;
            self.byte_stage = self.byte_stage.saturating_add(1);
            self.bytes_left = Bytes(self.reload(self.byte_cycle().0, self.byte_stage));
            self.increase();
            if self.current == self.max_rate {
                return;
            }
        }
        self.bytes_left = self.bytes_left - bytes;
    }

    /// Runs the timer cycles that have ended by `now`.
    pub fn on_time(&mut self, now: Time) {
        while self.deadline <= now && self.deadline != Time(u64::MAX) {
            self.timer_stage = self.timer_stage.saturating_add(1);
            let cycle = Time(self.reload(self.constants.timer.0, self.timer_stage));
            self.increase();
            // At the maximum, missed cycles have nothing left to do.
            self.deadline = if self.current == self.max_rate { now } else { self.deadline } + cycle;
        }
    }

    /// The rate to enforce.
    pub fn rate(&self) -> Rate {
        self.current
    }

    /// The rate that recovery heads for.
    pub fn target(&self) -> Rate {
        if self.is_additive() { self.current } else { self.target }
    }

    /// When the timer cycle ends.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// The bytes until the byte cycle ends.
    pub fn bytes_left(&self) -> Bytes {
        self.bytes_left
    }

    pub fn phase(&self) -> Phase {
        let threshold = self.constants.threshold;
        match (self.byte_stage > threshold, self.timer_stage > threshold) {
            _ if self.is_additive() => Phase::ActiveIncrease,
            (false, false) => Phase::FastRecovery,
            (true, true) => Phase::HyperActiveIncrease,
            _ => Phase::ActiveIncrease,
        }
    }

    /// Whether the limiter has no more effect, given the bytes that wait behind it.
    pub fn may_release(&self, backlog: Bytes) -> bool {
        self.current == self.max_rate && backlog == Bytes(0)
    }

    fn byte_cycle(&self) -> Bytes {
        Bytes(self.constants.byte_cycle.0.saturating_mul(self.weight.into()))
    }

    /// A cycle's length: halved after fast recovery, and varied by 15% to keep senders out of step.
    fn reload(&mut self, full: u64, stage: u32) -> u64 {
        let is_halved = stage >= self.constants.threshold && !self.is_additive();
        let divisor = if is_halved { 2000 } else { 1000 };
        Fraction::new(self.jitter.random_range(850..=1150), divisor).of(full).max(1)
    }

    /// QCN-AIMD has no target, and so no fast recovery.
    fn is_additive(&self) -> bool {
        self.constants.algorithm == Algorithm::QcnAimd
    }

    fn increase(&mut self) {
        if self.is_additive() {
            self.current = (self.current + self.step()).min(self.max_rate);
            self.target = self.current;
            return;
        }
        let first_cycle = self.byte_stage == 1 || self.timer_stage == 1;
        self.target = if first_cycle && self.target.0 > self.current.0.saturating_mul(10) {
            // Target-rate reduction: after so deep a cut, the old rate is no guide.
            Rate(self.target.0 / 8)
        } else {
            self.target + self.step()
        };
        // Rounding up lets the rate reach the target.
        let gap = self.target - self.current;
        self.current = (self.current + Rate(gap.0.div_ceil(2))).min(self.max_rate);
    }

    fn step(&self) -> Rate {
        let step = match self.phase() {
            Phase::FastRecovery => Rate(0),
            Phase::ActiveIncrease => self.constants.increase,
            Phase::HyperActiveIncrease => {
                let cycles = self.byte_stage.min(self.timer_stage) - self.constants.threshold;
                self.constants.hyper_increase * Fraction::new(cycles.into(), 1)
            }
        };
        let is_uncongested = self.timer_stage > self.constants.threshold && self.unheeded == 0;
        let least = if is_uncongested { self.flows.min(STEPS_WHILE_UNCONGESTED) } else { 1 };
        Rate(step.0.saturating_mul(self.weight.max(least).into()))
    }
}
