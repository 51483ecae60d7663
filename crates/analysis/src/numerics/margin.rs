//! Stability margins of a feedback loop, by the Nyquist criterion.

use std::f64::consts::{PI, TAU};

use super::{Complex, solve};

/// The frequency response L of an open loop, in radians per second. The closed loop's
/// characteristic equation is 1 + L = 0.
pub struct OpenLoop<'a> {
    response: Box<dyn Fn(f64) -> Complex + 'a>,
    frequencies: Vec<f64>,
}

/// Returns increasing frequencies that are dense enough to follow a response with delays of up to
/// `longest_delay`.
///
/// They are never closer than 1 part in 10,000. A term whose phase turns faster than that has
/// passed through an integrator at thousands of radians, and is too small to matter.
pub fn frequencies(low: f64, high: f64, longest_delay: f64) -> Vec<f64> {
    let next = |&at: &f64| {
        let step = (PI / 12.0 / longest_delay).clamp(1e-4 * at, 0.04 * at);
        (at < high).then(|| (at + step).min(high))
    };
    std::iter::successors(Some(low), next).collect()
}

/// Returns the frequency response of a pure delay.
pub fn delayed(frequency: f64, delay: f64) -> Complex {
    Complex::cis(-frequency * delay)
}

/// The delay that a loop tolerates, and the frequency at which it oscillates at that delay.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DelayMargin {
    pub delay: f64,
    pub frequency: f64,
}

impl<'a> OpenLoop<'a> {
    pub fn new(frequencies: Vec<f64>, response: impl Fn(f64) -> Complex + 'a) -> Self {
        Self { response: Box::new(response), frequencies }
    }

    /// Creates a loop without delay, whose gain crossover lies within a factor of 10^9 of `near`.
    pub fn rational(near: f64, transfer: impl Fn(Complex) -> Complex + 'a) -> Self {
        let response = move |frequency| transfer(Complex::new(0.0, frequency));
        Self::new(solve::log_spaced(near * 1e-9, near * 1e9, 361).collect(), response)
    }

    pub fn at(&self, frequency: f64) -> Complex {
        (self.response)(frequency)
    }

    /// Returns the smallest added delay that makes a stable loop unstable, or `None` if no delay
    /// does.
    pub fn delay_margin(&self) -> Option<DelayMargin> {
        let margins = self.crossings(|value| value.norm().ln()).map(|(frequency, value)| {
            DelayMargin { delay: (-value).arg().rem_euclid(TAU) / frequency, frequency }
        });
        margins.min_by(|a, b| a.delay.total_cmp(&b.delay))
    }

    /// Returns the largest gain at which the Nyquist curve crosses the negative real axis, or 0 if
    /// it never does. A stable open loop gives a stable closed loop if this is below 1.
    pub fn phase_crossover_gain(&self) -> f64 {
        self.crossings(|value| value.im).map(|(_, value)| -value.re).fold(0.0, f64::max)
    }

    /// Returns the Nyquist curve with `delay` added, from where it comes near -1 until its gain is
    /// negligible.
    pub fn nyquist(&self, delay: f64) -> Vec<(f64, f64)> {
        let gain = |at: &&f64| self.at(**at).norm();
        let all = &self.frequencies;
        let first = all.iter().position(|at| gain(&at) < 10.0).unwrap_or(0).saturating_sub(1);
        let last = all.iter().rposition(|at| gain(&at) > 0.03).unwrap_or(all.len() - 1);
        let pairs = all[first..=last.max(first)].windows(2);
        let finer = pairs.flat_map(|pair| {
            let count = ((pair[1] - pair[0]) * delay * 10.0).clamp(4.0, 1000.0) as usize;
            solve::log_spaced(pair[0], pair[1], count + 1).take(count)
        });
        let values = finer.take(6000).map(|at| self.at(at) * delayed(at, delay));
        values.map(|value| (value.re, value.im)).collect()
    }

    /// Returns each frequency at which `measure` of the response changes sign, with the response
    /// there.
    fn crossings(&self, measure: fn(Complex) -> f64) -> impl Iterator<Item = (f64, Complex)> {
        let value = move |frequency| measure(self.at(frequency));
        let signs: Vec<_> = self.frequencies.iter().map(|&at| value(at) > 0.0).collect();
        (1..signs.len()).filter(move |&at| signs[at - 1] != signs[at]).map(move |at| {
            let frequency = solve::root(self.frequencies[at - 1], self.frequencies[at], value);
            (frequency, self.at(frequency))
        })
    }
}
