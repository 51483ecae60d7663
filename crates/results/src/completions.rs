//! How long flows take, by their size. Its memory does not grow with their number.

use hdrhistogram::Histogram;
use quench_plot::format::amount;
use quench_units::Bytes;
use serde::{Deserialize, Serialize};

use crate::text::as_cell;

/// The greatest size of each class but the last.
const BOUNDS: [u64; 5] = [1_000, 10_000, 100_000, 1_000_000, 10_000_000];
/// A percentile is right to so many digits.
const DIGITS: u8 = 3;
/// Values are counted in billionths.
const SCALE: f64 = 1e9;

/// A flow that got through.
#[derive(Debug, Clone, Serialize)]
pub struct Completion<'a> {
    #[serde(serialize_with = "as_cell")]
    pub from: &'a str,
    #[serde(serialize_with = "as_cell")]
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
pub struct Completions([Class; BOUNDS.len() + 1]);

#[derive(Default)]
struct Class {
    begun: u64,
    bytes: f64,
    times: Values,
    slowdowns: Values,
}

struct Values(Histogram<u64>);

impl Default for Values {
    fn default() -> Self {
        Self(Histogram::new(DIGITS).expect("it takes up to five digits"))
    }
}

impl Values {
    fn add(&mut self, value: f64) {
        let counted = (value * SCALE).round().min(1e18) as u64;
        self.0.record(counted).expect("it grows as needed");
    }

    fn spread(&self) -> Option<Spread> {
        let at = |part| self.0.value_at_quantile(part) as f64 / SCALE;
        (!self.0.is_empty()).then(|| Spread {
            mean: self.0.mean() / SCALE,
            p50: at(0.5),
            p99: at(0.99),
        })
    }
}

impl SizeClass {
    pub const HEADER: [&str; 6] =
        ["flows", "unfinished", "median time", "p99", "median slowdown", "p99"];

    pub fn name(&self) -> String {
        self.up_to_bytes.map_or("larger".into(), |size| format!("up to {}", Bytes(size)))
    }

    pub fn in_words(&self) -> [String; 6] {
        let both = |spread: Option<Spread>, key| {
            spread.map_or(["-"; 2].map(String::from), |it| {
                [it.p50, it.p99].map(|n| amount(key, n, 3))
            })
        };
        let ([p50, p99], [usual, worst]) =
            (both(self.completion_s, "time_s"), both(self.slowdown, ""));
        [self.flows.to_string(), self.unfinished.to_string(), p50, p99, usual, worst]
    }
}

impl Completions {
    pub fn begin(&mut self, size: Bytes) {
        let class = self.class(size.0);
        class.begun += 1;
        class.bytes += size.0 as f64;
    }

    pub fn add(&mut self, completion: &Completion<'_>) {
        let class = self.class(completion.bytes);
        class.times.add(completion.completion_s);
        class.slowdowns.add(completion.slowdown);
    }

    /// Those that have a flow.
    pub fn classes(&self) -> Vec<SizeClass> {
        let figures = |(at, class): (usize, &Class)| SizeClass {
            up_to_bytes: BOUNDS.get(at).copied(),
            flows: class.begun,
            unfinished: class.begun - class.times.0.len(),
            mean_bytes: class.bytes / class.begun as f64,
            completion_s: class.times.spread(),
            slowdown: class.slowdowns.spread(),
        };
        self.0.iter().enumerate().map(figures).filter(|class| class.flows != 0).collect()
    }

    fn class(&mut self, bytes: u64) -> &mut Class {
        &mut self.0[BOUNDS.partition_point(|bound| *bound < bytes)]
    }
}
