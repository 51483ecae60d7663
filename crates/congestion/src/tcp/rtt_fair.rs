//! Equation 36 of "Analysis of DCTCP: Stability, Convergence, and Fairness".

use quench_units::Fraction;

use super::alpha::Alpha;
use super::{Ack, FIXED_ONE, Law, Window};

/// For each segment acknowledged, W += 1 / W, less alpha / 2 if it was marked.
///
/// The paper has an ACK for every segment, and no slow start. Here the first mark ends that.
#[derive(Debug, Clone)]
pub struct DctcpRttFair {
    window: Window,
    alpha: Alpha,
}

impl DctcpRttFair {
    pub fn new(g: Fraction) -> Self {
        Self { window: Window::default(), alpha: Alpha::new(g) }
    }

    pub fn alpha(&self) -> Fraction {
        self.alpha.fraction()
    }
}

impl Law for DctcpRttFair {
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

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
