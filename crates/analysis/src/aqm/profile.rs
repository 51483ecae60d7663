//! The mean marking probability of a virtual queue, in both regimes.
//!
//! In each time slot, the queue sends one packet and receives a Poisson number A of them, whose
//! mean is the load: Q <- (Q - 1)+ + A. The paper solves REM as (8) and (29), and leaves RED to the
//! reader.

use super::Marker;
use crate::numerics::solve;
use crate::{ParameterError, network};

/// From this depth on, the stationary distribution is geometric to within rounding.
const EXACT_DEPTHS: usize = 24;

#[derive(Debug, Clone, Copy)]
pub struct Profile {
    slope: f64,
    /// RED's minimum threshold, or `None` for REM.
    min: Option<f64>,
}

impl Profile {
    pub fn new(marker: Marker) -> Result<Self, ParameterError> {
        let (slope, min) = match marker {
            Marker::Rem { slope } => (slope, None),
            Marker::Red { slope, min } => (slope, Some(network::packets("min", min, 0)?)),
        };
        Ok(Self { slope: network::gain("slope", slope, 100_000_000, 1)?, min })
    }

    /// Returns the mean probability in the queue-based regime, while the queue moves linearly from
    /// `packets` by `change`, stopping at 0. That is the increase of the profile's integral divided
    /// by the change.
    pub fn by_queue(self, packets: f64, change: f64) -> f64 {
        if change.abs() * self.slope < 1e-6 {
            return self.at((packets + change / 2.0).max(0.0));
        }
        let integral = |packets: f64| match self.min {
            None => packets + (-self.slope * packets).exp_m1() / self.slope,
            Some(min) => self.at(packets) * (packets - min - self.at(packets) / self.slope / 2.0),
        };
        ((integral((packets + change).max(0.0)) - integral(packets)) / change).clamp(0.0, 1.0)
    }

    /// Returns the mean probability in the rate-based regime, over the stationary queue at this
    /// `load`.
    pub fn by_load(self, load: f64) -> f64 {
        if load >= 1.0 || load <= 0.0 {
            return load.clamp(0.0, 1.0);
        }
        let Some(min) = self.min else {
            // 1 - E[z^Q] at z = exp(-slope), by the Pollaczek-Khinchine formula.
            let drop = -(-self.slope).exp_m1();
            let arrivals = (-load * drop).exp_m1();
            let excess = arrivals + load * drop;
            return ((excess - arrivals * (1.0 - load) * drop) / (arrivals + drop)).clamp(0.0, 1.0);
        };

        // RED is the difference of two ramps, and a ramp has a closed sum over a geometric tail.
        let (probabilities, decay) = (stationary(load), tail_decay(load));
        let (ratio, rest) = ((-decay).exp(), -(-decay).exp_m1());
        let ramp = |from: f64| {
            let first = from.ceil().max(EXACT_DEPTHS as f64);
            (-decay * (first - EXACT_DEPTHS as f64)).exp() * (first - from + ratio / rest) / rest
        };
        let head: f64 =
            (0..EXACT_DEPTHS).map(|depth| probabilities[depth] * self.at(depth as f64)).sum();
        (head
            + probabilities[EXACT_DEPTHS] * self.slope * (ramp(min) - ramp(min + 1.0 / self.slope)))
        .clamp(0.0, 1.0)
    }

    /// Returns the queue length that gives `probability`, which must be between 0 and 1, and the
    /// slope there.
    pub(super) fn inverse(self, probability: f64) -> (f64, f64) {
        match self.min {
            None => (-(-probability).ln_1p() / self.slope, self.slope * (1.0 - probability)),
            Some(min) => (min + probability / self.slope, self.slope),
        }
    }

    fn at(self, packets: f64) -> f64 {
        match self.min {
            None => -(-self.slope * packets).exp_m1(),
            Some(min) => (self.slope * (packets - min)).clamp(0.0, 1.0),
        }
    }
}

/// Returns the stationary probability of each depth up to [`EXACT_DEPTHS`]. The queue crosses each
/// level downward as often as upward, which gives each probability from the lower ones without a
/// subtraction.
fn stationary(load: f64) -> [f64; EXACT_DEPTHS + 1] {
    let mut arrivals = [(-load).exp(); 2 * EXACT_DEPTHS];
    (1..arrivals.len())
        .for_each(|count| arrivals[count] = arrivals[count - 1] * load / count as f64);
    let mut more_than = [0.0; 2 * EXACT_DEPTHS];
    (1..arrivals.len())
        .rev()
        .for_each(|count| more_than[count - 1] = more_than[count] + arrivals[count]);

    let mut probabilities = [1.0 - load; EXACT_DEPTHS + 1];
    for level in 0..EXACT_DEPTHS {
        let rising = |from: usize| probabilities[from] * more_than[level - from.saturating_sub(1)];
        probabilities[level + 1] = (0..=level).map(rising).sum::<f64>() / arrivals[0];
    }
    probabilities
}

/// Returns the u for which each depth in the tail is exp(-u) times as likely as the one before. It
/// solves u = load (exp(u) - 1).
fn tail_decay(load: f64) -> f64 {
    let (low, high) = (-load.ln(), -2.0 * load.ln());
    solve::root(low, high.min(700.0), |u| load * u.exp_m1() / u - 1.0)
}
