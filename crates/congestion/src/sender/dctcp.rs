//! DCTCP's sender (RFC 8257, section 3).

use quench_units::{Bytes, Fraction};

use super::alpha::Alpha;
use super::{Connection, Ecn, FIXED_ONE, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::Spec;

/// DCTCP reduces its window by alpha / 2 of itself at a mark, at most once for each window of data.
#[derive(Debug, Clone)]
pub struct Dctcp {
    window: Window,
    alpha: Alpha,
    /// SND.NXT at the last reduction. The window stays as it is until more is acknowledged.
    reduced_at: Option<Bytes>,
    /// The part of a segment that rounding has kept from earlier reductions. Without it, a small
    /// window would never shrink.
    remainder: u64,
}

impl Dctcp {
    pub fn alpha(&self) -> Fraction {
        self.alpha.fraction()
    }
}

impl SenderAlgorithm for Dctcp {
    type Parameters = (Fraction,);

    fn spec() -> Spec<Traits> {
        Spec {
            name: "dctcp",
            title: "DCTCP",
            parameters: vec![Alpha::gain_parameter()],
            traits: Traits { ecn: Ecn::Dctcp, telemetry: None, linux: Linux::Ebpf },
        }
    }

    fn new((g,): Self::Parameters, connection: &Connection) -> Self {
        Self { window: connection.window, alpha: Alpha::new(g), reduced_at: None, remainder: 0 }
    }
}

impl WindowControl for Dctcp {
    fn on_ack(&mut self, ack: &Ack) {
        self.alpha.on_ack(ack);
        self.reduced_at = self.reduced_at.filter(|sent| ack.acknowledged <= *sent);
        if ack.recovering || self.reduced_at.is_some() {
            return;
        }
        if ack.marked {
            let segments = self.window.segments.0;
            let reduction = segments * self.alpha.value / 2 + self.remainder;
            self.window.reduce_to(segments - reduction / FIXED_ONE);
            (self.remainder, self.reduced_at) = (reduction % FIXED_ONE, Some(ack.sent));
        } else if ack.window_limited {
            self.window.grow(ack.segments);
        }
    }

    /// Section 3.5: the window halves, whatever alpha is.
    fn on_loss(&mut self) {
        self.window.reduce_to(self.window.segments.0 / 2);
        (self.remainder, self.reduced_at) = (0, None);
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
