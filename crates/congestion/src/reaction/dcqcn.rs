//! The reaction point of "Congestion Control for Large-Scale RDMA Deployments", by Zhu and others.
//!
//! DCQCN decreases the rate according to how often the receiver notifies it, and recovers like QCN.

use quench_units::{Bytes, Fraction, Rate, Time};

use super::defaults::two_digits;
use super::qcn::{self, Qcn, TIMERS};
use super::{Constants, Link, Notifier, Phase, RateState, ReactionAlgorithm, RunsIn, Traits};
use crate::spec::{Parameter, Spec};
use crate::{CongestionControl, PacingRate};

/// The paper's interval between a receiver's notifications.
const INTERVAL: Time = Time::from_micros(50);
/// One step of active increase lets a flow send this many more bits in an interval.
const INCREASE_BITS: f64 = 60.0;
/// The fixed-point number 1, for alpha.
const ONE: u64 = 1 << 32;

#[derive(Debug, Clone)]
pub(super) struct Dcqcn {
    state: RateState,
    /// The estimate of how often the flow is notified, in fixed point. It starts at 1.
    alpha: u64,
    alpha_updated_at: Time,
}

fn multiply(a: u64, b: u64) -> u64 {
    (u128::from(a) * u128::from(b) / u128::from(ONE)) as u64
}

impl Dcqcn {
    /// Gives the part of the rate that a notification takes away, alpha / 2, and then raises alpha.
    ///
    /// Alpha loses g of itself for each `alpha_timer` without a notification. Only a decrease reads
    /// alpha, so those losses are applied here, and need no timer.
    fn update_alpha(&mut self, now: Time) -> Fraction {
        let Constants { g, alpha_timer, .. } = self.state.constants;
        let gain = g.of(ONE).min(ONE);
        let mut periods = (now - self.alpha_updated_at).0 / alpha_timer.0.max(1);
        let mut decay = ONE - gain;
        while periods != 0 {
            if periods & 1 == 1 {
                self.alpha = multiply(self.alpha, decay);
            }
            (periods, decay) = (periods / 2, multiply(decay, decay));
        }
        let part = Fraction::new(self.alpha, 2 * ONE);
        (self.alpha, self.alpha_updated_at) = (multiply(self.alpha, ONE - gain) + gain, now);
        part
    }
}

impl ReactionAlgorithm for Dcqcn {
    fn spec() -> Spec<Traits> {
        let mut parameters = qcn::parameters_without(&["gd"]);
        parameters.extend([
            Parameter::new(
                "g",
                Fraction::MILLIONTH..=Fraction::ONE,
                Fraction::new(1, 256),
                "The gain of DCQCN's alpha.",
            ),
            Parameter::new(
                "alpha_timer",
                TIMERS,
                Time::from_micros(55),
                "DCQCN's alpha falls once for each such time without a notification.",
            )
            .derived(),
            Parameter::new(
                "interval",
                Time::from_micros(1)..=Time::from_secs(1),
                INTERVAL,
                "The shortest time between a receiver's notifications about one flow.",
            )
            .derived(),
        ]);
        let traits = Traits {
            notifier: Notifier::Receiver,
            recovers_by_averaging: true,
            runs_in: RunsIn::Agent,
        };
        Spec { name: "dcqcn", title: "DCQCN", parameters, traits }
    }

    /// An interval holds at least the 250 KB that it holds in the paper, and from 10 Gb/s on two packets
    /// for each of over a hundred flows. It also spans four round trips, so that each decrease takes
    /// effect before the next.
    ///
    /// The paper's recovery loses throughput with many flows. Here two timer cycles fit in an interval
    /// whatever their jitter is, so flows that are notified in every interval stay equal. Active increase
    /// is small enough for 200 flows, and a short byte cycle lets hyper-active increase take free
    /// bandwidth.
    fn defaults(link @ Link { rate, rtt, .. }: Link) -> Constants {
        let held = Bytes(if rate < Rate::from_mbps(10_000) { 250_000 } else { 400_000 });
        let interval = INTERVAL.max(rtt * Fraction::new(4, 1)).max(rate.time_for(held));
        Constants {
            byte_cycle: rate.bytes_in(interval),
            timer: interval * Fraction::new(45, 100),
            increase: Rate(two_digits(INCREASE_BITS / interval.as_secs_f64())),
            hyper_increase: Rate(two_digits(rate.0 as f64 / 15_000.0)),
            alpha_timer: interval * Fraction::new(11, 10),
            interval,
            ..Constants::derive(link)
        }
    }

    fn new(state: RateState) -> Self {
        Self { alpha: ONE, alpha_updated_at: state.started_at, state }
    }

    fn state(&self) -> &RateState {
        &self.state
    }

    fn state_mut(&mut self) -> &mut RateState {
        &mut self.state
    }

    fn recovery(&self) -> (Rate, Phase) {
        (self.state.target, qcn::phase(&self.state))
    }
}

impl CongestionControl for Dcqcn {
    fn on_notification(&mut self, _feedback: u8, now: Time) {
        self.state.save_target();
        let part = self.update_alpha(now);
        self.state.decrease(self.state.current * part, now);
    }

    fn on_sent(&mut self, bytes: Bytes) {
        self.state.run_byte_cycles::<Qcn>(bytes);
    }

    fn on_time(&mut self, now: Time) {
        self.state.run_timer_cycles::<Qcn>(now);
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

    fn alpha(&self, now: Time) -> Option<f64> {
        Some(2.0 * self.clone().update_alpha(now).as_f64())
    }
}
