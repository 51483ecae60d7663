//! `quench compare` reads runs back from their folders, and sets them side by side.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use quench_report::folder::{DATA_FILES, RESULT};
use quench_report::{Report, Run};
use serde_json::{Value, json};

use crate::input::Inputs;
use crate::writer::{Force, Writer};
use crate::{BadInput, output, terminal};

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
    #[command(flatten)]
    force: Force,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let inputs = Inputs::default();
        let read = |folder: &PathBuf| Run::read(folder, |path| inputs.scenario(path, &[]));
        let runs = self.folders.iter().map(read);
        let runs = runs.collect::<Result<Vec<_>>>().map_err(|error| {
            BadInput(format!("{error:#}; name a folder that a run's `--out` wrote"))
        })?;
        let results = self.folders.iter().flat_map(|it| DATA_FILES.map(|name| it.join(name)));
        let writer = Writer::new("compare", self.force, results.chain(inputs.paths()).collect())?;
        if let Some(path) = &self.out {
            writer.file(path)?.write(&Report::new(&runs).html())?;
        }
        if self.json {
            let run = |folder: &PathBuf| {
                let result: Value = serde_json::from_slice(&fs::read(folder.join(RESULT))?)?;
                Ok(json!({"name": folder.to_string_lossy(), "result": result}))
            };
            output::json(
                &json!({"runs": self.folders.iter().map(run).collect::<Result<Vec<_>>>()?}),
            )
        } else {
            output::show(terminal::runs_table(runs.iter().map(|run| (&*run.name, &*run.outcome))))
        }
    }
}
