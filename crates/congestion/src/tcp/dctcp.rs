//! DCTCP's sender (RFC 8257, section 3).

use quench_units::{Bytes, Fraction};

use super::alpha::Alpha;
use super::{Ack, FIXED_ONE, Law, Window};

/// Cuts its window by alpha / 2 of itself at a mark, and at most once for each window of data.
#[derive(Debug, Clone)]
pub struct Dctcp {
    window: Window,
    alpha: Alpha,
    /// What had been sent at the last cut. The window rests until more than that is acknowledged.
    cut_at: Option<Bytes>,
    /// The part of a segment that cuts still owe. Without it a small window would never be cut.
    owed: u64,
}

impl Dctcp {
    pub fn new(g: Fraction) -> Self {
        Self { window: Window::default(), alpha: Alpha::new(g), cut_at: None, owed: 0 }
    }

    pub fn alpha(&self) -> Fraction {
        self.alpha.fraction()
    }
}

impl Law for Dctcp {
    fn on_ack(&mut self, ack: &Ack) {
        self.alpha.on_ack(ack);
        self.cut_at = self.cut_at.filter(|sent| ack.acknowledged <= *sent);
        if ack.recovering || self.cut_at.is_some() {
            return;
        }
        if ack.marked {
            let segments = self.window.segments.0;
            let cut = segments * self.alpha.value / 2 + self.owed;
            self.window.reduce_to(segments - cut / FIXED_ONE);
            (self.owed, self.cut_at) = (cut % FIXED_ONE, Some(ack.sent));
        } else if ack.window_limited {
            self.window.grow(ack.segments);
        }
    }

    /// Section 3.5: the window halves, whatever alpha is.
    fn on_loss(&mut self) {
        self.window.reduce_to(self.window.segments.0 / 2);
        (self.owed, self.cut_at) = (0, None);
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
