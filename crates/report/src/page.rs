//! The report of one run or of several, as a self-contained HTML page.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use quench_analysis::review::Prediction;
use quench_scenario::Scenario;

use crate::prediction::predict;
use crate::{Run, plots, tables};

const MAX_CELLS: usize = 64;
const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #d5d9de; text-align: right }
th:first-child { text-align: left; padding-left: 0; overflow-wrap: anywhere }
.prose th, .prose td { text-align: left; vertical-align: top; overflow-wrap: normal }
pre { background: #f3f5f7; padding: .8rem; overflow: auto; max-height: 30rem }
svg { display: block; max-width: 100%; height: auto; margin: 1.5rem 0 }
.warning { color: #8a4600 }";

/// The report of some runs. It solves the models and draws the plots once, for both the page and
/// the SVG files.
pub struct Report<'a> {
    runs: &'a [Run<'a>],
    predictions: Vec<Option<Prediction>>,
    svg_files: Vec<(String, String)>,
}

impl<'a> Report<'a> {
    pub fn new(runs: &'a [Run<'a>]) -> Self {
        let predictions = Vec::from_iter(runs.iter().map(|it| predict(&it.scenario, &it.outcome)));
        Self { runs, svg_files: plots::svg_files(runs, &predictions), predictions }
    }

    pub fn html(&self) -> String {
        let Self { runs, predictions, svg_files } = self;
        let title = if runs.len() == 1 { "Quench run" } else { "Quench runs compared" };
        let rows = runs.iter().map(|run| (run.name.clone(), tables::run_row(&run.outcome).into()));
        let pfc = runs
            .iter()
            .filter_map(|run| Some((run.name.clone(), tables::pfc_row(&run.outcome)?.into())));
        let body = html! {
            (table("run", &tables::RUN_HEADER, rows))
            @if pfc.clone().next().is_some() { (table("run", &tables::PFC_HEADER, pfc)) }
            p { "Queues are in packets. The figures leave out the warm-up, and the plots over time include it." }
            @for (_, svg) in svg_files { (PreEscaped(svg)) }
            @for (run, prediction) in runs.iter().zip(predictions) { (run_section(run, *prediction)) }
        };
        html_document(title, body)
    }

    /// Returns the file name and the text of each plot.
    pub(crate) fn into_svg_files(self) -> Vec<(String, String)> {
        self.svg_files
    }
}

/// Wraps `body` in a page that runs no script and loads nothing.
pub fn html_document(title: &str, body: Markup) -> String {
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

fn run_section(run: &Run<'_>, prediction: Option<Prediction>) -> Markup {
    let Run { name, scenario, outcome, .. } = run;
    let (place, command) = match outcome.seed {
        Some(seed) => ("in the simulator", format!("quench sim {} --seed {seed}", Scenario::FILE)),
        None => (
            "in the lab",
            format!("sudo quench lab run {} --switch {}", Scenario::FILE, outcome.switch),
        ),
    };
    let classes = tables::size_classes(outcome)
        .map(|(name, class)| (name, tables::size_class_row(class).into()));
    let bottleneck = outcome.ports.iter().filter(|port| port.port == outcome.port);
    let queues = bottleneck.flat_map(|port| port.with_queues().skip(1));
    let queues = Vec::from_iter(queues.map(|it| (it.name(), tables::port_row(it).into())));
    let jobs =
        outcome.collectives.iter().map(|it| (it.name.clone(), tables::collective_row(it).into()));
    let cells = outcome
        .cells
        .iter()
        .take(MAX_CELLS)
        .map(|it| (it.switch.to_string(), tables::cell_row(it).into()));
    html! {
        h2 { (name) }
        p {
            "It ran " (place) " for " (scenario.duration) ", with a warm-up of " (scenario.warmup)
            ". Its most loaded port is " (outcome.port) ". "
            @if let Some(round_trips) = outcome.rtt_s { (tables::round_trips_sentence(round_trips)) " " }
            @match prediction.map(|outlook| (outlook.model, outlook.table_cells())) {
                Some((model, [queue, throughput, margin])) => {
                    "The " (model) " model gives it a queue of " (queue) ", a throughput of "
                    (throughput) " and a margin of " (margin) "."
                }
                None => "No model describes its traffic.",
            }
        }
        @for warning in &outcome.warnings { p.warning { "Warning: " (warning) } }
        @if !queues.is_empty() { (table("queue", &tables::PORT_HEADER, queues.into_iter())) }
        @if classes.clone().next().is_some() { (table("size", &tables::SIZE_CLASS_HEADER, classes)) }
        @if !outcome.collectives.is_empty() { (table("job", &tables::COLLECTIVE_HEADER, jobs)) }
        @if !outcome.cells.is_empty() { (table("switch", &tables::CELL_HEADER, cells)) }
        @if outcome.cells.len() > MAX_CELLS { p { "cells.csv has the other cells." } }
        p { "To repeat it, in its folder:" }
        pre { (command) }
        details {
            summary { "The resolved settings" }
            @for (file, text) in scenario.files() {
                pre { "# " (file) "\n" (text) }
            }
            p { "The P4 program's SHA-256 is " code { (outcome.program_sha256) } "." }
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
            tr { th { (corner) } @for heading in header { th { (heading) } } }
            @for (name, cells) in rows {
                tr { th { (name) } @for cell in cells { td { (cell) } } }
            }
        }
    }
}
