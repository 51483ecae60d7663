//! The distribution of many positive values, to three significant digits.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

const SIGNIFICANT_DIGITS: u8 = 3;
/// A histogram holds integers, so each value is multiplied by this first.
const SCALE: f64 = 1e9;
const MAX_SCALED: u64 = 1_000_000_000_000_000_000;

/// Release 0.1 wrote only `mean`, `p50` and `p99`.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Spread {
    pub mean: f64,
    pub p50: f64,
    pub p90: Option<f64>,
    pub p95: Option<f64>,
    pub p99: f64,
    pub p999: Option<f64>,
    pub max: Option<f64>,
}

impl Spread {
    /// Gives the name and the value of each figure.
    pub fn named(self) -> impl Iterator<Item = (&'static str, f64)> {
        let Self { mean, p50, p90, p95, p99, p999, max } = self;
        let values = [Some(mean), Some(p50), p90, p95, Some(p99), p999, max];
        let names = ["mean", "p50", "p90", "p95", "p99", "p999", "max"].into_iter();
        names.zip(values).filter_map(|(name, value)| Some((name, value?)))
    }
}

/// It serializes as pairs of a scaled value and its count.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Distribution(Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self(Histogram::new(SIGNIFICANT_DIGITS).expect("it takes up to five digits"))
    }
}

impl From<Vec<(u64, u64)>> for Distribution {
    fn from(counts: Vec<(u64, u64)>) -> Self {
        let mut all = Self::default();
        counts.into_iter().for_each(|(scaled, count)| all.record(scaled, count));
        all
    }
}

impl From<Distribution> for Vec<(u64, u64)> {
    fn from(all: Distribution) -> Self {
        all.0.iter_recorded().map(|bin| (bin.value_iterated_to(), bin.count_at_value())).collect()
    }
}

impl Distribution {
    fn record(&mut self, scaled: u64, count: u64) {
        self.0.record_n(scaled.min(MAX_SCALED), count).expect("it grows as needed");
    }

    pub(crate) fn add(&mut self, value: f64) {
        self.record((value * SCALE).round() as u64, 1);
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.0.add(&other.0).expect("it grows as needed");
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.len()
    }

    fn quantile(&self, share: f64) -> f64 {
        self.0.value_at_quantile(share) as f64 / SCALE
    }

    pub(crate) fn spread(&self) -> Option<Spread> {
        let [p50, p90, p95, p99, p999, max] =
            [0.5, 0.9, 0.95, 0.99, 0.999, 1.0].map(|it| self.quantile(it));
        let [p90, p95, p999, max] = [p90, p95, p999, max].map(Some);
        (!self.0.is_empty()).then(|| Spread {
            mean: self.0.mean() / SCALE,
            p50,
            p90,
            p95,
            p99,
            p999,
            max,
        })
    }

    /// Gives values with the share that is no larger: at each percent, and at each tenth of the last.
    pub(crate) fn cdf(&self) -> impl Iterator<Item = (f64, f64)> {
        let thousandths = (0..990).step_by(10).chain(990..=1000).filter(|_| !self.0.is_empty());
        thousandths.map(|it| f64::from(it) / 1000.0).map(|share| (self.quantile(share), share))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_halves_that_were_stored_and_pooled_have_the_percentiles_of_the_whole() {
        let half = |first: u32| {
            let mut half = Distribution::default();
            (first..=1000).step_by(2).for_each(|value| half.add(value.into()));
            Distribution::from(Vec::from(half))
        };
        let mut whole = half(1);
        whole.merge(&half(2));
        let found = whole.spread().unwrap().named().map(|(_, value)| value);
        for (found, exact) in found.zip([500.5, 500.0, 900.0, 950.0, 990.0, 999.0, 1000.0]) {
            assert!((found / exact - 1.0).abs() < 0.001, "{found} is not {exact}");
        }
    }
}
