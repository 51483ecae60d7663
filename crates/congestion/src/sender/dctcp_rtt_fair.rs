//! DCTCP that acts on every ACK: equation 36 of "Analysis of DCTCP: Stability, Convergence, and
//! Fairness", by Alizadeh, Javanmard and Prabhakar.

use quench_units::Fraction;

use super::alpha::Alpha;
use super::{Connection, Ecn, FIXED_ONE, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::Spec;

/// For each segment acknowledged, W += 1 / W, less alpha / 2 if it was marked.
///
/// The paper has an ACK for every segment, and no slow start. Here, slow start lasts until the
/// first mark.
#[derive(Debug, Clone)]
pub struct DctcpRttFair {
    window: Window,
    alpha: Alpha,
}

impl DctcpRttFair {
    pub fn alpha(&self) -> Fraction {
        self.alpha.fraction()
    }
}

impl SenderAlgorithm for DctcpRttFair {
    type Parameters = (Fraction,);

    fn spec() -> Spec<Traits> {
        Spec {
            name: "dctcp-rtt-fair",
            title: "DCTCP",
            parameters: vec![Alpha::gain_parameter()],
            traits: Traits { ecn: Ecn::Dctcp, telemetry: None, linux: Linux::Ebpf },
        }
    }

    fn new((g,): Self::Parameters, connection: &Connection) -> Self {
        Self { window: connection.window, alpha: Alpha::new(g) }
    }
}

impl WindowControl for DctcpRttFair {
    fn on_ack(&mut self, ack: &Ack) {
        self.alpha.on_ack(ack);
        let segments = ack.segments.0;
        if ack.recovering || segments == 0 {
            return;
        }
        let (window, threshold) = (self.window.exact(), self.window.threshold.0 * FIXED_ONE);
        let grown = if !ack.window_limited {
            window
        } else if window < threshold && !ack.marked {
            threshold.min(window + segments * FIXED_ONE)
        } else {
            window + segments * FIXED_ONE * FIXED_ONE / window
        };
        if ack.marked {
            self.window.set_exact(grown.saturating_sub(segments * self.alpha.value / 2));
            self.window.threshold = self.window.segments;
        } else {
            self.window.set_exact(grown);
        }
    }

    fn alpha(&self) -> Option<Fraction> {
        Some(self.alpha.fraction())
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
