//! The report of one run or of several, as one HTML file that needs no other.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use quench_analysis::review::Outlook;
use quench_scenario::Scenario;

use crate::{Figures, Saved, SizeClass, plots};

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #d5d9de; text-align: right }
th:first-child { text-align: left; padding-left: 0; overflow-wrap: anywhere }
.prose th, .prose td { text-align: left; vertical-align: top; overflow-wrap: normal }
pre { background: #f3f5f7; padding: .8rem; overflow: auto; max-height: 30rem }
svg { display: block; max-width: 100%; height: auto; margin: 1.5rem 0 }
.warning { color: #8a4600 }";

pub fn page(runs: &[Saved]) -> String {
    let title = if runs.len() == 1 { "Quench run" } else { "Quench runs compared" };
    let rows = runs.iter().map(|run| (run.name.clone(), run.figures.in_words().into()));
    let predictions: Vec<_> = runs.iter().map(plots::prediction).collect();
    let body = html! {
        (table("run", &Figures::HEADER, rows))
        p { "Queues are in packets. The figures leave out the warm-up, and the plots over time include it." }
        @for chart in plots::of(runs, &predictions) { (PreEscaped(chart.svg_file().1)) }
        @for (run, prediction) in runs.iter().zip(&predictions) { (details(run, *prediction)) }
    };
    document(title, body)
}

/// A page that runs no script and loads nothing.
pub fn document(title: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { h1 { (title) } (body) }
        }
    };
    page.into_string()
}

fn details(run: &Saved, prediction: Option<Outlook>) -> Markup {
    let Saved { name, scenario, figures, .. } = run;
    let (place, command) = match figures.seed {
        Some(seed) => ("in the simulator", format!("quench sim {} --seed {seed}", Scenario::FILE)),
        None => (
            "in the lab",
            format!("sudo quench lab run {} --switch {}", Scenario::FILE, figures.switch),
        ),
    };
    let classes =
        figures.completions.iter().flatten().map(|class| (class.name(), class.in_words().into()));
    html! {
        h2 { (name) }
        p {
            "It ran " (place) " for " (scenario.duration) ", with a warm-up of " (scenario.warmup)
            ". Its most loaded port is " (figures.port) ". "
            @if let Some(round_trips) = figures.rtt_s { (round_trips) " " }
            @match prediction.map(|outlook| (outlook.model, outlook.in_words())) {
                Some((model, [queue, throughput, margin])) => {
                    "The " (model) " model gives it a queue of " (queue) ", a throughput of "
                    (throughput) " and a margin of " (margin) "."
                }
                None => "No model describes its traffic.",
            }
        }
        @for warning in &figures.warnings { p.warning { "Warning: " (warning) } }
        @if classes.clone().next().is_some() { (table("size", &SizeClass::HEADER, classes)) }
        p { "To repeat it, in its folder:" }
        pre { (command) }
        details {
            summary { "The resolved settings" }
            @for (file, text) in scenario.files() {
                pre { "# " (file) "\n" (text) }
            }
            p { "The P4 program's SHA-256 is " code { (figures.program_sha256) } "." }
        }
    }
}

fn table(
    corner: &str,
    header: &[&str],
    rows: impl Iterator<Item = (String, Vec<String>)>,
) -> Markup {
    html! {
        table {
            tr { th { (corner) } @for word in header { th { (word) } } }
            @for (name, cells) in rows {
                tr { th { (name) } @for cell in cells { td { (cell) } } }
            }
        }
    }
}
