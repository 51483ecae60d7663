//! The mean marking probability of a virtual queue, in both regimes.
//!
//! In each slot the queue sends a packet and gains a Poisson number: Q <- (Q - 1)+ + A, with a mean
//! A of the load. The paper works out REM as (8) and (29), and leaves RED to the reader.

use super::Marker;
use crate::numerics::solve;
use crate::{Refusal, network};

/// From this depth on, the stationary distribution is geometric to within rounding.
const HEAD: usize = 24;

#[derive(Debug, Clone, Copy)]
pub struct Profile {
    slope: f64,
    /// RED's minimum. REM has none.
    min: Option<f64>,
}

impl Profile {
    pub fn new(marker: Marker) -> Result<Self, Refusal> {
        let (slope, min) = match marker {
            Marker::Rem { slope } => (slope, None),
            Marker::Red { slope, min } => (slope, Some(network::packets("min", min, 0)?)),
        };
        Ok(Self { slope: network::gain("slope", slope, 100_000_000, 1)?, min })
    }

    /// The queue-based regime: the mean while the queue moves steadily from `packets` by `change`,
    /// or to 0 and stays there. That is the rise of the profile's integral, over the change.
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

    /// The rate-based regime: the mean over the stationary queue at this `load`.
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
        let (chances, decay) = (stationary(load), tail_decay(load));
        let (ratio, rest) = ((-decay).exp(), -(-decay).exp_m1());
        let ramp = |from: f64| {
            let first = from.ceil().max(HEAD as f64);
            (-decay * (first - HEAD as f64)).exp() * (first - from + ratio / rest) / rest
        };
        let head: f64 = (0..HEAD).map(|depth| chances[depth] * self.at(depth as f64)).sum();
        (head + chances[HEAD] * self.slope * (ramp(min) - ramp(min + 1.0 / self.slope)))
            .clamp(0.0, 1.0)
    }

    /// The packets at which it marks with a `probability` between 0 and 1, and its slope there.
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

/// The chance of each depth up to [`HEAD`]. The queue falls past a level as often as it rises past
/// it, which gives each from those below with no subtraction.
fn stationary(load: f64) -> [f64; HEAD + 1] {
    let mut arrivals = [(-load).exp(); 2 * HEAD];
    (1..arrivals.len())
        .for_each(|count| arrivals[count] = arrivals[count - 1] * load / count as f64);
    let mut more_than = [0.0; 2 * HEAD];
    (1..arrivals.len())
        .rev()
        .for_each(|count| more_than[count - 1] = more_than[count] + arrivals[count]);

    let mut chances = [1.0 - load; HEAD + 1];
    for level in 0..HEAD {
        let rising = |from: usize| chances[from] * more_than[level - from.saturating_sub(1)];
        chances[level + 1] = (0..=level).map(rising).sum::<f64>() / arrivals[0];
    }
    chances
}

/// In the tail each depth is exp(-u) times as likely as the last, where u = load (exp(u) - 1).
fn tail_decay(load: f64) -> f64 {
    let (low, high) = (-load.ln(), -2.0 * load.ln());
    solve::root(low, high.min(700.0), |u| load * u.exp_m1() / u - 1.0)
}
