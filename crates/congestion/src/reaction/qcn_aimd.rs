//! QCN-AIMD: QCN's decrease, and a fixed increase in each cycle.
//!
//! It is from "Stability Analysis of QCN", by Alizadeh, Kabbani, Atikoglu and Prabhakar.

use quench_units::{Bytes, Rate, Time};

use super::qcn::{self, Qcn};
use super::state::Recovery;
use super::{Constants, Link, Notifier, Phase, RateState, ReactionAlgorithm, RunsIn, Traits};
use crate::spec::Spec;
use crate::{CongestionControl, PacingRate};

#[derive(Debug, Clone)]
pub(super) struct QcnAimd {
    state: RateState,
}

impl ReactionAlgorithm for QcnAimd {
    fn spec() -> Spec<Traits> {
        Spec {
            name: "qcn-aimd",
            title: "QCN-AIMD",
            parameters: qcn::parameters_without(&["threshold", "hyper_increase"]),
            traits: Traits {
                notifier: Notifier::Switch,
                recovers_by_averaging: false,
                runs_in: RunsIn::Agent,
            },
        }
    }

    fn defaults(link: Link) -> Constants {
        Qcn::defaults(link)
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

    /// QCN-AIMD has no target, and so no fast recovery.
    fn recovery(&self) -> (Rate, Phase) {
        (self.state.current, Phase::ActiveIncrease)
    }
}

impl Recovery for QcnAimd {
    const HALVES_CYCLES: bool = false;

    fn increase(state: &mut RateState) {
        let step = state.weighted(state.constants.increase);
        state.current = (state.current + step).min(state.max_rate);
        state.target = state.current;
    }
}

impl CongestionControl for QcnAimd {
    fn on_notification(&mut self, feedback: u8, now: Time) {
        self.state.save_target();
        self.state.decrease(qcn::decrease(&self.state, feedback), now);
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
