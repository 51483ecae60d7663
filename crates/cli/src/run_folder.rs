//! Sends the result of `sim` or `lab run` to the terminal, and with `--out` to a folder.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use quench_report::folder::{self, RESULT};
use quench_results::Outcome;
use quench_scenario::Scenario;

use crate::writer::{Batch, Digest, Force, Writer};
use crate::{output, terminal};

pub const SIM: &str = "sim";
pub const LAB_RUN: &str = "lab run";

#[derive(clap::Args)]
pub struct Destination {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Also write the result, CSV and plots over time, the resolved scenario and an HTML report there
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    pub force: Force,
}

impl Destination {
    /// Reserves the folder's files, so that a conflict is reported before the run.
    pub fn reserve<'a>(
        &self,
        writer: &'a Writer,
        scenario: &Scenario,
    ) -> Result<Option<Batch<'a>>> {
        self.out.as_ref().map(|folder| reserve(writer, folder, scenario)).transpose()
    }

    pub fn has_plots(&self) -> bool {
        !self.json || self.out.is_some()
    }

    pub fn print(&self, scenario: &Scenario, outcome: &Outcome) -> Result<()> {
        output::warn(&outcome.warnings);
        if self.json {
            output::json(outcome)
        } else {
            output::show(terminal::run_summary(scenario, outcome))
        }
    }
}

fn reserve<'a>(writer: &'a Writer, folder: &Path, scenario: &Scenario) -> Result<Batch<'a>> {
    let mut batch = writer.folder(folder)?;
    if !batch.is_recorded(RESULT) {
        folder::unrecorded_files(folder).iter().for_each(|name| batch.adopt(name));
    }
    let copies = scenario.files().into_iter().map(|(name, text)| (name, Some(Digest::of(text))));
    batch.reserve(copies.chain(folder::file_names().map(|name| (name, None))))?;
    // These files are copied before the run, because a script may write its next trace while the
    // run lasts.
    for file in scenario.attached_files() {
        batch.reserve([(file.name(), Some(Digest::of_source(file)?))])?;
        let mut copy = batch.create(file.name())?;
        io::copy(&mut file.reader(), &mut copy).with_context(|| batch.cannot_write(file.name()))?;
        batch.finish(copy)?;
    }
    Ok(batch)
}

/// Writes the run's files. A folder holds one run, so any other file of an earlier run is removed.
pub fn save(mut batch: Batch<'_>, scenario: &Scenario, outcome: &Outcome) -> Result<()> {
    batch.write(scenario.files())?;
    batch.write(folder::files(&batch.folder().display().to_string(), scenario, outcome)?)?;
    batch.commit_in_place_of(&[SIM, LAB_RUN])
}
