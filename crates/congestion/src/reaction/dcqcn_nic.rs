//! DCQCN as ConnectX NICs run it. The keys and their defaults are those of NVIDIA's driver. The
//! firmware is not public, so the timers follow the model in HPCC's simulator.
//!
//! It differs from the paper's in that a CNP only sets two flags. One timer folds its flag into
//! alpha, and another cuts the rate if its flag is set.

use quench_units::{Bytes, Fraction, Rate, Time};

use super::{
    Constants, DECLARED, Link, Notifier, Phase, RateState, ReactionAlgorithm, RunsIn, Traits,
};
use crate::spec::{Parameter, RATES, Spec};
use crate::{CongestionControl, PacingRate};

/// The NIC counts alpha and its gain in these parts.
const PARTS: f64 = 1024.0;
/// The part of the link's rate that the first CNP leaves, if `rate_to_set_on_first_cnp` is 0.
const FIRST_CNP_PERCENT: u64 = 85;

#[derive(Debug, Clone)]
pub(super) struct DcqcnNic {
    state: RateState,
    alpha: f64,
    /// The two timers count their periods from the first CNP.
    first_cnp: Option<Time>,
    /// How many periods of alpha's timer have been folded into alpha.
    alpha_periods: u64,
    /// Whether a CNP has come in the period of alpha's timer that is under way.
    is_notified: bool,
    /// The end of the period in which a CNP has come, while its cut is still to be made.
    cut_at: Option<Time>,
}

impl DcqcnNic {
    /// Runs alpha's timer up to `now`. It expires every microsecond by default, so it is not an event.
    fn update_alpha(&mut self, now: Time) {
        let Constants { dce_tcp_g, dce_tcp_rtt, .. } = self.state.constants;
        let periods = self.first_cnp.map_or(0, |first| (now - first).0 / dce_tcp_rtt.0);
        if periods > self.alpha_periods {
            let kept = f64::from(dce_tcp_g) / PARTS;
            let gained = if std::mem::take(&mut self.is_notified) { 1.0 - kept } else { 0.0 };
            let quiet = (periods - self.alpha_periods - 1) as f64;
            self.alpha = (self.alpha * kept + gained) * libm::pow(kept, quiet);
            self.alpha_periods = periods;
        }
    }

    fn cut(&mut self, now: Time) {
        self.update_alpha(now);
        let (constants, byte_cycle, state) =
            (self.state.constants, self.byte_cycle(), &mut self.state);
        let after_timer = constants.clamp_tgt_rate_after_time_inc == 1 && state.timer_stage != 0;
        if constants.clamp_tgt_rate == 1 || state.byte_stage != 0 || after_timer {
            state.target = state.current;
        }
        let factor = 1.0 - self.alpha * PARTS / f64::from(1u32 << constants.rpg_gd);
        let rate =
            Rate((state.current.0 as f64 * factor.max(constants.rpg_min_dec_fac.as_f64())) as u64);
        state.current = rate.max(constants.rpg_min_rate).min(state.current);
        (state.byte_stage, state.timer_stage) = (0, 0);
        (state.deadline, state.bytes_left) = (now + constants.rpg_time_reset, byte_cycle);
    }

    /// Raises the rate at the end of a cycle, before that cycle is counted.
    fn increase(&mut self) {
        let step = match self.phase() {
            Phase::FastRecovery => Rate(0),
            Phase::ActiveIncrease => self.state.constants.rpg_ai_rate,
            Phase::HyperActiveIncrease => self.state.constants.rpg_hai_rate,
        };
        let state = &mut self.state;
        state.target = (state.target + step).min(state.max_rate);
        state.current = Rate((state.current.0 + state.target.0).div_ceil(2));
    }

    fn phase(&self) -> Phase {
        let RateState { timer_stage, byte_stage, constants, .. } = &self.state;
        let byte_stage =
            if constants.rpg_byte_reset == Bytes(0) { timer_stage } else { byte_stage };
        if *timer_stage.max(byte_stage) < constants.rpg_threshold {
            Phase::FastRecovery
        } else if *timer_stage.min(byte_stage) > constants.rpg_threshold {
            Phase::HyperActiveIncrease
        } else {
            Phase::ActiveIncrease
        }
    }

    fn byte_cycle(&self) -> Bytes {
        match self.state.constants.rpg_byte_reset {
            Bytes(0) => Bytes(u64::MAX),
            bytes => bytes,
        }
    }
}

fn parameters() -> Vec<Parameter> {
    let time = |key, [min, max, default]: [u64; 3], text| {
        let [min, max, default] = [min, max, default].map(Time::from_micros);
        Parameter::new(key, min..=max, default, text)
    };
    let rate = |key, [min, default]: [u64; 2], text| {
        Parameter::new(key, Rate::from_mbps(min)..=*RATES.end(), Rate::from_mbps(default), text)
    };
    vec![
        Parameter::new("dce_tcp_g", 0..=1023, 1019, "The 1024ths of alpha that each update keeps."),
        time("dce_tcp_rtt", [1, 131_071, 1], "The time between two updates of alpha."),
        Parameter::new(
            "initial_alpha_value",
            1..=1023,
            1023,
            "Alpha at the first CNP, in 1024ths.",
        ),
        rate(
            "rate_to_set_on_first_cnp",
            [0, 0],
            "The rate after the first CNP, where 0 stands for 85% of the link's.",
        ),
        time(
            "rate_reduce_monitor_period",
            [0, u32::MAX.into(), 4],
            "The shortest time between two cuts of the rate.",
        ),
        Parameter::new(
            "rpg_gd",
            10..=11,
            11,
            "A cut takes away alpha, in 1024ths, divided by 2 to this power.",
        ),
        Parameter::new(
            "rpg_min_dec_fac",
            Fraction::ZERO..=Fraction::ONE,
            Fraction::new(1, 2),
            "The smallest part of the rate that one cut leaves.",
        ),
        rate("rpg_min_rate", [1, 1], "No cut takes the rate below this."),
        rate(
            "rpg_max_rate",
            [0, 0],
            "The highest rate after a CNP, where 0 stands for the link's.",
        ),
        Parameter::new("clamp_tgt_rate", 0..=1, 0, "With 1, every cut lowers the target rate."),
        Parameter::new(
            "clamp_tgt_rate_after_time_inc",
            0..=1,
            1,
            "With 1, a cut lowers the target rate after a timed increase, as after one by bytes.",
        ),
        time("rpg_time_reset", [1, 131_071, 300], "The length of one timed cycle of recovery."),
        Parameter::new(
            "rpg_byte_reset",
            Bytes(0)..=Bytes(32_767 * 64),
            Bytes(32_767 * 64),
            "The bytes sent in one cycle of recovery, which the NIC counts in units of 64 B. 0 turns these cycles off.",
        ),
        Parameter::new("rpg_threshold", 0..=31, 1, "The cycles of fast recovery."),
        rate("rpg_ai_rate", [1, 5], "The step of active increase."),
        rate("rpg_hai_rate", [1, 50], "The step of hyper-active increase."),
        time("min_time_between_cnps", [0, 4095, 4], "The shortest time between a flow's CNPs."),
        Parameter::new("cnp_dscp", 0..=63, 48, "The DSCP of CNPs."),
        Parameter::new(
            "cnp_802p_prio",
            0..=7,
            6,
            "The VLAN priority of CNPs. Simulated frames have no tag.",
        ),
    ]
}

impl ReactionAlgorithm for DcqcnNic {
    fn spec() -> Spec<Traits> {
        let traits = Traits {
            notifier: Notifier::Receiver,
            recovers_by_averaging: true,
            runs_in: RunsIn::Nic,
        };
        Spec { name: "dcqcn-nic", title: "the NICs' DCQCN", parameters: parameters(), traits }
    }

    /// A NIC has the same defaults at every rate.
    fn defaults(_: Link) -> Constants {
        *DECLARED
    }

    fn new(mut state: RateState) -> Self {
        if state.constants.rpg_max_rate != Rate(0) {
            state.max_rate = state.max_rate.min(state.constants.rpg_max_rate);
        }
        (state.deadline, state.bytes_left) = (Time(u64::MAX), Bytes(u64::MAX));
        let alpha = f64::from(state.constants.initial_alpha_value) / PARTS;
        Self { state, alpha, first_cnp: None, alpha_periods: 0, is_notified: false, cut_at: None }
    }

    fn state(&self) -> &RateState {
        &self.state
    }

    fn state_mut(&mut self) -> &mut RateState {
        &mut self.state
    }

    fn recovery(&self) -> (Rate, Phase) {
        let has_cut = self.state.deadline != Time(u64::MAX);
        (self.state.target, if has_cut { self.phase() } else { Phase::FastRecovery })
    }
}

impl CongestionControl for DcqcnNic {
    fn on_notification(&mut self, _feedback: u8, now: Time) {
        self.on_time(now);
        self.update_alpha(now);
        self.is_notified = self.first_cnp.is_some();
        let state = &mut self.state;
        let first = *self.first_cnp.get_or_insert_with(|| {
            let rate = match state.constants.rate_to_set_on_first_cnp {
                Rate(0) => state.current * Fraction::new(FIRST_CNP_PERCENT, 100),
                rate => rate,
            };
            state.current = rate.min(state.max_rate);
            state.target = state.current;
            now
        });
        let period = state.constants.rate_reduce_monitor_period.0.max(1);
        self.cut_at = Some(first + Time(((now - first).0 / period + 1) * period));
    }

    fn on_sent(&mut self, mut bytes: Bytes) {
        while bytes >= self.state.bytes_left {
            bytes = bytes - self.state.bytes_left;
            self.increase();
            self.state.byte_stage = self.state.byte_stage.saturating_add(1);
            self.state.bytes_left = self.byte_cycle();
        }
        self.state.bytes_left = self.state.bytes_left - bytes;
    }

    fn on_time(&mut self, now: Time) {
        while let Some(due) = self.next_timer().filter(|due| *due <= now) {
            if self.cut_at.take_if(|cut| *cut == due).is_some() {
                self.cut(due);
            } else {
                self.increase();
                self.update_alpha(due);
                self.state.timer_stage = self.state.timer_stage.saturating_add(1);
                self.state.deadline = due + self.state.constants.rpg_time_reset;
            }
        }
    }

    fn next_timer(&self) -> Option<Time> {
        let increase = Some(self.state.deadline).filter(|due| *due != Time(u64::MAX));
        self.cut_at.into_iter().chain(increase).min()
    }

    fn window(&self, _segment: Bytes) -> Option<Bytes> {
        None
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        Some(PacingRate::Bits(self.state.current))
    }

    fn alpha(&self, now: Time) -> Option<f64> {
        let mut updated = self.clone();
        updated.update_alpha(now);
        Some(updated.alpha)
    }
}
