//! DCTCP's convergence in the hybrid model (19-25), in which all flows cut their windows together
//! and time is in round trips.

use quench_units::Time;

use crate::network::time;
use crate::numerics::solve;

/// A flow has converged when its window is within this fraction of its fair share.
const CONVERGED_WITHIN: f64 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Convergence {
    /// The alpha to which all flows converge.
    pub alpha: f64,
    /// The exponential rate at which differences between windows decay. The next field is TCP's.
    pub rate_per_rtt: f64,
    pub tcp_rate_per_rtt: f64,
    /// The time that a new flow takes to come within 10% of its share. The next field is TCP's.
    pub time: Time,
    pub tcp_time: Time,
}

impl Convergence {
    pub(super) fn new(in_flight: f64, flows: f64, g: f64, rtt: f64) -> Option<Self> {
        let share = Some(in_flight / flows).filter(|share| *share >= 2.0)?;
        let next_alpha = |alpha: f64, epoch: f64| (-g * epoch).exp() * (g.exp_m1() + alpha);
        let epoch = |alpha: f64| 1.0 + share * alpha / 2.0;
        let rate = |alpha: f64| -(-alpha / 2.0).ln_1p() / epoch(alpha);
        let alpha = solve::root(0.0, 1.0, |alpha| next_alpha(alpha, epoch(alpha)) - alpha);
        Some(Self {
            alpha,
            rate_per_rtt: g.min(rate(alpha)),
            tcp_rate_per_rtt: rate(1.0),
            time: time(rtt * rounds_to_converge(in_flight, flows, 0.0, next_alpha)),
            tcp_time: time(rtt * rounds_to_converge(in_flight, flows, 1.0, |_, _| 1.0)),
        })
    }
}

/// Returns the round trips until a new flow, with a window of 1 and an alpha of 1, is near its
/// share at a congestion event. The other flows start with equal windows and `their_alpha`.
fn rounds_to_converge(
    in_flight: f64,
    flows: f64,
    their_alpha: f64,
    next_alpha: impl Fn(f64, f64) -> f64,
) -> f64 {
    let (mut window, mut alphas, mut elapsed) = (1.0, [1.0, their_alpha], 0.0);
    while window < (1.0 - CONVERGED_WITHIN) * in_flight / flows {
        let cuts = [window * alphas[0] / 2.0, (in_flight - window) * alphas[1] / 2.0];
        let regained = (cuts[0] + cuts[1]) / flows;
        window += regained - cuts[0];
        alphas = alphas.map(|alpha| next_alpha(alpha, 1.0 + regained));
        elapsed += 1.0 + regained;
    }
    elapsed
}
