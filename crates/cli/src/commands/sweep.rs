//! `quench sweep`: simulations over a grid of values and seeds.

mod grid;
mod summary;

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use quench_policy::Edit;
use quench_results::Figures;

use crate::progress::Tally;
use crate::{BadInput, folder, output, runtime};
use grid::{Grid, Run};
use summary::Summary;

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
    /// Only print how many runs there are
    #[arg(long = "count-runs", alias = "count")]
    count: bool,
    /// Print the table as JSON
    #[arg(long)]
    json: bool,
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
        // A mistake at any point is found before the first run.
        let runs = grid.runs(numbers, &out.join("runs"))?;
        folder::make(&out.join("runs"))?;
        runtime::on_interrupt(|| "the runs that had ended are kept; the same command goes on")?;
        self.make(&runs)?;
        if self.point.is_some() {
            return output::show(runs[0].file.display());
        }
        let figures =
            runs.iter().map(|run| Figures::read(&run.file)).collect::<Result<Vec<_>>>()?;
        let warnings = figures.iter().flat_map(|one| &one.warnings);
        output::warn(std::collections::BTreeSet::from_iter(warnings));
        let summary = Summary::new(&grid, &figures);
        summary.write(&out.join("sweep.csv")).context("cannot write sweep.csv")?;
        if self.json { output::json(&summary) } else { output::show(summary.table()) }
    }

    fn make(&self, runs: &[Run]) -> Result<()> {
        let mut due: Vec<_> = runs.iter().filter(|run| Figures::read(&run.file).is_err()).collect();
        output::note(format_args!("sweep: {} of {} runs to make", due.len(), runs.len()));
        // Two spellings of one value are one run.
        let mut files = std::collections::HashSet::new();
        due.retain(|run| files.insert(&run.file));
        let tally = Tally::new("sweep", due.len());
        let make = |run: &&Run| run.make(&self.scenario).inspect(|()| tally.count_one());
        quench_sim::in_parallel(&due, self.jobs, make).map(drop)
    }
}
