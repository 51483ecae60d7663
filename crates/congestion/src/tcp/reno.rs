//! Reno (RFC 5681).

use super::{Ack, Law, Window};

#[derive(Debug, Clone, Default)]
pub struct Reno(Window);

impl Law for Reno {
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
