//! The logic of `quench analyze`, without its I/O. It turns flags into verdicts, figures and files.
//!
//! A [`Model`] parses its flags into a [`SweepPlan`], and running that plan gives a [`AnalysisResults`].

mod inputs;
pub(crate) mod json;
mod models;
mod parameter;
mod sweep;
mod sweep_report;

use quench_plot::{Chart, format};
use serde_json::{Map, Value, json};

pub use models::MODELS;
pub use parameter::{Parameter, Presence};
pub use sweep::MAX_POINTS;

use crate::ParameterError;
use inputs::Inputs;

const RESULT: &str = "result.json";
const SWEEP: &str = "sweep.csv";

/// One subcommand of `quench analyze`.
pub struct Model {
    pub name: &'static str,
    pub about: &'static str,
    /// Example flags that give a result.
    pub example: &'static str,
    pub parameters: &'static [Parameter],
    pub assumptions: &'static [&'static str],
    /// The figures that a sweep shows and plots, by their keys or by prefixes of those.
    headline: &'static [&'static str],
    /// The names of the charts that a single point can produce.
    plots: &'static [&'static str],
    /// Validates one point's inputs. It must be fast, because a sweep validates all points before
    /// it runs any.
    validate: fn(&Inputs) -> ValidatedPoint,
}

type ValidatedPoint = Result<Box<dyn Analysis>, ParameterError>;

/// A model with validated inputs, which is ready to be evaluated.
trait Analysis {
    fn report(&self) -> Report;
    fn charts(&self) -> Vec<Chart>;
}

struct Report {
    /// A keyword for scripts, and for the legend of a region plot.
    outcome: &'static str,
    /// Sentences for people, the most important first.
    verdict: Vec<String>,
    figures: Value,
}

/// The validated points of a sweep, or a single point, ready to [`run`](Self::run).
pub struct SweepPlan {
    model: &'static Model,
    /// The flags that are ranges, and whether each range is logarithmic.
    swept: Vec<(&'static str, bool)>,
    points: Vec<(Inputs, ValidatedPoint)>,
}

/// The results of a single point or of a sweep.
pub struct AnalysisResults {
    plan: SweepPlan,
    reports: Vec<Report>,
}

impl Model {
    /// Parses and validates the flags. `given` returns the text of a flag by its name without
    /// dashes.
    pub fn plan(
        &'static self,
        given: impl Fn(&str) -> Option<String>,
    ) -> Result<SweepPlan, ParameterError> {
        let sweep::Sweep { swept, points } = sweep::expand(self.parameters, given)?;
        let validated = points.into_iter().map(|inputs| match (self.validate)(&inputs) {
            Err(error) if !error.outside_model || swept.is_empty() => Err(error),
            point => Ok((inputs, point)),
        });
        Ok(SweepPlan { model: self, points: validated.collect::<Result<_, _>>()?, swept })
    }
}

impl SweepPlan {
    pub fn points(&self) -> usize {
        self.points.len()
    }

    /// Returns every name that the study's [`files`](Study::files) can have.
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

    /// Evaluates every point, and calls `progress` after each.
    pub fn run(self, mut progress: impl FnMut()) -> AnalysisResults {
        let report = |(_, point): &(Inputs, ValidatedPoint)| match point {
            Ok(analysis) => analysis.report(),
            Err(error) => Report {
                outcome: "outside-model",
                verdict: vec![format!("Outside the model: {error}.")],
                figures: json!({}),
            },
        };
        let reports = self.points.iter().map(report).inspect(|_| progress()).collect();
        AnalysisResults { plan: self, reports }
    }
}

impl AnalysisResults {
    /// Returns the conclusion as sentences for people.
    pub fn verdict(&self) -> Vec<String> {
        if self.is_sweep() { self.sweep_verdict() } else { self.reports[0].verdict.clone() }
    }

    /// Returns a table's header and rows: every figure of a single point, or a sweep's main figures
    /// at each point.
    pub fn table(&self) -> (Vec<String>, Vec<Vec<String>>) {
        if self.is_sweep() {
            return self.sweep_table();
        }
        let all = json::flatten(&self.reports[0].figures);
        let row =
            |(key, value): &(String, Value)| vec![format::label(key), format::show(key, value)];
        (vec!["figure".into(), "value".into()], all.iter().map(row).collect())
    }

    pub fn json(&self) -> Value {
        let point = |((inputs, _), report): (&(Inputs, ValidatedPoint), &Report)| {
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

    /// Returns the names and contents of the files for `--out`. This computes the plots, which is
    /// slow.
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
