//! Simulates the runs of a sweep that its folder does not have yet.

use std::collections::HashSet;
use std::fs;
use std::num::NonZero;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use quench_results::{Completions, Outcome};
use quench_scenario::Scenario;
use quench_sim::Observer;
use serde::{Deserialize, Serialize};

use super::grid::Grid;
use crate::commands::run_cache::RunCache;
use crate::progress::TaskProgress;
use crate::writer::{Digest, Writer};
use crate::{memory, output};

/// At most this many points have their scenarios in memory at once.
const POINTS_AT_ONCE: usize = 128;

pub struct Runs<'a> {
    grid: &'a Grid<'a>,
    cache: RunCache,
    points: Vec<Point>,
}

struct Point {
    number: usize,
    /// Only the first points keep their scenario. The others are parsed again when their turn
    /// comes.
    scenario: Option<Scenario>,
    runs: Vec<Run>,
}

struct Run {
    seed: u64,
    /// The name of its file in the cache.
    name: String,
}

/// A run's file is its result, with the distributions that pooling needs.
#[derive(Serialize)]
struct StoredRun {
    #[serde(flatten)]
    outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    distributions: Option<Completions>,
}

pub fn read_distributions(file: &Path) -> Result<Option<Completions>> {
    #[derive(Deserialize)]
    struct Stored {
        distributions: Option<Completions>,
    }
    let read = || anyhow::Ok(serde_json::from_slice::<Stored>(&fs::read(file)?)?.distributions);
    read().with_context(|| format!("cannot read {}", file.display()))
}

struct FiguresOnly;

impl Observer for FiguresOnly {
    fn wanted(&self) -> quench_sim::Wanted {
        quench_sim::Wanted { ports_over_time: false, ..Default::default() }
    }
}

impl<'a> Runs<'a> {
    /// Prepares the runs with these `numbers`. A mistake in any of their scenarios is reported
    /// here, before any run starts.
    pub fn new(grid: &'a Grid<'a>, numbers: Range<usize>, cache: RunCache) -> Result<Self> {
        let mut points = Vec::new();
        for same_point in Vec::from_iter(numbers).chunk_by(|a, b| a / grid.seeds == b / grid.seeds)
        {
            let number = same_point[0] / grid.seeds;
            let scenario = grid.scenario(number)?;
            let attached = scenario.attached_files().map(Digest::of_source);
            let attached = attached.collect::<Result<Vec<_>>>()?;
            // The files leave out the keys that a run ignores, but its result warns of them.
            let key = cache.key((scenario.files(), attached, scenario.warnings()))?;
            let seeds = same_point.iter().map(|run| (run % grid.seeds + 1) as u64);
            let runs = seeds.map(|seed| Run { seed, name: key.file_name(seed) });
            let scenario = (points.len() < POINTS_AT_ONCE).then_some(scenario);
            points.push(Point { number, scenario, runs: runs.collect() });
        }
        Ok(Self { grid, cache, points })
    }

    /// Returns the path of each run's result, in the grid's order.
    pub fn files(&self) -> Vec<PathBuf> {
        let runs = self.points.iter().flat_map(|point| &point.runs);
        runs.map(|run| self.cache.path(&run.name)).collect()
    }

    pub fn make(mut self, writer: &Writer, jobs: Option<NonZero<usize>>) -> Result<()> {
        let count = |points: &[Point]| points.iter().map(|point| point.runs.len()).sum::<usize>();
        let all = count(&self.points);
        // Two spellings of one value are one run.
        let mut seen = HashSet::new();
        let mut is_due = |run: &Run| {
            seen.insert(run.name.clone()) && self.cache.read::<Outcome>(&run.name).is_err()
        };
        self.points.iter_mut().for_each(|point| point.runs.retain(&mut is_due));
        self.points.retain(|point| !point.runs.is_empty());
        let names = self.points.iter().flat_map(|it| &it.runs).map(|run| &run.name);
        let _reserved = self.cache.reserve(writer, names)?;

        output::status(format_args!("sweep: {} of {all} runs to make", count(&self.points)));
        let progress = TaskProgress::new("sweep", count(&self.points));
        for points in self.points.chunks_mut(POINTS_AT_ONCE) {
            let scenario = |point: &mut Point| {
                point.scenario.take().map_or_else(|| self.grid.scenario(point.number), Ok)
            };
            let scenarios = points.iter_mut().map(scenario).collect::<Result<Vec<_>, _>>()?;
            // By default, no more runs start at once than fit in memory.
            let fitting =
                scenarios.iter().map(|it| memory::runs_that_fit(it, &FiguresOnly.wanted()));
            let fitting = fitting.collect::<Result<Vec<_>>>()?;
            let jobs =
                jobs.or(fitting.into_iter().chain(std::thread::available_parallelism()).min());
            let runs = points.iter().zip(&scenarios);
            let runs = runs.flat_map(|(point, it)| point.runs.iter().map(move |run| (run, it)));
            quench_sim::in_parallel(&Vec::from_iter(runs), jobs, |(run, scenario)| {
                run.make(scenario, writer, &self.cache).inspect(|()| progress.finish_one())
            })?;
        }
        Ok(())
    }
}

impl Run {
    fn make(&self, scenario: &Scenario, writer: &Writer, cache: &RunCache) -> Result<()> {
        let mut outcome = quench_sim::run(scenario, self.seed, &mut FiguresOnly)?;
        let distributions = outcome.distributions.take().filter(|it| it.whole().is_some());
        cache.keep(writer, &self.name, &StoredRun { outcome, distributions })
    }
}
