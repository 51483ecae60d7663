//! The sender of "TIMELY: RTT-based Congestion Control for the Datacenter", by Mittal and others.

use quench_units::{Bytes, Fraction, Rate, Time};

use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits};
use crate::spec::{Parameter, RATES, Spec};
use crate::{Ack, CongestionControl, PacingRate};

/// After this many increases in a row, the step is `hyper_increase`.
const CALM_ROUNDS: u32 = 5;

/// TIMELY sets its rate by the gradient of the round-trip time. The paper takes a sample for each
/// segment of 16 to 64 KB. This takes one for each round trip, as HPCC's simulator does.
#[derive(Debug, Clone)]
pub struct Timely {
    ewma: f64,
    beta: f64,
    t_low: Time,
    t_high: Time,
    min_rtt: Time,
    increase: Rate,
    hyper_increase: Rate,
    min_rate: Rate,
    max_rate: Rate,
    rate: Rate,
    previous_rtt: Option<Time>,
    /// The moving average of the change from one sample to the next, in nanoseconds.
    rtt_change: f64,
    increases: u32,
    /// SND.NXT at the last sample.
    sampled_at: Bytes,
}

impl SenderAlgorithm for Timely {
    type Parameters = (Fraction, Fraction, Time, Time, Time, Rate, Rate, Rate);

    fn spec() -> Spec<Traits> {
        let gain = |key, default, text| {
            Parameter::new(key, Fraction::MILLIONTH..=Fraction::ONE, default, text)
        };
        let time = |key, micros, text| {
            Parameter::new(key, Time(1)..=Time::from_secs(10), Time::from_micros(micros), text)
        };
        let rate = |key, mbps, text| Parameter::new(key, RATES, Rate::from_mbps(mbps), text);
        Spec {
            name: "timely",
            title: "TIMELY",
            parameters: vec![
                gain(
                    "ewma",
                    Fraction::new(7, 8),
                    "The weight of a new sample in TIMELY's gradient.",
                ),
                gain("beta", Fraction::new(4, 5), "The gain of TIMELY's decrease."),
                time("t_low", 50, "Below this round-trip time, TIMELY always increases its rate."),
                time(
                    "t_high",
                    500,
                    "Above this round-trip time, TIMELY always decreases its rate.",
                ),
                time("min_rtt", 20, "TIMELY's gradient is a change of the round trip over this."),
                rate("increase", 100, "The step of additive increase."),
                rate("hyper_increase", 500, "The step after five increases in a row."),
                rate("min_rate", 100, "The rate never falls below this."),
            ],
            traits: Traits { ecn: Ecn::None, telemetry: None, linux: Linux::Nic },
        }
    }

    fn new(parameters: Self::Parameters, connection: &Connection) -> Self {
        let (ewma, beta, t_low, t_high, min_rtt, increase, hyper_increase, min_rate) = parameters;
        let max_rate = connection.link_rate.unwrap_or(*RATES.end());
        Self {
            ewma: ewma.as_f64(),
            beta: beta.as_f64(),
            t_low,
            t_high,
            min_rtt,
            increase,
            hyper_increase,
            min_rate,
            max_rate,
            rate: max_rate,
            previous_rtt: None,
            rtt_change: 0.0,
            increases: 0,
            sampled_at: Bytes(0),
        }
    }
}

impl CongestionControl for Timely {
    fn on_ack(&mut self, ack: &Ack) {
        // A flow that has gone back must not wait until it has sent as much again.
        self.sampled_at = if ack.sent < self.sampled_at { Bytes(0) } else { self.sampled_at };
        let Some(rtt) = ack.rtt.filter(|_| ack.acknowledged > self.sampled_at) else { return };
        self.sampled_at = ack.sent;
        let Some(previous) = self.previous_rtt.replace(rtt) else { return };
        self.rtt_change += self.ewma * (rtt.0 as f64 - previous.0 as f64 - self.rtt_change);
        let excess = match rtt > self.t_high {
            true => 1.0 - self.t_high.0 as f64 / rtt.0 as f64,
            false => self.rtt_change / self.min_rtt.0 as f64,
        };
        let rate = if rtt < self.t_low || excess <= 0.0 {
            self.increases += 1;
            self.rate
                + if self.increases > CALM_ROUNDS { self.hyper_increase } else { self.increase }
        } else {
            self.increases = 0;
            Rate((self.rate.0 as f64 * (1.0 - self.beta * excess)) as u64)
        };
        self.rate = rate.max(self.min_rate).min(self.max_rate);
    }

    fn window(&self, _segment: Bytes) -> Option<Bytes> {
        None
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        Some(PacingRate::Bits(self.rate))
    }
}
