//! The rate controllers of "Bounds on the Throughput of Congestion Controllers in the Presence of
//! Feedback Delay" and of "Rate-Based versus Queue-Based Models of Congestion Control".

use quench_units::{Bytes, Fraction, Time};

use super::{Ack, Law, Window};

/// With x in packets a second and m the marks a second, a proportionally fair sender has
/// x' = k (w - m), and a TCP-like one x' = k (w / r^2 - x m), where r is its least round trip.
///
/// A loss counts as a mark. The rate starts at the first window in a round trip, and never falls
/// below one packet in a round trip.
#[derive(Debug, Clone)]
pub struct Primal {
    window: Window,
    is_tcp_like: bool,
    gain: f64,
    weight: f64,
    state: Option<State>,
}

#[derive(Debug, Clone, Copy)]
struct State {
    rate: f64,
    rtt: f64,
    updated: Time,
}

impl Primal {
    pub fn proportionally_fair(gain: Fraction, weight: Fraction) -> Self {
        let (gain, weight) = (gain.as_f64(), weight.as_f64());
        Self { window: Window::default(), is_tcp_like: false, gain, weight, state: None }
    }

    pub fn tcp_like(gain: Fraction, weight: Fraction) -> Self {
        Self { is_tcp_like: true, ..Self::proportionally_fair(gain, weight) }
    }

    fn take_marks(&mut self, marks: u64) {
        let Some(State { rate, rtt, .. }) = &mut self.state else { return };
        for _ in 0..marks {
            let cut = self.gain * if self.is_tcp_like { *rate } else { 1.0 };
            *rate = (*rate - cut).max(rtt.recip());
        }
    }
}

impl Law for Primal {
    fn on_ack(&mut self, ack: &Ack) {
        if let Some(rtt) = ack.rtt.map(|rtt| rtt.max(Time(1)).as_secs_f64()) {
            let rate = self.window.segments.0 as f64 / rtt;
            let state = self.state.get_or_insert(State { rate, rtt, updated: ack.now });
            state.rtt = state.rtt.min(rtt);
        }
        let Some(State { rate, rtt, updated }) = &mut self.state else { return };
        let elapsed = (ack.now - std::mem::replace(updated, ack.now)).as_secs_f64();
        if ack.window_limited {
            let weight = if self.is_tcp_like { self.weight / (*rtt * *rtt) } else { self.weight };
            *rate += self.gain * weight * elapsed;
        }
        self.take_marks(if ack.marked { ack.segments.0 } else { 0 });
        self.window.open();
    }

    fn on_loss(&mut self) {
        self.take_marks(1);
    }

    fn gap(&self, _: Bytes) -> Time {
        self.state.map_or(Time(0), |state| Time((1e9 / state.rate).round() as u64))
    }

    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }
}
