//! FAST's loop linearized at its equilibrium, and the gains for which that is stable.

use std::f64::consts::TAU;

use crate::link::Model;
use crate::numerics::margin::{self, OpenLoop, delayed};
use crate::numerics::{Complex, solve};

/// A loop that is still stable at this gamma is reported as stable at any gamma.
pub const MAX_GAMMA: f64 = 128.0;

/// A group of flows with the same round-trip time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Path {
    /// The group's fraction of the link's rate, the paper's mu.
    pub share: f64,
    /// The round-trip time in seconds, excluding queueing delay.
    pub latency: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Linear {
    pub paths: Vec<Path>,
    /// The equilibrium queueing delay in seconds.
    pub queue_delay: f64,
}

impl Linear {
    /// Returns L(s), over the frequencies at which its gain can exceed `min`.
    pub fn open_loop(&self, link: Model, gamma: f64, min_gain: f64) -> OpenLoop<'_> {
        let (pole, (shortest, longest)) = (self.pole(), self.rtts());
        let term = move |path: &Path, frequency: f64| {
            let (s, rtt) = (Complex::new(0.0, frequency), self.rtt(path));
            let queue = match link {
                Model::Integrator => 1.0 / (rtt * (s + pole)),
                Model::Static => Complex::from(1.0),
                Model::Joint => (s + 1.0 / rtt) / (s + pole),
            };
            queue * path.share * path.latency * gamma / (rtt * rtt * s + gamma * self.queue_delay)
        };
        // Below `low`, no term's phase reaches -180 degrees. Every term's magnitude falls with
        // frequency.
        let low = 1e-2 * (pole * longest).sqrt().min(1.0) / longest;
        let size =
            |frequency| self.paths.iter().map(|path| term(path, frequency).norm()).sum::<f64>();
        let doubling = (0..64).map(|times| low * 2f64.powi(times));
        let high = doubling
            .into_iter()
            .find(|&at| size(at) < min_gain)
            .unwrap_or(gamma / (min_gain * shortest));
        OpenLoop::new(margin::frequencies(low, high, longest), move |frequency| {
            self.paths
                .iter()
                .map(|path| term(path, frequency) * delayed(frequency, self.rtt(path)))
                .sum()
        })
    }

    /// Returns the smallest gamma at which the loop is unstable, if there is one up to
    /// [`MAX_GAMMA`].
    ///
    /// Gamma is also in the denominator of L, so this is not a gain margin.
    pub fn critical_gamma(&self, link: Model) -> Option<f64> {
        let excess = |gamma| self.open_loop(link, gamma, 0.7).phase_crossover_gain().max(0.7).ln();
        let stable =
            (0..20).map(|times| 0.5f64.powi(times + 1)).find(|&gamma| excess(gamma) < 0.0)?;
        let gammas = std::iter::successors(Some(stable), |gamma| Some(gamma * 2f64.sqrt()));
        solve::first_root(1e-7, gammas.take_while(|gamma| *gamma < 1.01 * MAX_GAMMA), excess)
    }

    /// Returns a gamma up to which the joint model is stable for these round-trip times, as the
    /// queueing delay tends to 0. This is Lemma 1, and for two equal flows it is (23).
    pub fn sufficient_gamma(&self) -> f64 {
        // Above four cycles per shortest round trip, the loop's gain is below 1 for any such gamma.
        let (shortest, longest) = self.rtts();
        let grid = margin::frequencies(0.1 / longest, 4.0 * TAU / shortest, longest);
        let (_, lowest) = solve::minimize(&grid, |frequency| {
            let term = |path: &Path| path.share / self.rtt(path) * f(frequency * self.rtt(path));
            self.paths.iter().map(term).sum()
        });
        -self.pole() / lowest
    }

    /// Returns the shortest and the longest round-trip time, including queueing delay.
    pub fn rtts(&self) -> (f64, f64) {
        let all = || self.paths.iter().map(|path| self.rtt(path));
        (all().fold(f64::MAX, f64::min), all().fold(0.0, f64::max))
    }

    fn rtt(&self, path: &Path) -> f64 {
        path.latency + self.queue_delay
    }

    /// Returns the link's own pole, the inverse of the paper's tau with a hat.
    fn pole(&self) -> f64 {
        self.paths.iter().map(|path| path.share / self.rtt(path)).sum()
    }
}

/// The paper's function F.
fn f(theta: f64) -> f64 {
    theta.cos() - theta.sin() / theta
}

/// Returns the gamma up to which the joint model is stable for any round-trip times (Theorem 2).
pub fn bound_for_any_delays() -> f64 {
    -1.0 / solve::minimize(&margin::frequencies(0.1, 2.0 * TAU, 1.0), f).1
}

/// Returns the bound (29) for many flows whose round-trip times are spread uniformly over a `ratio`
/// of at least 1.
pub fn bound_for_uniform_delays(ratio: f64) -> f64 {
    if ratio < 1.0 + 1e-6 {
        return bound_for_any_delays();
    }
    let grid = margin::frequencies(0.1 / ratio, TAU, ratio);
    let (_, lowest) = solve::minimize(&grid, |at| ((ratio * at).sin() - ratio * at.sin()) / at);
    -ratio * ratio.ln() / lowest
}
