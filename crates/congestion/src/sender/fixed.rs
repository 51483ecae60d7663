//! A window that nothing changes, for studying what ACKs alone do to a queue.

use quench_units::Packets;

use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::Ack;
use crate::spec::{Parameter, SEGMENTS, Spec};

#[derive(Debug, Clone)]
pub struct Fixed {
    segments: Packets,
    window: Window,
}

impl SenderAlgorithm for Fixed {
    type Parameters = (Packets,);

    fn spec() -> Spec<Traits> {
        Spec {
            name: "fixed",
            title: "fixed",
            parameters: vec![Parameter::new("window", SEGMENTS, Packets(10), "The fixed window.")],
            traits: Traits { ecn: Ecn::None, telemetry: None, linux: Linux::Unsupported },
        }
    }

    fn new((segments,): Self::Parameters, _connection: &Connection) -> Self {
        Self { segments, window: Window::new(segments, segments) }
    }
}

impl WindowControl for Fixed {
    fn on_ack(&mut self, _: &Ack) {
        self.window.segments = self.segments;
    }

    fn on_loss(&mut self) {}

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
