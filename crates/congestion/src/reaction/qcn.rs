//! The reaction point of QCN (IEEE 802.1Qau).
//!
//! Where the sources differ, this follows Rong Pan's pseudo-code for the standard.

use std::ops::RangeInclusive;

use quench_units::{Bytes, Fraction, Rate, Time};

use super::state::Recovery;
use super::{Constants, Link, Notifier, Phase, RateState, ReactionAlgorithm, RunsIn, Traits};
use crate::spec::{Parameter, RATES, Spec};
use crate::{CongestionControl, PacingRate};

pub(super) const TIMERS: RangeInclusive<Time> = Time::from_micros(1)..=Time::from_secs(3600);

#[derive(Debug, Clone)]
pub(super) struct Qcn {
    state: RateState,
}

/// QCN's parameters, apart from the keys in `unused`. The names in brackets are those of
/// IEEE8021-CN-MIB, and the defaults are the standard's, for 10 Gb/s.
pub(super) fn parameters_without(unused: &[&str]) -> Vec<Parameter> {
    let rate = |key, mbps, text| Parameter::new(key, RATES, Rate::from_mbps(mbps), text).derived();
    let all = [
        Parameter::new(
            "gd",
            Fraction::MILLIONTH..=Fraction::new(1, 2),
            Fraction::new(1, 128),
            "The part of the rate that each step of feedback takes away (rpgGd).",
        )
        .derived(),
        Parameter::new(
            "min_factor",
            Fraction::new(1, 100)..=Fraction::ONE,
            Fraction::new(1, 2),
            "The smallest part of the rate that one notification leaves (rpgMinDecFac).",
        ),
        Parameter::new(
            "byte_cycle",
            Bytes(1000)..=Bytes(1_000_000_000_000),
            Bytes(150_000),
            "The bytes sent in one cycle of recovery (rpgByteReset).",
        )
        .derived(),
        Parameter::new(
            "timer",
            TIMERS,
            Time::from_millis(15),
            "The length of one timed cycle of recovery (rpgTimeReset).",
        )
        .derived(),
        Parameter::new("threshold", 0..=1000, 5, "The cycles of fast recovery (rpgThreshold)."),
        rate("increase", 5, "The step of active increase (rpgAiRate)."),
        rate("hyper_increase", 50, "The step of hyper-active increase (rpgHaiRate)."),
        rate("min_rate", 5, "No notification takes the rate below this (rpgMinRate)."),
    ];
    all.into_iter().filter(|parameter| !unused.contains(&parameter.key)).collect()
}

/// The rate that a notification with this quantized `feedback` takes away.
pub(super) fn decrease(state: &RateState, feedback: u8) -> Rate {
    Rate(state.current.0.saturating_mul(feedback.into())) * state.constants.gd
}

pub(super) fn phase(state: &RateState) -> Phase {
    let threshold = state.constants.threshold;
    match (state.byte_stage > threshold, state.timer_stage > threshold) {
        (false, false) => Phase::FastRecovery,
        (true, false) | (false, true) => Phase::ActiveIncrease,
        (true, true) => Phase::HyperActiveIncrease,
    }
}

/// The step by which one flow's target rises in a cycle.
fn step(state: &RateState) -> Rate {
    match phase(state) {
        Phase::FastRecovery => Rate(0),
        Phase::ActiveIncrease => state.constants.increase,
        Phase::HyperActiveIncrease => {
            let cycles = state.byte_stage.min(state.timer_stage) - state.constants.threshold;
            state.constants.hyper_increase * Fraction::new(cycles.into(), 1)
        }
    }
}

impl ReactionAlgorithm for Qcn {
    fn spec() -> Spec<Traits> {
        let traits = Traits {
            notifier: Notifier::Switch,
            recovers_by_averaging: true,
            runs_in: RunsIn::Agent,
        };
        Spec { name: "qcn", title: "QCN", parameters: parameters_without(&[]), traits }
    }

    fn defaults(link: Link) -> Constants {
        Constants::derive(link)
    }

    fn new(state: RateState) -> Self {
        Self { state }
    }

    fn state(&self) -> &RateState {
        &self.state
    }

    fn state_mut(&mut self) -> &mut RateState {
        &mut self.state
    }

    fn recovery(&self) -> (Rate, Phase) {
        (self.state.target, phase(&self.state))
    }
}

impl Recovery for Qcn {
    const HALVES_CYCLES: bool = true;

    fn increase(state: &mut RateState) {
        let is_first_cycle = state.byte_stage == 1 || state.timer_stage == 1;
        state.target = if is_first_cycle && state.target.0 > state.current.0.saturating_mul(10) {
            // Target-rate reduction: after so deep a decrease, the old rate is no guide.
            Rate(state.target.0 / 8)
        } else {
            state.target + state.weighted(step(state))
        };
        // Rounding up lets the rate reach the target.
        let gap = state.target - state.current;
        state.current = (state.current + Rate(gap.0.div_ceil(2))).min(state.max_rate);
    }
}

impl CongestionControl for Qcn {
    fn on_notification(&mut self, feedback: u8, now: Time) {
        // Extra fast recovery: notifications within one byte cycle share the first one's target.
        if self.state.byte_stage != 0 {
            self.state.save_target();
        }
        self.state.decrease(decrease(&self.state, feedback), now);
    }

    fn on_sent(&mut self, bytes: Bytes) {
        self.state.run_byte_cycles::<Self>(bytes);
    }

    fn on_time(&mut self, now: Time) {
        self.state.run_timer_cycles::<Self>(now);
    }

    fn next_timer(&self) -> Option<Time> {
        Some(self.state.deadline)
    }

    fn window(&self, _segment: Bytes) -> Option<Bytes> {
        None
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        Some(PacingRate::Bits(self.state.current))
    }
}
