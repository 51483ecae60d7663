//! An experiment, and what it finds.

use std::num::NonZero;

use anyhow::{Context, Result, ensure};
use quench_plot::Chart;
use serde::Serialize;

use crate::runs::{Run, Trial};

pub struct Experiment {
    pub name: &'static str,
    pub(crate) paper: &'static str,
    pub(crate) title: &'static str,
    /// What is measured, and when a claim counts as reproduced.
    pub(crate) method: &'static str,
    /// It is shown only if a claim is not reproduced.
    pub(crate) likely_cause: &'static str,
    /// The names of its charts, whose files are reserved before it runs.
    pub(crate) plots: &'static [&'static str],
    pub(crate) perform: fn(&mut Findings) -> Result<()>,
}

#[derive(Serialize)]
pub struct Claim {
    pub about: String,
    pub paper: String,
    pub model: String,
    pub simulated: String,
    /// `None` for a figure that is only reported.
    pub reproduced: Option<bool>,
}

#[derive(Serialize)]
pub struct Findings {
    pub name: &'static str,
    pub paper: &'static str,
    pub title: &'static str,
    pub method: &'static str,
    pub claims: Vec<Claim>,
    pub likely_cause: Option<&'static str>,
    /// Those that repeat its runs, in the report's folder.
    pub commands: Vec<String>,
    #[serde(skip)]
    pub(crate) charts: Vec<Chart>,
    #[serde(skip)]
    jobs: Option<NonZero<usize>>,
}

impl Experiment {
    pub fn perform(&self, jobs: Option<NonZero<usize>>) -> Result<Findings> {
        let Self { name, paper, title, method, .. } = *self;
        let (claims, likely_cause, commands, charts) = Default::default();
        let mut findings =
            Findings { name, paper, title, method, claims, likely_cause, commands, charts, jobs };
        (self.perform)(&mut findings).with_context(|| format!("in the experiment `{name}`"))?;
        let drawn = Vec::from_iter(findings.charts.iter().map(|chart| &chart.name));
        ensure!(drawn == self.plots, "the experiment `{name}` drew {drawn:?}, not its `plots`");
        let has_failed = findings.claims.iter().any(|claim| claim.reproduced == Some(false));
        Ok(Findings { likely_cause: has_failed.then_some(self.likely_cause), ..findings })
    }
}

impl Claim {
    pub const HEADER: [&str; 5] = ["", "paper", "model", "simulated", "reproduced"];

    pub fn in_words(&self) -> [String; 5] {
        let verdict = self.reproduced.map_or("", |holds| if holds { "yes" } else { "no" });
        [&self.about, &self.paper, &self.model, &self.simulated, verdict].map(String::from)
    }
}

impl Findings {
    pub(crate) fn run(&mut self, runs: impl IntoIterator<Item = Run>) -> Result<Vec<Trial>> {
        let runs = Vec::from_iter(runs);
        self.commands.extend(runs.iter().map(Run::command));
        quench_sim::in_parallel(&runs, self.jobs, Run::make)
    }

    /// `words` are what it is about, and the paper's, the model's and the simulator's figures.
    pub(crate) fn claim(&mut self, words: [&str; 4], reproduced: impl Into<Option<bool>>) {
        let [about, paper, model, simulated] = words.map(String::from);
        self.claims.push(Claim { about, paper, model, simulated, reproduced: reproduced.into() });
    }
}

pub fn is_near(value: f64, expected: f64, part: f64) -> bool {
    (value - expected).abs() <= part * expected
}
