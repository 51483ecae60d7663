//! Reno that also halves its window at a mark, at most once in a round trip (RFC 3168).

use quench_units::Fraction;

use super::dctcp::Dctcp;
use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::Spec;

/// This is DCTCP with a gain of 0. Its alpha then stays at 1, so every reduction is by half.
#[derive(Debug, Clone)]
pub struct RenoEcn(Dctcp);

impl SenderAlgorithm for RenoEcn {
    type Parameters = ();

    fn spec() -> Spec<Traits> {
        let traits = Traits { ecn: Ecn::Classic, telemetry: None, linux: Linux::Ebpf };
        Spec { name: "reno-ecn", title: "reno-ecn", parameters: Vec::new(), traits }
    }

    fn new((): (), connection: &Connection) -> Self {
        Self(Dctcp::new((Fraction::ZERO,), connection))
    }
}

impl WindowControl for RenoEcn {
    fn on_ack(&mut self, ack: &Ack) {
        self.0.on_ack(ack);
    }

    fn on_loss(&mut self) {
        self.0.on_loss();
    }

    fn window(&self) -> &Window {
        self.0.window()
    }

    fn window_mut(&mut self) -> &mut Window {
        self.0.window_mut()
    }
}
