//! RCP's sender, which sends at the rate that its path last offered.

use quench_units::Rate;

use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::spec::Spec;
use crate::telemetry::{Feedback, Telemetry};
use crate::{Ack, PacingRate};

/// A window limits the sender only until the first ACK, and again after a timeout.
#[derive(Debug, Clone)]
pub struct Rcp {
    window: Window,
    rate: Option<Rate>,
}

impl SenderAlgorithm for Rcp {
    type Parameters = ();

    fn spec() -> Spec<Traits> {
        Spec {
            name: "rcp",
            title: "RCP",
            parameters: Vec::new(),
            traits: Traits {
                ecn: Ecn::None,
                telemetry: Some(Telemetry::Rcp),
                linux: Linux::Unsupported,
            },
        }
    }

    fn new((): Self::Parameters, connection: &Connection) -> Self {
        Self { window: connection.window, rate: None }
    }
}

impl WindowControl for Rcp {
    fn on_ack(&mut self, ack: &Ack) {
        self.rate = ack.feedback.and_then(Feedback::rate).or(self.rate);
        self.window.open();
    }

    fn on_loss(&mut self) {}

    fn pacing_rate(&self) -> Option<PacingRate> {
        self.rate.map(PacingRate::Bits)
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
