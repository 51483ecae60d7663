//! `quench papers` runs the papers' experiments, and prints or writes their report.

mod runs;

use std::num::NonZero;
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use quench_papers::{Claim, EXPERIMENTS, Report};
use runs::Runs;

use super::run_cache::{self, RunCache};
use crate::writer::{Digest, Force, Writer};
use crate::{interrupt, output};

#[derive(clap::Args)]
#[command(after_help = "Example: quench papers --only dctcp-queue,fast --out papers")]
pub struct Arguments {
    /// Run only these experiments
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(EXPERIMENTS.iter().map(|one| one.name)))]
    only: Vec<String>,
    /// Write the HTML report, its figures as JSON, its plots as CSV and the scenarios there
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How many run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    force: Force,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        interrupt::install_handler(match self.out {
            Some(_) => run_cache::WHEN_INTERRUPTED,
            None => "nothing was written; --out keeps each run that has ended",
        })?;
        let is_chosen = |name: &str| self.only.is_empty() || self.only.iter().any(|it| it == name);
        let chosen = Vec::from_iter(EXPERIMENTS.iter().filter(|one| is_chosen(one.name)));
        let writer = Rc::new(Writer::new("papers", self.force, Vec::new())?);
        let mut folder = self.out.as_ref().map(|out| writer.folder(out)).transpose()?;
        if let Some(folder) = &mut folder {
            let scenarios = Report::scenarios().map(|(name, text)| (name, Some(Digest::of(text))));
            folder
                .reserve(scenarios.chain(Report::file_names(&chosen).map(|name| (name, None))))?;
        }
        let cache = self.out.as_deref().map(RunCache::new).transpose()?;
        let runs = Rc::new(Runs { writer: writer.clone(), cache, jobs: self.jobs });
        let mut report = Report::default();
        for (experiment, number) in chosen.iter().zip(1..) {
            output::status(format_args!(
                "papers: {}, {number} of {}",
                experiment.name,
                chosen.len()
            ));
            report.experiments.push(experiment.perform(runs.clone())?);
        }
        let printed = self.print(&report);
        if let Some(mut folder) = folder {
            folder.write(Report::scenarios())?;
            folder.write(report.files())?;
            folder.commit()?;
        }
        printed
    }

    fn print(&self, report: &Report) -> Result<()> {
        if self.json {
            return output::json(report);
        }
        for one in &report.experiments {
            let table = output::table(Claim::HEADER, 5, one.claims.iter().map(Claim::row));
            let cause = one.likely_cause.map(|cause| format!("\nLikely cause: {cause}"));
            output::show(format_args!("{}\n{table}{}\n", one.title, cause.unwrap_or_default()))?;
        }
        output::show(report.summary())
    }
}
