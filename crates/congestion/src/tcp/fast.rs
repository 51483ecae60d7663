//! Equation 5 of "An Accurate Link Model and Its Application to Stability Analysis of FAST TCP".

use quench_units::{Bytes, Fraction, Packets, Time};

use super::{Ack, FIXED_ONE, Law, Window};

/// Once a round trip, w += gamma (alpha - w q / (d + q)).
///
/// The paper leaves the estimates open. Here d is the least RTT ever seen, and d + q the mean of
/// the round trip. The window at most doubles, so that a large alpha causes no burst.
#[derive(Debug, Clone)]
pub struct Fast {
    window: Window,
    gamma: u64,
    alpha: Packets,
    base_rtt: Time,
    round_end: Bytes,
    rtt_sum: Time,
    rtt_count: u64,
}

impl Fast {
    /// `rtt` is that of the handshake. A `gamma` above 2 counts as 2.
    pub fn new(gamma: Fraction, alpha: Packets, rtt: Time) -> Self {
        Self {
            window: Window::default(),
            gamma: gamma.of(FIXED_ONE).min(2 * FIXED_ONE),
            alpha,
            base_rtt: rtt,
            round_end: Bytes(0),
            rtt_sum: Time(0),
            rtt_count: 0,
        }
    }
}

impl Law for Fast {
    fn on_ack(&mut self, ack: &Ack) {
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

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
