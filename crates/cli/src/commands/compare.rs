//! `quench compare`.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use quench_results::Saved;
use serde_json::{Value, json};

use crate::{BadInput, folder, output, report};

#[derive(clap::Args)]
#[command(after_help = "Example: quench compare results/dctcp results/qcn --out both.html")]
pub struct Arguments {
    /// Folders that `sim --out` or `lab run --out` wrote
    #[arg(value_name = "DIR", required = true, num_args = 1..=8)]
    folders: Vec<PathBuf>,
    /// Also write a report with their plots together
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Print their results as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let runs = self.folders.iter().map(|folder| Saved::read(folder));
        let runs = runs.collect::<Result<Vec<_>>>().map_err(|error| {
            BadInput(format!("{error:#}; name a folder that a run's `--out` wrote"))
        })?;
        if self.json {
            let run = |folder: &PathBuf| {
                let result: Value = serde_json::from_slice(&fs::read(folder.join("result.json"))?)?;
                Ok(json!({"name": folder.to_string_lossy(), "result": result}))
            };
            output::json(
                &json!({"runs": self.folders.iter().map(run).collect::<Result<Vec<_>>>()?}),
            )?;
        } else {
            output::show(report::table_of(runs.iter().map(|run| (&*run.name, &run.figures))))?;
        }
        self.out.iter().try_for_each(|file| folder::write(file, quench_results::page(&runs)))
    }
}
