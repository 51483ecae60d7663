//! FAST's estimate of the delay, as its paper's packet runs take it.

use quench_congestion::tcp::{Ack, Law, Window};
use quench_units::{Bytes, Fraction, Time};

/// Shows a law that acts once a round trip only the first ACKs of its latest window.
pub struct Sampled {
    law: Box<dyn Law>,
    /// How long it listens, as a part of the round trip.
    span: Fraction,
    /// What had been sent when the law last acted.
    earlier: Bytes,
    listening_since: Option<Time>,
}

impl Sampled {
    pub fn new(law: Box<dyn Law>, span: Fraction) -> Self {
        Self { law, span, earlier: Bytes(0), listening_since: None }
    }
}

impl Law for Sampled {
    fn on_ack(&mut self, ack: &Ack) {
        let Some(rtt) = ack.rtt.filter(|_| ack.acknowledged > self.earlier) else { return };
        let since = *self.listening_since.get_or_insert(ack.now);
        if ack.recovering || ack.now < since + Time(self.span.of(rtt.0)) {
            // The law's round goes on for as long as no more seems to be acknowledged.
            return self.law.on_ack(&Ack { acknowledged: self.earlier, ..*ack });
        }
        self.law.on_ack(ack);
        (self.earlier, self.listening_since) = (ack.sent, None);
    }

    fn window(&self) -> &Window {
        self.law.window()
    }

    fn window_mut(&mut self) -> &mut Window {
        self.law.window_mut()
    }
}
