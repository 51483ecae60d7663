//! How long flows take, by their size. Its memory does not grow with their number.

use hdrhistogram::Histogram;
use quench_units::Bytes;
use serde::{Deserialize, Serialize};

use crate::spreadsheet::serialize_escaped;

/// The greatest size of each class but the last.
const SIZE_BOUNDS: [u64; 5] = [1_000, 10_000, 100_000, 1_000_000, 10_000_000];
/// A percentile is right to so many digits.
const SIGNIFICANT_DIGITS: u8 = 3;
/// Values are counted in billionths.
const SCALE: f64 = 1e9;

/// A flow that got through.
#[derive(Debug, Clone, Serialize)]
pub struct Completion<'a> {
    #[serde(serialize_with = "serialize_escaped")]
    pub from: &'a str,
    #[serde(serialize_with = "serialize_escaped")]
    pub to: &'a str,
    pub bytes: u64,
    pub start_s: f64,
    pub completion_s: f64,
    /// That time over the least that an idle network would take.
    pub slowdown: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SizeClass {
    /// The last class has no bound.
    pub up_to_bytes: Option<u64>,
    /// Those that began after the warm-up, and of them those that did not end.
    pub flows: u64,
    pub unfinished: u64,
    pub mean_bytes: f64,
    pub completion_s: Option<Spread>,
    pub slowdown: Option<Spread>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Spread {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
}

#[derive(Default)]
pub struct Completions([ClassStats; SIZE_BOUNDS.len() + 1]);

#[derive(Default)]
struct ClassStats {
    started: u64,
    bytes: f64,
    times: Distribution,
    slowdowns: Distribution,
}

struct Distribution(Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self(Histogram::new(SIGNIFICANT_DIGITS).expect("it takes up to five digits"))
    }
}

impl Distribution {
    fn add(&mut self, value: f64) {
        let scaled = (value * SCALE).round().min(1e18) as u64;
        self.0.record(scaled).expect("it grows as needed");
    }

    fn spread(&self) -> Option<Spread> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / SCALE;
        (!self.0.is_empty()).then(|| Spread {
            mean: self.0.mean() / SCALE,
            p50: at(0.5),
            p99: at(0.99),
        })
    }
}

impl Completions {
    pub fn begin(&mut self, size: Bytes) {
        let class = self.class(size.0);
        class.started += 1;
        class.bytes += size.0 as f64;
    }

    pub fn add(&mut self, completion: &Completion<'_>) {
        let class = self.class(completion.bytes);
        class.times.add(completion.completion_s);
        class.slowdowns.add(completion.slowdown);
    }

    /// Those that have a flow.
    pub fn classes(&self) -> Vec<SizeClass> {
        let figures = |(at, class): (usize, &ClassStats)| SizeClass {
            up_to_bytes: SIZE_BOUNDS.get(at).copied(),
            flows: class.started,
            unfinished: class.started - class.times.0.len(),
            mean_bytes: class.bytes / class.started as f64,
            completion_s: class.times.spread(),
            slowdown: class.slowdowns.spread(),
        };
        self.0.iter().enumerate().map(figures).filter(|class| class.flows != 0).collect()
    }

    fn class(&mut self, bytes: u64) -> &mut ClassStats {
        &mut self.0[SIZE_BOUNDS.partition_point(|bound| *bound < bytes)]
    }
}
