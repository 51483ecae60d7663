//! Simulates the runs of an experiment that the output folder does not have yet.

use std::num::NonZero;
use std::rc::Rc;

use anyhow::Result;
use quench_papers::{RunResult, RunSpec, Runner};

use crate::commands::run_cache::RunCache;
use crate::output;
use crate::writer::Writer;

pub struct Runs {
    pub writer: Rc<Writer>,
    /// There is no cache without an output folder.
    pub cache: Option<RunCache>,
    pub jobs: Option<NonZero<usize>>,
}

impl Runner for Runs {
    fn run(&self, runs: &[RunSpec]) -> Result<Vec<RunResult>> {
        let Some(cache) = &self.cache else {
            return quench_sim::in_parallel(runs, self.jobs, RunSpec::simulate);
        };
        // The scenarios are part of the program, whose hash is in every key.
        let name = |run: &RunSpec| Ok(cache.key(run)?.file_name(run.seed));
        let names = runs.iter().map(name).collect::<Result<Vec<_>>>()?;
        let due = runs.iter().zip(&names);
        let due = Vec::from_iter(due.filter(|(_, name)| cache.read::<RunResult>(name).is_err()));
        let writer = &*self.writer;
        let _reserved = cache.reserve(writer, due.iter().map(|(_, name)| name))?;
        output::status(format_args!("papers: {} of {} runs to make", due.len(), runs.len()));
        quench_sim::in_parallel(&due, self.jobs, |(run, name)| {
            cache.keep(writer, name, &run.simulate()?)
        })?;
        // New results are read back too, so that a report is the same however often it was stopped.
        names.iter().map(|name| cache.read(name)).collect()
    }
}
