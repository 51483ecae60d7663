//! Flow completion times, grouped by flow size. They are kept in histograms, so the memory does not
//! grow with the number of flows.

use hdrhistogram::Histogram;
use quench_units::Bytes;
use serde::{Deserialize, Serialize};

use crate::spreadsheet::serialize_escaped;

/// The largest flow, in bytes, of each size class but the last.
const SIZE_BOUNDS: [u64; 5] = [1_000, 10_000, 100_000, 1_000_000, 10_000_000];
/// The precision of the histograms, and so of the percentiles.
const SIGNIFICANT_DIGITS: u8 = 3;
/// A histogram holds integers, so each value is multiplied by this first.
const SCALE: f64 = 1e9;

/// A flow whose last byte has arrived. It is one row of `completions.csv`.
#[derive(Debug, Clone, Serialize)]
pub struct Completion<'a> {
    #[serde(serialize_with = "serialize_escaped")]
    pub from: &'a str,
    #[serde(serialize_with = "serialize_escaped")]
    pub to: &'a str,
    pub bytes: u64,
    pub start_s: f64,
    pub completion_s: f64,
    /// The completion time, divided by the shortest one that an idle network allows.
    pub slowdown: f64,
}

/// The figures of the flows in one range of sizes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SizeClass {
    /// The last class has no bound.
    pub up_to_bytes: Option<u64>,
    /// The flows that started after the warm-up.
    pub flows: u64,
    /// How many of those flows had not completed when the run ended.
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

/// Collects the figures of each size class. Call [`begin`](Self::begin) when a flow starts, and
/// [`add`](Self::add) when it completes.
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
    pub fn start(&mut self, size: Bytes) {
        let class = self.class(size.0);
        class.started += 1;
        class.bytes += size.0 as f64;
    }

    pub fn add(&mut self, completion: &Completion<'_>) {
        let class = self.class(completion.bytes);
        class.times.add(completion.completion_s);
        class.slowdowns.add(completion.slowdown);
    }

    /// Returns the figures of each class that has at least one flow.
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
