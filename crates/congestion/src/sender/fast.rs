//! FAST TCP, in which each flow moves its window toward having `alpha` packets queued.
//!
//! It is equation 5 of "An Accurate Link Model and Its Application to Stability Analysis of FAST TCP".

use quench_units::{Bytes, Fraction, Packets, Time};

use super::{Connection, Ecn, FIXED_ONE, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::{Parameter, SEGMENTS, Spec};

/// Once a round trip, w += gamma (alpha - w q / (d + q)).
///
/// The paper leaves the estimates open. Here d is the lowest RTT ever seen, and d + q is the mean RTT
/// of the round. The window at most doubles, so that a large alpha causes no burst.
#[derive(Debug, Clone)]
pub struct Fast {
    window: Window,
    gamma: u64,
    alpha: Packets,
    base_rtt: Time,
    round_end: Bytes,
    rtt_sum: Time,
    rtt_count: u64,
    /// If this is set, only the first ACKs of the newest window are measured, for this part of a
    /// round trip. The paper's packet-level runs estimate the delay in that way.
    span: Option<Fraction>,
    /// SND.NXT when the last span ended.
    span_ended_at: Bytes,
    measuring_since: Option<Time>,
}

impl SenderAlgorithm for Fast {
    type Parameters = (Fraction, Packets);

    fn spec() -> Spec<Traits> {
        Spec {
            name: "fast",
            title: "FAST",
            parameters: vec![
                Parameter::new(
                    "gamma",
                    Fraction::new(1, 1024)..=Fraction::new(2, 1),
                    Fraction::new(1, 2),
                    "FAST's gain.",
                ),
                Parameter::new(
                    "alpha",
                    SEGMENTS,
                    Packets(10),
                    "The packets that each FAST flow keeps queued.",
                ),
            ],
            traits: Traits { ecn: Ecn::None, telemetry: None, linux: Linux::Ebpf },
        }
    }

    fn new((gamma, alpha): Self::Parameters, connection: &Connection) -> Self {
        Self {
            window: connection.window,
            gamma: gamma.of(FIXED_ONE).min(2 * FIXED_ONE),
            alpha,
            base_rtt: connection.handshake_rtt.unwrap_or(Time(u64::MAX)),
            round_end: Bytes(0),
            rtt_sum: Time(0),
            rtt_count: 0,
            span: connection.fast_span,
            span_ended_at: Bytes(0),
            measuring_since: None,
        }
    }
}

impl Fast {
    /// Measures the ACK's round trip, and moves the window if the ACK ends a round.
    fn update(&mut self, ack: &Ack) {
        if let Some(rtt) = ack.rtt.filter(|rtt| *rtt > Time(0)) {
            self.base_rtt = self.base_rtt.min(rtt);
            self.rtt_sum = self.rtt_sum + rtt;
            self.rtt_count += 1;
        }
        if ack.recovering || ack.acknowledged <= self.round_end || self.rtt_count == 0 {
            return;
        }
        let window = self.window.exact();
        let waiting = self.rtt_sum.0 - self.base_rtt.0 * self.rtt_count;
        let queued = window * Fraction::new(waiting, self.rtt_sum.0).of(FIXED_ONE) / FIXED_ONE;
        let raised = window.saturating_add(self.gamma.saturating_mul(self.alpha.0));
        let next = raised.saturating_sub(self.gamma * queued / FIXED_ONE);
        self.window.set_exact(next.min(if ack.window_limited { 2 * window } else { window }));
        self.window.threshold = self.window.segments;
        (self.round_end, self.rtt_sum, self.rtt_count) = (ack.sent, Time(0), 0);
    }
}

impl WindowControl for Fast {
    fn on_ack(&mut self, ack: &Ack) {
        let Some(span) = self.span else { return self.update(ack) };
        let Some(rtt) = ack.rtt.filter(|_| ack.acknowledged > self.span_ended_at) else { return };
        let since = *self.measuring_since.get_or_insert(ack.now);
        if ack.recovering || ack.now < since + rtt * span {
            // The round goes on for as long as nothing more seems to be acknowledged.
            return self.update(&Ack { acknowledged: self.span_ended_at, ..*ack });
        }
        self.update(ack);
        (self.span_ended_at, self.measuring_since) = (ack.sent, None);
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
