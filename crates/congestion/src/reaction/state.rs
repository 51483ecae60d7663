//! What all reactions keep: two rates, and the byte counter and timer that clock their recovery.

use quench_units::{Bytes, Fraction, Rate, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::Constants;

/// The two bounds of [`ReactionPoint::set_weight`](super::ReactionPoint::set_weight). Both are
/// empirical.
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
    pub fn name(self) -> &'static str {
        match self {
            Self::FastRecovery => "fast-recovery",
            Self::ActiveIncrease => "active-increase",
            Self::HyperActiveIncrease => "hyper-active-increase",
        }
    }
}

/// How a rate recovers between notifications.
pub(super) trait Recovery {
    /// Whether cycles are half as long once `threshold` of them have passed.
    const HALVES_CYCLES: bool;

    /// Raises the rate at the end of a byte cycle or a timer cycle.
    fn increase(state: &mut RateState);
}

/// The state that a limiter keeps when its reaction changes from one algorithm to another.
#[derive(Debug, Clone)]
pub(super) struct RateState {
    pub constants: Constants,
    pub started_at: Time,
    pub max_rate: Rate,
    pub current: Rate,
    pub target: Rate,
    /// How many byte cycles, and how many timer cycles, have ended since the last decrease.
    pub byte_stage: u32,
    pub timer_stage: u32,
    /// The bytes until the byte cycle ends.
    pub bytes_left: Bytes,
    /// When the timer cycle ends.
    pub deadline: Time,
    /// How many flows share the limiter.
    flows: u32,
    /// As how many flows the limiter behaves. It is at most `flows`, and at least 1.
    weight: u32,
    /// How many notifications were skipped since the last one that took effect.
    skipped: u32,
    jitter: Xoshiro256PlusPlus,
}

impl RateState {
    pub fn new(constants: Constants, max_rate: Rate, seed: u64, now: Time) -> Self {
        Self {
            constants,
            started_at: now,
            max_rate,
            current: max_rate,
            target: max_rate,
            byte_stage: 0,
            timer_stage: 0,
            bytes_left: constants.byte_cycle.max(Bytes(1)),
            deadline: now + constants.timer.max(Time(1)),
            flows: 1,
            weight: 1,
            skipped: 0,
            jitter: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub fn set_weight(&mut self, flows: u32) {
        let max = self.current.0 / self.constants.increase.0.saturating_mul(STEPS_PER_FLOW).max(1);
        self.flows = flows;
        self.weight = flows.min(max.try_into().unwrap_or(u32::MAX)).max(1);
    }

    /// Scales the rates and the byte cycle down to the share of one flow.
    pub fn divide_by_weight(&mut self) {
        let weight = u64::from(self.weight);
        self.current = Rate(self.current.0 / weight).max(self.constants.min_rate.min(self.current));
        self.target = Rate(self.target.0 / weight).max(self.current);
        self.bytes_left = Bytes((self.bytes_left.0 / weight).max(1));
        (self.flows, self.weight, self.skipped) = (1, 1, 0);
    }

    /// Counts a notification, and says whether it is the one in `weight` that takes effect.
    pub fn accept_notification(&mut self) -> bool {
        self.skipped = if self.skipped + 1 < self.weight { self.skipped + 1 } else { 0 };
        self.skipped == 0
    }

    /// Makes the current rate the target of recovery, and begins a new byte cycle.
    pub fn save_target(&mut self) {
        self.target = self.current;
        self.bytes_left = self.byte_cycle().max(Bytes(1));
    }

    /// Lowers the rate by `amount`, as far as `min_factor` and `min_rate` allow, and restarts recovery.
    pub fn decrease(&mut self, amount: Rate, now: Time) {
        let Constants { min_factor, min_rate, timer, .. } = self.constants;
        let floor = (self.current * min_factor).max(min_rate).min(self.current);
        self.current = (self.current - amount).max(floor);
        (self.byte_stage, self.timer_stage) = (0, 0);
        self.deadline = now + timer.max(Time(1));
    }

    /// Runs the byte cycles that `bytes` complete.
    pub fn run_byte_cycles<R: Recovery>(&mut self, mut bytes: Bytes) {
        while bytes >= self.bytes_left {
            bytes = bytes - self.bytes_left;
            self.byte_stage = self.byte_stage.saturating_add(1);
            self.bytes_left = Bytes(self.next_cycle::<R>(self.byte_cycle().0, self.byte_stage));
            R::increase(self);
            if self.current == self.max_rate {
                return;
            }
        }
        self.bytes_left = self.bytes_left - bytes;
    }

    /// Runs the timer cycles that have ended by `now`.
    pub fn run_timer_cycles<R: Recovery>(&mut self, now: Time) {
        while self.deadline <= now && self.deadline != Time(u64::MAX) {
            self.timer_stage = self.timer_stage.saturating_add(1);
            let cycle = Time(self.next_cycle::<R>(self.constants.timer.0, self.timer_stage));
            R::increase(self);
            // At the maximum rate, missed cycles have nothing left to do.
            self.deadline = if self.current == self.max_rate { now } else { self.deadline } + cycle;
        }
    }

    /// Scales one flow's step of increase up to all the flows that share the limiter.
    pub fn weighted(&self, step: Rate) -> Rate {
        let is_uncongested = self.timer_stage > self.constants.threshold && self.skipped == 0;
        let min = if is_uncongested { self.flows.min(STEPS_WHILE_UNCONGESTED) } else { 1 };
        Rate(step.0.saturating_mul(self.weight.max(min).into()))
    }

    fn byte_cycle(&self) -> Bytes {
        Bytes(self.constants.byte_cycle.0.saturating_mul(self.weight.into()))
    }

    /// Draws the length of the next cycle. It varies by 15%, which keeps senders out of step.
    fn next_cycle<R: Recovery>(&mut self, full: u64, stage: u32) -> u64 {
        let is_halved = R::HALVES_CYCLES && stage >= self.constants.threshold;
        let divisor = if is_halved { 2000 } else { 1000 };
        Fraction::new(self.jitter.random_range(850..=1150), divisor).of(full).max(1)
    }
}
