//! DCTCP's estimate of the part of its bytes that is marked (RFC 8257, section 3.3).

use quench_units::{Bytes, Fraction};

use super::FIXED_ONE;
use crate::Ack;
use crate::spec::Parameter;

#[derive(Debug, Clone)]
pub(super) struct Alpha {
    /// Alpha in fixed point. It is rounded down, so that it can reach 0 (section 4.2).
    pub value: u64,
    g: u64,
    window_start: Bytes,
    window_end: Bytes,
    counted_until: Bytes,
    marked: Bytes,
}

impl Alpha {
    pub fn gain_parameter() -> Parameter {
        let range = Fraction::new(1, 1024)..=Fraction::ONE;
        Parameter::new("g", range, Fraction::new(1, 16), "The gain of DCTCP's alpha.")
    }

    pub fn new(g: Fraction) -> Self {
        Self {
            value: FIXED_ONE,
            g: g.of(FIXED_ONE).min(FIXED_ONE),
            window_start: Bytes(0),
            window_end: Bytes(0),
            counted_until: Bytes(0),
            marked: Bytes(0),
        }
    }

    /// Once a window, sets alpha = (1 - g) alpha + g M, where M is the marked part of that window.
    pub fn on_ack(&mut self, ack: &Ack) {
        if ack.marked {
            self.marked = self.marked + (ack.acknowledged - self.counted_until);
        }
        self.counted_until = ack.acknowledged;
        if ack.acknowledged > self.window_end {
            let marked = self.marked.0 * FIXED_ONE / (ack.acknowledged - self.window_start).0;
            self.value = (self.value * (FIXED_ONE - self.g) + marked * self.g) / FIXED_ONE;
            (self.window_start, self.window_end) = (ack.acknowledged, ack.sent);
            self.marked = Bytes(0);
        }
    }

    pub fn fraction(&self) -> Fraction {
        Fraction::new(self.value, FIXED_ONE)
    }
}
