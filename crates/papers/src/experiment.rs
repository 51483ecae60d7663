//! What an experiment is, and how it records its findings.

use std::fmt::Display;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use quench_plot::{Axis, Chart};
use serde::Serialize;

use crate::simulation::{RunResult, RunSpec, Runner};

/// One experiment of a paper. Each is a constant in its paper's module, and a line in
/// [`EXPERIMENTS`](crate::EXPERIMENTS).
pub struct Experiment {
    pub name: &'static str,
    pub(crate) paper: &'static str,
    pub(crate) title: &'static str,
    /// What is measured, and when a claim counts as reproduced.
    pub(crate) method: &'static str,
    /// Why the simulator may differ from the paper. It is shown only if a claim is not reproduced.
    pub(crate) likely_cause: &'static str,
    /// Names the charts, in the order in which they are drawn. The names are known before the
    /// experiment runs, so that their files can be reserved.
    pub(crate) plots: fn() -> Vec<String>,
    pub(crate) perform: fn(&mut Findings) -> Result<()>,
}

/// One statement or figure of a paper, beside what the model and the simulator give.
#[derive(Serialize)]
pub struct Claim {
    pub about: String,
    pub paper: String,
    pub model: String,
    pub simulated: String,
    /// Whether the simulator agrees with the paper. It is `None` for a figure that is only
    /// reported.
    pub reproduced: Option<bool>,
}

/// The results of one experiment, which its `perform` function fills in.
#[derive(Serialize)]
pub struct Findings {
    pub name: &'static str,
    pub paper: &'static str,
    pub title: &'static str,
    pub method: &'static str,
    pub claims: Vec<Claim>,
    pub likely_cause: Option<&'static str>,
    /// The commands that repeat the experiment's runs, when given in the report's folder.
    pub commands: Vec<String>,
    #[serde(skip)]
    pub(crate) charts: Vec<Chart>,
    #[serde(skip)]
    plot_names: Vec<String>,
    #[serde(skip)]
    runner: Rc<dyn Runner>,
}

impl Experiment {
    pub fn perform(&self, runner: Rc<dyn Runner>) -> Result<Findings> {
        let Self { name, paper, title, method, .. } = *self;
        let (claims, likely_cause, commands, charts) = Default::default();
        let plot_names = (self.plots)();
        let mut findings = Findings {
            name,
            paper,
            title,
            method,
            claims,
            likely_cause,
            commands,
            charts,
            plot_names,
            runner,
        };
        (self.perform)(&mut findings).with_context(|| format!("in the experiment `{name}`"))?;
        let (drawn, named) = (findings.charts.len(), findings.plot_names.len());
        ensure!(drawn == named, "the experiment `{name}` drew {drawn} plots, and names {named}");
        let has_failed = findings.claims.iter().any(|claim| claim.reproduced == Some(false));
        Ok(Findings { likely_cause: has_failed.then_some(self.likely_cause), ..findings })
    }
}

impl Claim {
    pub const HEADER: [&str; 5] = ["", "paper", "model", "simulated", "reproduced"];

    pub fn row(&self) -> [String; 5] {
        let verdict = self.reproduced.map_or("", |holds| if holds { "yes" } else { "no" });
        [&self.about, &self.paper, &self.model, &self.simulated, verdict].map(String::from)
    }
}

impl Findings {
    /// Records the commands of the runs, and returns their results in the same order.
    pub(crate) fn run(
        &mut self,
        runs: impl IntoIterator<Item = RunSpec>,
    ) -> Result<Vec<RunResult>> {
        let runs = Vec::from_iter(runs);
        self.commands.extend(runs.iter().map(RunSpec::command));
        self.runner.run(&runs)
    }

    /// Starts a chart under the next of the experiment's plot names. Push it onto `charts` before
    /// starting another.
    pub(crate) fn next_chart(
        &self,
        title: impl Into<String>,
        x: impl Into<Axis>,
        y: impl Into<Axis>,
    ) -> Chart {
        // A chart too many gets no name, and `perform` then fails.
        Chart::new(self.plot_names.get(self.charts.len()).map_or("", |name| name), title, x, y)
    }

    /// Records a claim. `cells` holds its subject, and then the paper's, the model's and the
    /// simulator's figures.
    pub(crate) fn claim(&mut self, cells: [&str; 4], reproduced: impl Into<Option<bool>>) {
        let [about, paper, model, simulated] = cells.map(String::from);
        self.claims.push(Claim { about, paper, model, simulated, reproduced: reproduced.into() });
    }
}

pub fn is_near(value: f64, expected: f64, tolerance: f64) -> bool {
    (value - expected).abs() <= tolerance * expected
}

pub fn stability(is_stable: bool) -> &'static str {
    if is_stable { "stable" } else { "unstable" }
}

/// Names one plot for each value of an experiment's parameter, such as `dctcp-queue-10`.
pub fn plot_names(prefix: &str, values: impl IntoIterator<Item = impl Display>) -> Vec<String> {
    values.into_iter().map(|value| format!("{prefix}-{value}")).collect()
}
