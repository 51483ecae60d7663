//! What a run is worth to a workload: a short tail, with no loss of throughput.

use quench_results::{Outcome, SizeClass};
use quench_units::Bytes;
use serde::Serialize;

/// Flows are small up to the first size, and large beyond the second.
pub const SIZE_BINS: [Bytes; 2] = [Bytes(100_000), Bytes(1_000_000)];
/// A loss of throughput up to this part counts as chance. The search aims at half of it.
const TOLERANCE: f64 = 0.04;
/// A loss beyond that aim weighs this many times as much as a gain in the tail.
const PENALTY: f64 = 10.0;

/// A figure is `None` if the run has no such traffic.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Score {
    /// The completion times of all collectives, added up.
    pub collectives_s: Option<f64>,
    /// That of the smallest size class that has flows.
    pub p99_slowdown: Option<f64>,
    /// The mean slowdowns of the flows from 100 KB to 1 MB, and of the larger ones.
    pub medium_slowdown: Option<f64>,
    pub large_slowdown: Option<f64>,
    /// The goodput of the flows that have no size, added up.
    pub long_flows_bps: Option<f64>,
    /// The flows and the repeats of collectives that had not ended.
    pub unfinished: f64,
}

impl Score {
    pub(super) fn of(outcome: &Outcome) -> Self {
        let classes = || outcome.completions.iter().flatten();
        let mean = |bound: Option<Bytes>| {
            let is_wanted = |class: &&SizeClass| class.up_to_bytes == bound.map(|it| it.0);
            Some(classes().find(is_wanted)?.slowdown?.mean)
        };
        let jobs = &outcome.collectives;
        let long = outcome.flows.iter().filter(|flow| flow.completion_s.is_none());
        let unfinished =
            classes().map(|it| it.unfinished).chain(jobs.iter().map(|it| it.unfinished.into()));
        Self {
            collectives_s: jobs.iter().filter_map(|job| job.completion_s).reduce(|a, b| a + b),
            p99_slowdown: classes().find_map(|class| Some(class.slowdown?.p99)),
            medium_slowdown: mean(Some(SIZE_BINS[1])),
            large_slowdown: mean(None),
            long_flows_bps: long.map(|flow| flow.goodput_bps as f64).reduce(|a, b| a + b),
            unfinished: unfinished.sum::<u64>() as f64,
        }
    }

    pub(super) fn mean(all: &[Self]) -> Self {
        let mean = |figure: fn(&Self) -> Option<f64>| {
            let known = Vec::from_iter(all.iter().filter_map(figure));
            (!known.is_empty()).then(|| known.iter().sum::<f64>() / known.len() as f64)
        };
        Self {
            collectives_s: mean(|it| it.collectives_s),
            p99_slowdown: mean(|it| it.p99_slowdown),
            medium_slowdown: mean(|it| it.medium_slowdown),
            large_slowdown: mean(|it| it.large_slowdown),
            long_flows_bps: mean(|it| it.long_flows_bps),
            unfinished: mean(|it| Some(it.unfinished)).unwrap_or_default(),
        }
    }

    /// Gives the figure to minimize.
    pub fn objective(&self) -> Option<f64> {
        self.collectives_s.or(self.p99_slowdown)
    }

    /// Gives the largest part by which any kind of traffic is slower than in `baseline`.
    fn loss(&self, baseline: &Self) -> f64 {
        let ratio =
            |ours: Option<f64>, theirs: Option<f64>| Some(ours.unwrap_or(1e3 * theirs?) / theirs?);
        let long = baseline
            .long_flows_bps
            .zip(self.long_flows_bps)
            .map(|(before, after)| before / after.max(1.0));
        let ratios = [
            ratio(self.medium_slowdown, baseline.medium_slowdown),
            ratio(self.large_slowdown, baseline.large_slowdown),
            long,
        ];
        ratios.into_iter().flatten().fold(1.0, f64::max) - 1.0
    }

    /// Unfinished flows have no slowdown, so more of them would make the figures look better.
    fn left_over(&self, baseline: &Self) -> f64 {
        (self.unfinished - (1.0 + TOLERANCE) * baseline.unfinished).max(0.0)
    }

    pub fn keeps_throughput(&self, baseline: &Self) -> bool {
        self.loss(baseline) <= TOLERANCE && self.left_over(baseline) < 1.0
    }

    pub(super) fn cost(&self, baseline: &Self) -> f64 {
        let own =
            if baseline.collectives_s.is_some() { self.collectives_s } else { self.p99_slowdown };
        let tail = own.zip(baseline.objective()).map_or(100.0, |(own, before)| (own / before).ln());
        tail + PENALTY * (self.loss(baseline) - TOLERANCE / 2.0).max(0.0).ln_1p()
            + self.left_over(baseline).ln_1p()
    }
}
