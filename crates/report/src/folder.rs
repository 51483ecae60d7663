//! The files of a run's folder. `docs/guides/lab.md` describes each of them.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use quench_results::Outcome;
use quench_scenario::Scenario;

pub use crate::unrecorded::unrecorded_files;
use crate::{Report, Run, csv_files, plots};

pub const RESULT: &str = "result.json";
pub(crate) const PORTS: &str = "ports.csv";
pub(crate) const FLOWS: &str = "flows.csv";
pub(crate) const FAIRNESS: &str = "fairness.csv";
pub const COMPLETIONS: &str = "completions.csv";
pub(crate) const BUFFERS: &str = "buffers.csv";
pub(crate) const TRACE: &str = "trace.csv";
const CDF: &str = "cdf.csv";
const CELLS: &str = "cells.csv";
const QUEUES: &str = "queues.csv";
const PROGRAM_HASH: &str = "program.sha256";
const REPORT: &str = "report.html";

/// The files that [`Run::read_all`] reads beside the scenario. Only some runs have the last three.
pub const DATA_FILES: [&str; 7] = [RESULT, PORTS, FLOWS, FAIRNESS, BUFFERS, TRACE, COMPLETIONS];

/// Lists every name that [`files`] can return, so that a command can reserve them before the run.
pub fn file_names() -> impl Iterator<Item = String> {
    [RESULT, PORTS, FLOWS, FAIRNESS, QUEUES, BUFFERS, TRACE, CDF, CELLS, PROGRAM_HASH, REPORT]
        .into_iter()
        .map(String::from)
        .chain(plots::file_names())
}

/// Returns the name and contents of each file, except the copies of the scenario's own files. The
/// HTML report calls the run `title`.
pub fn files(title: &str, scenario: &Scenario, outcome: &Outcome) -> Result<Vec<(String, String)>> {
    let run = [Run::new(title, scenario, outcome)];
    let report = Report::new(&run);
    let [ports, queues, flows, fairness] = csv_files::render(outcome)?;
    let files = [
        (RESULT, serde_json::to_string_pretty(outcome)? + "\n"),
        (PORTS, ports),
        (FLOWS, flows),
        (FAIRNESS, fairness),
        (PROGRAM_HASH, format!("{}\n", outcome.program_sha256)),
        (REPORT, report.html()),
    ];
    let optional = [
        (QUEUES, outcome.ports.iter().any(|it| !it.queues.is_empty()).then_some(queues)),
        (BUFFERS, csv_files::of_rows(csv_files::buffer_rows(outcome))?),
        (TRACE, csv_files::of_rows(csv_files::trace_rows(outcome))?),
        (CELLS, csv_files::of_rows(csv_files::cell_rows(outcome))?),
        (CDF, csv_files::of_rows(outcome.distributions.iter().flat_map(csv_files::cdf_rows))?),
    ];
    let optional = optional.into_iter().filter_map(|(name, text)| Some((name, text?)));
    let files = files.into_iter().chain(optional).map(|(name, text)| (name.into(), text));
    Ok(files.chain(report.into_svg_files()).collect())
}

/// Reads a `result.json` of any release, or one run of a sweep, which has the same format.
pub fn read_outcome(file: &Path) -> Result<Outcome> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(file)?)?);
    read().with_context(|| format!("cannot read {}", file.display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables;

    #[test]
    fn a_result_of_release_0_1_opens_whole_and_shows_no_count_of_warmup_drops() {
        let json = include_bytes!("../../../compat/state/result/result.json");
        let old: Outcome = serde_json::from_slice(json).unwrap();
        assert_eq!((old.drops, old.flows.len(), old.ports[0].throughput_bps), (345, 4, 813_866));
        assert_eq!(tables::run_row(&old)[3..5], ["345", "-"]);

        let new = Outcome { warmup_drops: Some(0), ..old };
        assert_eq!(tables::run_row(&new)[3..5], ["345", "0"]);
    }
}
