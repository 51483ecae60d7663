//! `quench analyze`, apart from its I/O: flags in, and verdicts, figures and files out.
//!
//! A [`Model`] makes a [`Plan`] from the text of its flags, and running that gives a [`Study`].

mod inputs;
pub mod json;
mod models;
mod overview;
mod parameter;
mod sweep;

use quench_plot::{Chart, format};
use serde_json::{Map, Value, json};

pub use models::MODELS;
pub use parameter::{Absent, Parameter};
pub use sweep::MAX_POINTS;

use crate::Refusal;
use inputs::Inputs;

const RESULT: &str = "result.json";
const SWEEP: &str = "sweep.csv";

/// One subcommand of `quench analyze`.
pub struct Model {
    pub name: &'static str,
    pub about: &'static str,
    /// Flags that give a result.
    pub example: &'static str,
    pub parameters: &'static [Parameter],
    pub assumptions: &'static [&'static str],
    /// The figures that a sweep shows and plots, by their keys or the start of them.
    headline: &'static [&'static str],
    /// The names of the charts that a single point can have.
    plots: &'static [&'static str],
    /// It must be quick, since a sweep reads all of its points before it runs one.
    read: fn(&Inputs) -> Reading,
}

type Reading = Result<Box<dyn Analysis>, Refusal>;

trait Analysis {
    fn report(&self) -> Report;
    fn charts(&self) -> Vec<Chart>;
}

struct Report {
    /// One word for scripts and for the plot of a region.
    outcome: &'static str,
    /// Sentences, of which the first says the most.
    verdict: Vec<String>,
    figures: Value,
}

/// The points of a sweep, or just one, all known to make sense.
pub struct Plan {
    model: &'static Model,
    /// The flags that are ranges, and whether each is logarithmic.
    swept: Vec<(&'static str, bool)>,
    points: Vec<(Inputs, Reading)>,
}

pub struct Study {
    plan: Plan,
    reports: Vec<Report>,
}

impl Model {
    /// `given` has the text of each flag, by its name without dashes.
    pub fn plan(&'static self, given: impl Fn(&str) -> Option<String>) -> Result<Plan, Refusal> {
        let sweep::Sweep { swept, points } = sweep::expand(self.parameters, given)?;
        let readings = points.into_iter().map(|inputs| match (self.read)(&inputs) {
            Err(refusal) if !refusal.outside_model || swept.is_empty() => Err(refusal),
            reading => Ok((inputs, reading)),
        });
        Ok(Plan { model: self, points: readings.collect::<Result<_, _>>()?, swept })
    }
}

impl Plan {
    pub fn points(&self) -> usize {
        self.points.len()
    }

    /// The names that the study's [`files`](Study::files) can have.
    pub fn file_names(&self) -> Vec<String> {
        let Model { headline, plots, .. } = self.model;
        let both = |name| [format!("{name}.csv"), format!("{name}.svg")];
        let mut names = match self.swept.len() {
            0 => plots.iter().flat_map(both).collect(),
            1 => headline.iter().map(|start| format!("sweep-{start}.svg")).collect(),
            2 => vec!["region.svg".into()],
            _ => Vec::new(),
        };
        names.extend((!self.swept.is_empty()).then(|| SWEEP.into()));
        names.push(RESULT.into());
        names
    }

    /// Calls `progress` after each point.
    pub fn run(self, mut progress: impl FnMut()) -> Study {
        let report = |(_, reading): &(Inputs, Reading)| match reading {
            Ok(analysis) => analysis.report(),
            Err(refusal) => Report {
                outcome: "outside-model",
                verdict: vec![format!("Outside the model: {refusal}.")],
                figures: json!({}),
            },
        };
        let reports = self.points.iter().map(report).inspect(|_| progress()).collect();
        Study { plan: self, reports }
    }
}

impl Study {
    /// Sentences for people.
    pub fn verdict(&self) -> Vec<String> {
        if self.is_sweep() { self.sweep_verdict() } else { self.reports[0].verdict.clone() }
    }

    /// A header and rows for people: each figure, or a sweep's main figures at each point.
    pub fn table(&self) -> (Vec<String>, Vec<Vec<String>>) {
        if self.is_sweep() {
            return self.sweep_table();
        }
        let all = crate::study::json::flatten(&self.reports[0].figures);
        let row =
            |(key, value): &(String, Value)| vec![format::label(key), format::show(key, value)];
        (vec!["figure".into(), "value".into()], all.iter().map(row).collect())
    }

    pub fn json(&self) -> Value {
        let point = |((inputs, _), report): (&(Inputs, Reading), &Report)| {
            let mut point = report.figures.as_object().cloned().unwrap_or_default();
            point.insert("outcome".into(), report.outcome.into());
            point.insert("verdict".into(), report.verdict.join(" ").into());
            point.insert("parameters".into(), inputs.json());
            point
        };
        let points = self.plan.points.iter().zip(&self.reports).map(point);
        let mut document = Map::from_iter([("model".into(), self.plan.model.name.into())]);
        if self.is_sweep() {
            document.insert("swept".into(), self.swept_keys().into());
            document.insert("points".into(), points.collect());
        } else {
            document.extend(points.flatten());
        }
        document.insert("assumptions".into(), self.plan.model.assumptions.into());
        document.into()
    }

    /// The names and contents of the files for `--out`. This works out the plots, which takes a while.
    pub fn files(&self) -> Vec<(String, String)> {
        let mut files = vec![(RESULT.into(), format!("{:#}\n", self.json()))];
        if self.is_sweep() {
            files.push((SWEEP.into(), self.sweep_csv()));
            files.extend(self.sweep_charts().iter().map(Chart::svg_file));
        } else if let Ok(analysis) = &self.plan.points[0].1 {
            let charts = analysis.charts();
            files.extend(charts.iter().flat_map(|chart| [chart.csv_file(), chart.svg_file()]));
        }
        files
    }

    fn is_sweep(&self) -> bool {
        !self.plan.swept.is_empty()
    }
}
