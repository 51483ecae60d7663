//! Reno (RFC 5681).

use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::Spec;

#[derive(Debug, Clone)]
pub struct Reno(Window);

impl SenderAlgorithm for Reno {
    type Parameters = ();

    fn spec() -> Spec<Traits> {
        let traits = Traits { ecn: Ecn::None, telemetry: None, linux: Linux::Kernel };
        Spec { name: "reno", title: "Reno", parameters: Vec::new(), traits }
    }

    fn new((): (), connection: &Connection) -> Self {
        Self(connection.window)
    }
}

impl WindowControl for Reno {
    fn on_ack(&mut self, ack: &Ack) {
        if ack.window_limited && !ack.recovering {
            self.0.grow(ack.segments);
        }
    }

    fn window(&self) -> &Window {
        &self.0
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.0
    }
}
