//! RCP's sender, which sends at the rate that its path last offered.

use quench_units::{Bytes, Rate, Time};

use super::{Ack, Law, Window};

/// Only its first window, and the one after a timeout, go without an offer.
#[derive(Debug, Clone, Default)]
pub struct Rcp {
    window: Window,
    rate: Option<Rate>,
}

impl Law for Rcp {
    fn on_ack(&mut self, ack: &Ack) {
        self.rate = ack.offer.or(self.rate);
        self.window.open();
    }

    fn on_loss(&mut self) {}

    fn gap(&self, frame: Bytes) -> Time {
        self.rate.map_or(Time(0), |rate| rate.time_for(frame))
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
