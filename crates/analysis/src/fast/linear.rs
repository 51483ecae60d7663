//! FAST's loop near equilibrium, and the gains at which it is stable.

use std::f64::consts::TAU;

use crate::link::Model;
use crate::numerics::margin::{self, OpenLoop, delayed};
use crate::numerics::{Complex, solve};

/// A loop that is still stable at this gamma is reported as stable at any.
pub const MAX_GAMMA: f64 = 128.0;

/// The flows of one round trip.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Path {
    /// Their part of the link's rate, mu.
    pub share: f64,
    /// Their round trip in seconds, without queueing.
    pub latency: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Linear {
    pub paths: Vec<Path>,
    /// In seconds.
    pub queue_delay: f64,
}

impl Linear {
    /// L(s), as far as its gain can be over `least`.
    pub fn open_loop(&self, link: Model, gamma: f64, least: f64) -> OpenLoop<'_> {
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
        // No phase reaches half a turn below `low`, and the size of every term falls with frequency.
        let low = 1e-2 * (pole * longest).sqrt().min(1.0) / longest;
        let size =
            |frequency| self.paths.iter().map(|path| term(path, frequency).norm()).sum::<f64>();
        let doubling = (0..64).map(|times| low * 2f64.powi(times));
        let high =
            doubling.into_iter().find(|&at| size(at) < least).unwrap_or(gamma / (least * shortest));
        OpenLoop::new(margin::frequencies(low, high, longest), move |frequency| {
            self.paths
                .iter()
                .map(|path| term(path, frequency) * delayed(frequency, self.rtt(path)))
                .sum()
        })
    }

    /// The least gamma at which the loop is unstable, if there is one up to 128.
    ///
    /// Gamma is also in the denominator of L, so this is not a gain margin.
    pub fn critical_gamma(&self, link: Model) -> Option<f64> {
        let excess = |gamma| self.open_loop(link, gamma, 0.7).gain_at_half_turn().max(0.7).ln();
        let stable =
            (0..20).map(|times| 0.5f64.powi(times + 1)).find(|&gamma| excess(gamma) < 0.0)?;
        let gammas = std::iter::successors(Some(stable), |gamma| Some(gamma * 2f64.sqrt()));
        solve::first_root(1e-7, gammas.take_while(|gamma| *gamma < 1.01 * MAX_GAMMA), excess)
    }

    /// Up to this gamma the joint loop is stable for these round trips, as the queue's delay tends to
    /// nothing. It is Lemma 1, and for two equal flows (23).
    pub fn sufficient_gamma(&self) -> f64 {
        // Beyond four turns of the shortest round trip, the loop's gain is under 1 for any such gamma.
        let (shortest, longest) = self.rtts();
        let grid = margin::frequencies(0.1 / longest, 4.0 * TAU / shortest, longest);
        let (_, lowest) = solve::least(&grid, |frequency| {
            let term = |path: &Path| path.share / self.rtt(path) * f(frequency * self.rtt(path));
            self.paths.iter().map(term).sum()
        });
        -self.pole() / lowest
    }

    /// The shortest and the longest round trip, with queueing.
    pub fn rtts(&self) -> (f64, f64) {
        let all = || self.paths.iter().map(|path| self.rtt(path));
        (all().fold(f64::MAX, f64::min), all().fold(0.0, f64::max))
    }

    fn rtt(&self, path: &Path) -> f64 {
        path.latency + self.queue_delay
    }

    /// The link's own pole, the inverse of the paper's tau with a hat.
    fn pole(&self) -> f64 {
        self.paths.iter().map(|path| path.share / self.rtt(path)).sum()
    }
}

/// The paper's F.
fn f(theta: f64) -> f64 {
    theta.cos() - theta.sin() / theta
}

/// Theorem 2: up to this gamma the joint loop is stable, whatever the round trips.
pub fn bound_for_any_delays() -> f64 {
    -1.0 / solve::least(&margin::frequencies(0.1, 2.0 * TAU, 1.0), f).1
}

/// (29): the same for many flows whose round trips are spread evenly over a `ratio` of 1 or more.
pub fn bound_for_uniform_delays(ratio: f64) -> f64 {
    if ratio < 1.0 + 1e-6 {
        return bound_for_any_delays();
    }
    let grid = margin::frequencies(0.1 / ratio, TAU, ratio);
    let (_, lowest) = solve::least(&grid, |at| ((ratio * at).sin() - ratio * at.sin()) / at);
    -ratio * ratio.ln() / lowest
}
