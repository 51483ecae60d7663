//! Makes the runs of a sweep that its folder does not have yet.

use std::collections::HashSet;
use std::num::NonZero;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use quench_report::folder::read_outcome;
use quench_scenario::Scenario;

use super::grid::Grid;
use crate::output;
use crate::progress::Tally;
use crate::writer::{Digest, Writer};

/// The scenarios of so many points are in memory at once.
const POINTS_AT_ONCE: usize = 128;

pub struct Runs<'a> {
    grid: &'a Grid<'a>,
    folder: PathBuf,
    points: Vec<Point>,
}

struct Point {
    number: usize,
    /// Only the first points keep theirs. The others are parsed again when it is their turn.
    scenario: Option<Scenario>,
    runs: Vec<Run>,
}

struct Run {
    seed: u64,
    /// Of its file. It follows from all that decides the result, so no stale one is taken for it.
    name: String,
}

struct FiguresOnly;

impl quench_sim::Observer for FiguresOnly {
    fn wants_ports_over_time(&self) -> bool {
        false
    }
}

impl<'a> Runs<'a> {
    /// Those with these numbers. A mistake at any of their points is found here.
    pub fn new(grid: &'a Grid<'a>, numbers: Range<usize>, folder: PathBuf) -> Result<Self> {
        // The program holds the simulator and the P4. This path opens it even if it was replaced.
        let build =
            Digest::of_file("/proc/self/exe".as_ref()).context("cannot read the program")?;
        let mut points = Vec::new();
        for alike in Vec::from_iter(numbers).chunk_by(|a, b| a / grid.seeds == b / grid.seeds) {
            let number = alike[0] / grid.seeds;
            let scenario = grid.scenario(number)?;
            let workloads = scenario.workload_files().map(Digest::of_source);
            let workloads = workloads.collect::<Result<Vec<_>>>()?;
            // The files leave out the keys that a run ignores, but its result warns of them.
            let inputs = (&build, scenario.files(), workloads, scenario.warnings());
            let Digest(key) = Digest::of(serde_json::to_vec(&inputs)?);
            let seeds = alike.iter().map(|run| (run % grid.seeds + 1) as u64);
            let runs = seeds.map(|seed| Run { seed, name: format!("{key:.24}-{seed}.json") });
            let scenario = (points.len() < POINTS_AT_ONCE).then_some(scenario);
            points.push(Point { number, scenario, runs: runs.collect() });
        }
        Ok(Self { grid, folder, points })
    }

    /// In the grid's order.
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

        output::note(format_args!("sweep: {} of {all} runs to make", count(&self.points)));
        let tally = Tally::new("sweep", count(&self.points));
        for points in self.points.chunks_mut(POINTS_AT_ONCE) {
            let scenario = |point: &mut Point| {
                point.scenario.take().map_or_else(|| self.grid.scenario(point.number), Ok)
            };
            let scenarios = points.iter_mut().map(scenario).collect::<Result<Vec<_>, _>>()?;
            let runs = points.iter().zip(&scenarios);
            let runs = runs.flat_map(|(point, it)| point.runs.iter().map(move |run| (run, it)));
            quench_sim::in_parallel(&Vec::from_iter(runs), jobs, |(run, scenario)| {
                run.make(scenario, writer, &self.folder).inspect(|()| tally.count_one())
            })?;
        }
        Ok(())
    }
}

impl Run {
    fn make(&self, scenario: &Scenario, writer: &Writer, folder: &Path) -> Result<()> {
        let outcome = quench_sim::run(scenario, self.seed, &mut FiguresOnly)?;
        let mut cache = writer.cache(folder)?;
        cache.write([(&self.name, serde_json::to_vec(&outcome)?)])?;
        cache.commit()
    }
}
