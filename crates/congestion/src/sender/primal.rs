//! The primal rate controllers of "Bounds on the Throughput of Congestion Controllers in the Presence of
//! Feedback Delay" and of "Rate-Based versus Queue-Based Models of Congestion Control".

use std::marker::PhantomData;

use quench_units::{Fraction, Time};

use super::{Connection, Ecn, Linux, SenderAlgorithm, Traits, Window, WindowControl};
use crate::spec::{Parameter, Spec};
use crate::{Ack, PacingRate};

/// What tells one primal controller from another. Rates are in packets a second, and times in
/// seconds. The gain multiplies both the increase and the decrease.
pub trait Utility {
    const NAME: &'static str;

    fn parameters() -> Vec<Parameter>;

    /// How much the rate rises in a second.
    fn increase(weight: f64, rtt: f64) -> f64;

    /// How much the rate falls at a mark.
    fn decrease(rate: f64) -> f64;
}

pub fn gain(max: Fraction, default: Fraction) -> Parameter {
    Parameter::new("gain", Fraction::MILLIONTH..=max, default, "A rate controller's gain, k.")
}

pub fn weight(default: Fraction) -> Parameter {
    let range = Fraction::MILLIONTH..=Fraction::new(1_000_000_000, 1);
    Parameter::new("weight", range, default, "A rate controller's weight, w.")
}

/// A sender whose rate rises steadily, and falls at each mark.
///
/// A loss counts as a mark. The rate starts at one initial window in a round trip, and never falls
/// below one packet in a round trip.
#[derive(Debug, Clone)]
pub struct Primal<U> {
    window: Window,
    gain: f64,
    weight: f64,
    /// This is `None` until an ACK has measured the round trip.
    state: Option<State>,
    utility: PhantomData<U>,
}

#[derive(Debug, Clone, Copy)]
struct State {
    rate: f64,
    rtt: f64,
    updated: Time,
}

impl<U: Utility> SenderAlgorithm for Primal<U> {
    type Parameters = (Fraction, Fraction);

    fn spec() -> Spec<Traits> {
        Spec {
            name: U::NAME,
            title: U::NAME,
            parameters: U::parameters(),
            traits: Traits { ecn: Ecn::Dctcp, telemetry: None, linux: Linux::Unsupported },
        }
    }

    fn new((gain, weight): Self::Parameters, connection: &Connection) -> Self {
        let (gain, weight) = (gain.as_f64(), weight.as_f64());
        Self { window: connection.window, gain, weight, state: None, utility: PhantomData }
    }
}

impl<U: Utility> Primal<U> {
    fn on_marks(&mut self, marks: u64) {
        let Some(State { rate, rtt, .. }) = &mut self.state else { return };
        for _ in 0..marks {
            *rate = (*rate - self.gain * U::decrease(*rate)).max(rtt.recip());
        }
    }
}

impl<U: Utility> WindowControl for Primal<U> {
    fn on_ack(&mut self, ack: &Ack) {
        if let Some(rtt) = ack.rtt.map(|rtt| rtt.max(Time(1)).as_secs_f64()) {
            let rate = self.window.segments.0 as f64 / rtt;
            let state = self.state.get_or_insert(State { rate, rtt, updated: ack.now });
            state.rtt = state.rtt.min(rtt);
        }
        let Some(State { rate, rtt, updated }) = &mut self.state else { return };
        let elapsed = (ack.now - std::mem::replace(updated, ack.now)).as_secs_f64();
        if ack.window_limited {
            *rate += self.gain * U::increase(self.weight, *rtt) * elapsed;
        }
        self.on_marks(if ack.marked { ack.segments.0 } else { 0 });
        self.window.open();
    }

    fn on_loss(&mut self) {
        self.on_marks(1);
    }

    fn pacing_rate(&self) -> Option<PacingRate> {
        self.state.map(|state| PacingRate::PacketsPerSecond(state.rate))
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
