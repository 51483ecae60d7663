//! The sender of "HPCC: High Precision Congestion Control", by Li and others (its algorithm 1).

use quench_units::{Bytes, Fraction, Rate, Time};

use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits};
use crate::hpcc::Path;
use crate::spec::{Parameter, RATES, Spec};
use crate::telemetry::{Feedback, Telemetry};
use crate::{Ack, CongestionControl, PacingRate};

/// HPCC scales its rate so that the busiest port of its path is used to `eta`. The window is what
/// that rate sends in the base round trip T, so the paper's windows are rates here.
#[derive(Debug, Clone)]
pub struct Hpcc {
    eta: f64,
    max_stage: u32,
    increase: Rate,
    min_rate: Rate,
    max_rate: Rate,
    base_rtt: Time,
    rate: Rate,
    /// The paper's Wc: the rate from which each ACK's rate is computed. It changes once a round trip.
    reference: Rate,
    stage: u32,
    /// The paper's U: the bytes in flight at the busiest port, over those that fill its link.
    utilization: f64,
    previous: Option<Path>,
    /// SND.NXT when `reference` last changed.
    updated_at: Bytes,
}

impl SenderAlgorithm for Hpcc {
    type Parameters = (Fraction, u32, Rate, Rate);

    fn spec() -> Spec<Traits> {
        let rate = |key, mbps, text| Parameter::new(key, RATES, Rate::from_mbps(mbps), text);
        Spec {
            name: "hpcc",
            title: "HPCC",
            parameters: vec![
                Parameter::new(
                    "eta",
                    Fraction::new(1, 100)..=Fraction::new(2, 1),
                    Fraction::new(95, 100),
                    "The utilization at which HPCC holds the busiest link.",
                ),
                Parameter::new(
                    "max_stage",
                    0..=1000,
                    5,
                    "The round trips of additive increase before HPCC multiplies its rate.",
                ),
                rate("increase", 40, "The step of additive increase."),
                rate("min_rate", 100, "The rate never falls below this."),
            ],
            traits: Traits { ecn: Ecn::None, telemetry: Some(Telemetry::Hpcc), linux: Linux::Nic },
        }
    }

    fn new(
        (eta, max_stage, increase, min_rate): Self::Parameters,
        connection: &Connection,
    ) -> Self {
        let max_rate = connection.link_rate.unwrap_or(*RATES.end());
        Self {
            eta: eta.as_f64(),
            max_stage,
            increase,
            min_rate,
            max_rate,
            base_rtt: connection.base_rtt.max(Time(1)),
            rate: max_rate,
            reference: max_rate,
            stage: 0,
            utilization: 1.0,
            previous: None,
            updated_at: Bytes(0),
        }
    }
}

impl Hpcc {
    /// Folds the busiest port's load between two packets into U, by the share of T that it lasted.
    fn measure(&mut self, path: &Path, previous: &Path) {
        let base_rtt = self.base_rtt.0 as f64;
        let loads = path.records().iter().zip(previous.records()).filter_map(|(now, before)| {
            let [elapsed, busy] = now.since(*before).map(|time| time.0 as f64);
            let queued = now.queued().min(before.queued()).0 as f64;
            // A port cannot send for longer than the time that has passed, but both are rounded.
            (elapsed > 0.0).then(|| (busy.min(elapsed) / elapsed + queued / base_rtt, elapsed))
        });
        if let Some((load, elapsed)) = loads.max_by(|a, b| a.0.total_cmp(&b.0)) {
            self.utilization += (load - self.utilization) * (elapsed / base_rtt).min(1.0);
        }
    }
}

impl CongestionControl for Hpcc {
    fn on_ack(&mut self, ack: &Ack) {
        let Some(path) = ack.feedback.and_then(Feedback::path) else { return };
        let previous =
            self.previous.replace(path).filter(|it| it.hops == path.hops && it.hops != 0);
        let Some(previous) = previous else {
            self.updated_at = ack.sent;
            return;
        };
        self.measure(&path, &previous);
        let is_scaled = self.utilization >= self.eta || self.stage >= self.max_stage;
        let factor = if is_scaled { self.eta / self.utilization } else { 1.0 };
        let rate = Rate((self.reference.0 as f64 * factor) as u64) + self.increase;
        self.rate = rate.max(self.min_rate).min(self.max_rate);
        if ack.acknowledged > self.updated_at || ack.sent < self.updated_at {
            (self.reference, self.updated_at) = (self.rate, ack.sent);
            self.stage = if is_scaled { 0 } else { self.stage + 1 };
        }
    }

    fn window(&self, _segment: Bytes) -> Option<Bytes> {
        Some(self.rate.bytes_in(self.base_rtt).max(Bytes(1)))
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        Some(PacingRate::Bits(self.rate))
    }

    fn alpha(&self, _now: Time) -> Option<f64> {
        Some(self.utilization)
    }
}
