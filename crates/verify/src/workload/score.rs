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
/// Among settings with as few pauses, the one with the shortest tail wins.
const TAIL_WEIGHT: f64 = 0.1;

/// What a search makes smaller, while it keeps the throughput.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Objective {
    /// The time of the collectives, or without any the p99 slowdown of the smallest flows.
    #[default]
    Tail,
    Pauses,
}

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
    /// The p99 slowdown of the largest size class that has flows.
    pub largest_p99_slowdown: Option<f64>,
    /// The goodput of the flows that have no size, added up.
    pub long_flows_bps: Option<f64>,
    /// The flows and the repeats of collectives that had not ended.
    pub unfinished: f64,
    /// The pauses that PFC began.
    pub pauses: f64,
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
            largest_p99_slowdown: classes().rev().find_map(|class| Some(class.slowdown?.p99)),
            long_flows_bps: long.map(|flow| flow.goodput_bps as f64).reduce(|a, b| a + b),
            unfinished: unfinished.sum::<u64>() as f64,
            pauses: outcome.pauses as f64,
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
            largest_p99_slowdown: mean(|it| it.largest_p99_slowdown),
            long_flows_bps: mean(|it| it.long_flows_bps),
            unfinished: mean(|it| Some(it.unfinished)).unwrap_or_default(),
            pauses: mean(|it| Some(it.pauses)).unwrap_or_default(),
        }
    }

    /// Gives the figure to minimize.
    pub fn objective(&self, objective: Objective) -> Option<f64> {
        match objective {
            Objective::Tail => self.collectives_s.or(self.p99_slowdown),
            Objective::Pauses => Some(self.pauses),
        }
    }

    /// Gives the largest part by which any kind of traffic is slower than in `baseline`.
    fn loss(&self, baseline: &Self, objective: Objective) -> f64 {
        let ratio =
            |ours: Option<f64>, theirs: Option<f64>| Some(ours.unwrap_or(1e3 * theirs?) / theirs?);
        let long = baseline
            .long_flows_bps
            .zip(self.long_flows_bps)
            .map(|(before, after)| before / after.max(1.0));
        let of = |figure: fn(&Self) -> Option<f64>| ratio(figure(self), figure(baseline));
        let ratios = match objective {
            Objective::Tail => [of(|it| it.medium_slowdown), of(|it| it.large_slowdown), long],
            // Pauses favor some flows, which lowers the mean although the last one ends no sooner.
            Objective::Pauses => {
                [of(|it| it.largest_p99_slowdown), of(|it| it.collectives_s), long]
            }
        };
        ratios.into_iter().flatten().fold(1.0, f64::max) - 1.0
    }

    /// Unfinished flows have no slowdown, so more of them would make the figures look better.
    fn left_over(&self, baseline: &Self) -> f64 {
        (self.unfinished - (1.0 + TOLERANCE) * baseline.unfinished).max(0.0)
    }

    pub fn keeps_throughput(&self, baseline: &Self, objective: Objective) -> bool {
        self.loss(baseline, objective) <= TOLERANCE && self.left_over(baseline) < 1.0
    }

    pub(super) fn cost(&self, baseline: &Self, objective: Objective) -> f64 {
        let own =
            if baseline.collectives_s.is_some() { self.collectives_s } else { self.p99_slowdown };
        let before = baseline.objective(Objective::Tail);
        let tail = before.map_or(0.0, |before| own.map_or(100.0, |own| (own / before).ln()));
        let gain = match objective {
            Objective::Tail => tail,
            // Pauses fall by orders of magnitude, so their plain ratio weighs against throughput.
            Objective::Pauses => {
                (self.pauses + 1.0) / (baseline.pauses + 1.0) - 1.0 + TAIL_WEIGHT * tail
            }
        };
        gain + PENALTY * (self.loss(baseline, objective) - TOLERANCE / 2.0).max(0.0).ln_1p()
            + self.left_over(baseline).ln_1p()
    }
}
