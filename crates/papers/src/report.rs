//! The findings of all experiments, as an HTML page, as JSON and as CSV files.

use maud::{Markup, PreEscaped, html};
use quench_report::html_document;
use serde::Serialize;

use crate::simulation::FILES;
use crate::{Claim, Experiment, Findings};

const HTML_FILE: &str = "report.html";
const JSON_FILE: &str = "report.json";

#[derive(Default, Serialize)]
pub struct Report {
    pub experiments: Vec<Findings>,
}

fn count_reproduced<'a>(claims: impl Iterator<Item = &'a Claim> + Clone) -> String {
    let verdicts = claims.filter_map(|claim| claim.reproduced);
    format!("{} of {}", verdicts.clone().filter(|holds| *holds).count(), verdicts.count())
}

impl Report {
    pub fn summary(&self) -> String {
        format!(
            "{} claims are reproduced.",
            count_reproduced(self.experiments.iter().flat_map(|it| &it.claims))
        )
    }

    /// Returns the file name and the text of each scenario, and of the files that go with them.
    /// They are written beside the report.
    pub fn scenarios() -> impl Iterator<Item = (String, &'static str)> {
        FILES.into_iter().map(|(name, text)| (name.into(), text))
    }

    /// Lists the names that [`files`](Self::files) will return for these experiments.
    pub fn file_names(experiments: &[&Experiment]) -> impl Iterator<Item = String> {
        let plots =
            experiments.iter().flat_map(|it| (it.plots)()).map(|name| format!("{name}.csv"));
        [HTML_FILE, JSON_FILE].map(String::from).into_iter().chain(plots)
    }

    /// Returns the name and the text of each file of the report.
    pub fn files(&self) -> Vec<(String, String)> {
        let figures = serde_json::to_string_pretty(self).expect("its keys are all text");
        let mut files = vec![(HTML_FILE.into(), self.page()), (JSON_FILE.into(), figures)];
        files.extend(
            self.experiments.iter().flat_map(|it| &it.charts).map(|chart| chart.csv_file()),
        );
        files
    }

    fn page(&self) -> String {
        let body = html! {
            p {
                (self.summary()) " The models are those of " code { "quench analyze" } ". The simulator runs the "
                "switch's P4 packet by packet. Where a paper leaves a setting open, its scenario says what stands in."
            }
            table.prose {
                tr { th { "experiment" } th { "claims reproduced" } }
                @for findings in &self.experiments {
                    tr { td { a href={ "#" (findings.name) } { (findings.title) } } td { (count_reproduced(findings.claims.iter())) } }
                }
            }
            @for of_paper in self.experiments.chunk_by(|a, b| a.paper == b.paper) {
                h2 { (of_paper[0].paper) }
                @for findings in of_paper { (section(findings)) }
            }
        };
        html_document("Five papers, rerun", body)
    }
}

fn section(findings: &Findings) -> Markup {
    html! {
        h3 id=(findings.name) { (findings.title) }
        p { (findings.method) }
        table.prose {
            tr { @for heading in Claim::HEADER { th { (heading) } } }
            @for claim in &findings.claims {
                tr.warning[claim.reproduced == Some(false)] { @for cell in claim.row() { td { (cell) } } }
            }
        }
        @if let Some(cause) = findings.likely_cause { p.warning { "Likely cause: " (cause) } }
        @for chart in &findings.charts { (PreEscaped(chart.svg_file().1)) }
        details {
            summary { "The runs" }
            pre { (findings.commands.join("\n")) }
        }
    }
}
