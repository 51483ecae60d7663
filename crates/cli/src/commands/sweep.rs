//! `quench sweep`: simulations over a grid of values and seeds.

mod grid;
mod runs;
mod summary;

use std::collections::BTreeSet;
use std::fs;
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use grid::Grid;
use quench_report::folder::read_outcome;
use quench_results::Completions;
use quench_yaml::Edit;
use runs::Runs;
use summary::Summary;

use super::run_cache::{self, RunCache};
use crate::writer::{Batch, Force, Writer};
use crate::{BadInput, interrupt, output};

const TABLE: &str = "sweep.csv";

#[derive(clap::Args)]
#[command(after_help = "Example:
  quench sweep examples/dctcp-10g.yaml --set topology.senders=2,10 \\
      --set policy.profiles.paper.ecn.k=10pkt,65pkt --seeds 3 --out sweep")]
pub struct Arguments {
    /// The topology, the policy and the traffic
    scenario: PathBuf,
    /// A key of the scenario and its values. Several keys give every combination.
    #[arg(long, value_name = "KEY=VALUE,...")]
    set: Vec<Edit>,
    /// Run each combination with the seeds 1 to this
    #[arg(long, value_name = "N", default_value = "3")]
    seeds: NonZero<u16>,
    /// Where the runs and the table are kept. A run that is there already is not made again.
    #[arg(long, value_name = "DIR", required_unless_present = "count")]
    out: Option<PathBuf>,
    /// How many run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// Make only the run with this number, from 0
    #[arg(long, value_name = "N", conflicts_with_all = ["json", "count"])]
    point: Option<usize>,
    /// Take completion times from the flows of all seeds together, and not as a mean over the seeds
    #[arg(long)]
    pool: bool,
    /// Only print how many runs there are
    #[arg(long = "count-runs")]
    count: bool,
    /// Print the table as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    force: Force,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let grid = Grid::new(&self.scenario, &self.set, self.seeds.get().into())?;
        let Some(out) = self.out.as_ref().filter(|_| !self.count) else {
            return output::show(grid.len());
        };
        let numbers = match self.point {
            None => 0..grid.len(),
            Some(point) if point < grid.len() => point..point + 1,
            Some(point) => {
                bail!(BadInput(format!("--point {point}: make it 0 to {}", grid.len() - 1)))
            }
        };
        let runs = Runs::new(&grid, numbers, RunCache::new(out)?)?;
        let files = runs.files();
        interrupt::install_handler(run_cache::WHEN_INTERRUPTED)?;
        let writer = Writer::new("sweep", self.force, grid.inputs.paths())?;
        let folder = self.point.is_none().then(|| reserve_table(&writer, out)).transpose()?;
        runs.make(&writer, self.jobs)?;
        let Some(mut folder) = folder else { return output::show(files[0].display()) };
        // Only a few numbers of each run are kept, because a sweep can have 100,000 runs.
        let (mut figures, mut warnings) = (Vec::new(), BTreeSet::new());
        for file in &files {
            let outcome = read_outcome(file)?;
            figures.push(summary::figures(&outcome));
            warnings.extend(outcome.warnings);
        }
        output::warn(warnings);
        let mut summary = Summary::new(&grid, &figures);
        for (point, files) in files.chunks(grid.seeds).enumerate().filter(|_| self.pool) {
            let mut pooled: Option<Completions> = None;
            for flows in files.iter().filter_map(|file| runs::read_distributions(file).transpose())
            {
                let flows = flows?;
                match &mut pooled {
                    Some(pooled) => pooled.merge(&flows),
                    None => pooled = Some(flows),
                }
            }
            pooled.iter().for_each(|flows| summary.set_pooled(point, flows));
        }
        folder.write([(TABLE, summary.csv()?)])?;
        folder.commit()?;
        if self.json { output::json(&summary) } else { output::show(summary.table()) }
    }
}

fn reserve_table<'a>(writer: &'a Writer, out: &Path) -> Result<Batch<'a>> {
    let mut folder = writer.folder(out)?;
    if !folder.is_recorded(TABLE) && is_of_earlier_release(out) {
        folder.adopt(TABLE);
    }
    folder.reserve([(TABLE, None)])?;
    Ok(folder)
}

/// Recognizes a sweep's folder from release 0.1, which kept no record. It has runs, and a table
/// that ends in that release's last columns.
fn is_of_earlier_release(out: &Path) -> bool {
    let is_table = |text: String| text.contains(",utilization,utilization_ci95\n");
    let table = out.join(TABLE);
    out.join(run_cache::FOLDER).is_dir()
        && table.is_file()
        && fs::read_to_string(table).is_ok_and(is_table)
}
