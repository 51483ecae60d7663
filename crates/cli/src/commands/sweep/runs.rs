//! Simulates the runs of a sweep that its folder does not have yet.

use std::collections::HashSet;
use std::fs;
use std::num::NonZero;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use quench_report::folder::read_outcome;
use quench_results::{Completions, Outcome};
use quench_scenario::Scenario;
use quench_sim::Observer;
use serde::{Deserialize, Serialize};

use super::grid::Grid;
use crate::progress::TaskProgress;
use crate::writer::{Digest, Writer};
use crate::{memory, output};

/// At most this many points have their scenarios in memory at once.
const POINTS_AT_ONCE: usize = 128;

pub struct Runs<'a> {
    grid: &'a Grid<'a>,
    folder: PathBuf,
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
    /// The file name. It is a hash of everything that decides the result, so a stale result is
    /// never reused.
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
    pub fn new(grid: &'a Grid<'a>, numbers: Range<usize>, folder: PathBuf) -> Result<Self> {
        // The hash covers the program, which contains the simulator and the P4. This path opens it
        // even if its file was replaced.
        let build =
            Digest::of_file("/proc/self/exe".as_ref()).context("cannot read the program")?;
        let mut points = Vec::new();
        for same_point in Vec::from_iter(numbers).chunk_by(|a, b| a / grid.seeds == b / grid.seeds)
        {
            let number = same_point[0] / grid.seeds;
            let scenario = grid.scenario(number)?;
            let attached = scenario.attached_files().map(Digest::of_source);
            let attached = attached.collect::<Result<Vec<_>>>()?;
            // The files leave out the keys that a run ignores, but its result warns of them.
            let inputs = (&build, scenario.files(), attached, scenario.warnings());
            let Digest(key) = Digest::of(serde_json::to_vec(&inputs)?);
            let seeds = same_point.iter().map(|run| (run % grid.seeds + 1) as u64);
            let runs = seeds.map(|seed| Run { seed, name: format!("{key:.24}-{seed}.json") });
            let scenario = (points.len() < POINTS_AT_ONCE).then_some(scenario);
            points.push(Point { number, scenario, runs: runs.collect() });
        }
        Ok(Self { grid, folder, points })
    }

    /// Returns the path of each run's result, in the grid's order.
    pub fn files(&self) -> Vec<PathBuf> {
        let runs = self.points.iter().flat_map(|point| &point.runs);
        runs.map(|run| self.folder.join(&run.name)).collect()
    }

    pub fn make(mut self, writer: &Writer, jobs: Option<NonZero<usize>>) -> Result<()> {
        let count = |points: &[Point]| points.iter().map(|point| point.runs.len()).sum::<usize>();
        let all = count(&self.points);
        // Two spellings of one value are one run.
        let mut seen = HashSet::new();
        let mut is_due = |run: &Run| {
            seen.insert(run.name.clone()) && read_outcome(&self.folder.join(&run.name)).is_err()
        };
        self.points.iter_mut().for_each(|point| point.runs.retain(&mut is_due));
        self.points.retain(|point| !point.runs.is_empty());
        let mut cache = writer.cache(&self.folder)?;
        cache.reserve(self.points.iter().flat_map(|it| &it.runs).map(|run| (&run.name, None)))?;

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
                run.make(scenario, writer, &self.folder).inspect(|()| progress.finish_one())
            })?;
        }
        Ok(())
    }
}

impl Run {
    fn make(&self, scenario: &Scenario, writer: &Writer, folder: &Path) -> Result<()> {
        let mut outcome = quench_sim::run(scenario, self.seed, &mut FiguresOnly)?;
        let distributions = outcome.distributions.take().filter(|it| it.whole().is_some());
        let mut cache = writer.cache(folder)?;
        cache.write([(&self.name, serde_json::to_vec(&StoredRun { outcome, distributions })?)])?;
        cache.commit()
    }
}
