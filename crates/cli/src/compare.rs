//! `quench compare`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use quench_results::Saved;

use crate::{BadInput, output, report};

#[derive(clap::Args)]
#[command(after_help = "Example: quench compare results/dctcp results/qcn --out both.html")]
pub struct Arguments {
    /// Folders that `sim --out` or `lab run --out` wrote
    #[arg(value_name = "DIR", required = true, num_args = 1..=8)]
    folders: Vec<PathBuf>,
    /// Also write a report with their plots together
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let runs = self.folders.iter().map(|folder| Saved::read(folder));
        let runs = runs.collect::<Result<Vec<_>>>().map_err(|error| {
            BadInput(format!("{error:#}; name a folder that a run's `--out` wrote"))
        })?;
        output::show(report::table_of(runs.iter().map(|run| (&*run.name, &run.figures))))?;
        self.out.iter().try_for_each(|file| {
            std::fs::write(file, quench_results::page(&runs))
                .with_context(|| format!("cannot write {}", file.display()))
        })
    }
}
