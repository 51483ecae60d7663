//! CUBIC (RFC 9438), with the ordinary slow start.

use quench_units::{Packets, Time};

use super::{Connection, Ecn, FIXED_ONE, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::Spec;

const C: f64 = 0.4;
const BETA: f64 = 0.7;

/// Windows are in segments, and times in seconds.
#[derive(Debug, Clone)]
pub struct Cubic {
    window: Window,
    /// W_max, the window at which the cubic curve levels off.
    plateau: f64,
    /// The window just before the last reduction.
    prior: f64,
    epoch: Option<Epoch>,
}

/// One stage of congestion avoidance.
#[derive(Debug, Clone, Copy)]
struct Epoch {
    start: Time,
    /// K, the time that the curve takes to reach the plateau.
    until_plateau: f64,
    /// W_est, the window that Reno would have.
    reno: f64,
}

impl SenderAlgorithm for Cubic {
    type Parameters = ();

    fn spec() -> Spec<Traits> {
        Spec {
            name: "cubic",
            title: "CUBIC",
            parameters: Vec::new(),
            traits: Traits { ecn: Ecn::None, telemetry: None, linux: Linux::Kernel },
        }
    }

    fn new((): Self::Parameters, connection: &Connection) -> Self {
        Self { window: connection.window, plateau: 0.0, prior: 0.0, epoch: None }
    }
}

impl WindowControl for Cubic {
    fn on_ack(&mut self, ack: &Ack) {
        if ack.recovering || !ack.window_limited {
            return;
        }
        if self.window.segments < self.window.threshold {
            return self.window.grow(ack.segments);
        }
        let (window, acknowledged) = (self.window.as_f64(), ack.segments.0 as f64);
        let epoch = self.epoch.get_or_insert_with(|| {
            self.plateau = self.plateau.max(window);
            // `libm` gives the same result on every machine, which the platform's cube root may not.
            let until_plateau = libm::cbrt((self.plateau - window) / C);
            Epoch { start: ack.now, until_plateau, reno: window }
        });
        let alpha = if epoch.reno < self.prior { 3.0 * (1.0 - BETA) / (1.0 + BETA) } else { 1.0 };
        epoch.reno += alpha * acknowledged / window;
        let curve = |time: Time| {
            let past = (time - epoch.start).as_secs_f64() - epoch.until_plateau;
            C * past * past * past + self.plateau
        };
        let next = if curve(ack.now) < epoch.reno {
            epoch.reno.max(window)
        } else {
            let target = curve(ack.now + ack.rtt.unwrap_or_default()).clamp(window, 1.5 * window);
            window + (target - window) * (acknowledged / window).min(1.0)
        };
        self.window.set_exact((next * FIXED_ONE as f64) as u64);
    }

    fn on_loss(&mut self) {
        let window = self.window.as_f64();
        // Fast convergence, section 4.7.
        self.plateau = if window < self.plateau { window * (1.0 + BETA) / 2.0 } else { window };
        (self.prior, self.epoch) = (window, None);
        self.window.reduce_to((window * BETA) as u64);
    }

    /// Section 4.8: the next epoch starts on its plateau.
    fn on_timeout(&mut self) {
        self.on_loss();
        (self.plateau, self.window.segments) = (0.0, Packets(1));
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
