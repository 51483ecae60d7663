//! `quench compare` reads runs back from their folders, and sets them side by side.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use quench_report::folder::{DATA_FILES, RESULT};
use quench_report::{Report, Run};
use quench_units::Bytes;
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
    /// Sort the flows into size classes that end at these sizes, as in 10KB,1MB
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',')]
    bins: Vec<Bytes>,
    /// Print their results as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    force: Force,
}

impl Arguments {
    pub fn run(mut self) -> Result<()> {
        let inputs = Inputs::default();
        self.bins.sort_unstable();
        self.bins.dedup();
        let bins = Some(&self.bins[..]).filter(|bins| !bins.is_empty());
        let runs = Run::read_all(&self.folders, bins, |path| inputs.scenario(path, &[])).map_err(
            |error| BadInput(format!("{error:#}; name a folder that a run's `--out` wrote")),
        )?;
        let results = self.folders.iter().flat_map(|it| DATA_FILES.map(|name| it.join(name)));
        let writer = Writer::new("compare", self.force, results.chain(inputs.paths()).collect())?;
        if let Some(path) = &self.out {
            writer.file(path)?.write(&Report::new(&runs).html())?;
        }
        if self.json {
            let run = |(folder, run): (&PathBuf, &Run<'_>)| {
                let mut result: Value = serde_json::from_slice(&fs::read(folder.join(RESULT))?)?;
                if bins.is_some() && run.outcome.completions.is_some() {
                    result["completions"] = json!(run.outcome.completions);
                }
                Ok(json!({"name": folder.to_string_lossy(), "result": result}))
            };
            output::json(
                &json!({"runs": self.folders.iter().zip(&runs).map(run).collect::<Result<Vec<_>>>()?}),
            )
        } else {
            let runs = Vec::from_iter(runs.iter().map(|run| (&*run.name, &*run.outcome)));
            let main = Some(terminal::runs_table(runs.iter().copied()));
            let tables = [
                main,
                terminal::pfc_table(&runs),
                terminal::completions_table(&runs),
                terminal::collectives_table(&runs),
            ];
            output::show(Vec::from_iter(tables.into_iter().flatten()).join("\n\n"))
        }
    }
}
