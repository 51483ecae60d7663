//! A window that nothing changes, for studying what ACKs alone do to a queue.

use quench_units::Packets;

use super::{Ack, Law, Window};

#[derive(Debug, Clone)]
pub struct Fixed {
    segments: Packets,
    window: Window,
}

impl Fixed {
    pub fn new(segments: Packets) -> Self {
        Self { segments, window: Window::new(segments, segments) }
    }
}

impl Law for Fixed {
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
