//! Recognizes a run's folder from release 0.1, which kept no record of the files that it wrote.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use maud::html;
use quench_scenario::Scenario;

use crate::folder::{RESULT, read_outcome};

const SVG_PREFIX: &str = "<svg width=\"900\" ";
/// The files of such a folder, except the scenario's, and the text with which each starts.
const FILE_PREFIXES: [(&str, &str); 11] = [
    ("result.json", "{\n  \"switch\": "),
    ("ports.csv", "time_s,port,utilization,queue_mean_packets,"),
    ("flows.csv", "time_s,flow,from,to,goodput_bps\n"),
    ("fairness.csv", "time_s,jain\n"),
    ("completions.csv", "from,to,bytes,start_s,completion_s,slowdown\n"),
    ("report.html", "<!DOCTYPE html><html lang=\"en\"><head><meta charset=\"utf-8\">"),
    ("queue.svg", SVG_PREFIX),
    ("throughput.svg", SVG_PREFIX),
    ("goodput.svg", SVG_PREFIX),
    ("fairness.svg", SVG_PREFIX),
    ("slowdown.svg", SVG_PREFIX),
];

/// Lists the files that release 0.1 wrote to `folder`, and none if it holds no such run. That
/// release wrote among the user's own files, so a file is identified by its contents as well as by
/// its name.
pub fn unrecorded_files(folder: &Path) -> Vec<String> {
    let starts_with = |name: &str, prefix: &str| {
        let mut start = vec![0; prefix.len()];
        let path = folder.join(name);
        path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == prefix.as_bytes()
    };
    let known = FILE_PREFIXES.iter().filter(|(name, prefix)| starts_with(name, prefix));
    let mut names = Vec::from_iter(known.map(|(name, _)| name.to_string()));
    let has = |name: &str| names.iter().any(|known| known == name);
    let outcome = has(RESULT).then(|| read_outcome(&folder.join(RESULT)));
    let Some(Ok(outcome)) = outcome else { return Vec::new() };
    // Only later releases count warm-up drops. If one of their folders has no record, it is a
    // user's copy.
    if !starts_with("program.sha256", &outcome.program_sha256) || outcome.warmup_drops.is_some() {
        return Vec::new();
    }
    let read = |name: &str| fs::read_to_string(folder.join(name)).unwrap_or_default();
    // The report quotes each YAML file, which shows whether it has been edited since.
    let report = has("report.html").then(|| read("report.html"));
    let is_unedited = |name: &str| {
        let quote = || html! { pre { "# " (name) "\n" (read(name)) } }.into_string();
        starts_with(name, "version: 1\n") && report.as_ref().is_none_or(|it| it.contains(&quote()))
    };
    if is_unedited(Scenario::FILE) {
        let scenario = read(Scenario::FILE);
        let copies = scenario.split_whitespace().filter(|word| match *word {
            "scenario.fabric.yaml" => is_unedited(word),
            _ => word.starts_with("scenario.workload") && !word.contains('/'),
        });
        names.extend(copies.chain([Scenario::FILE]).map(String::from));
    }
    names.push("program.sha256".into());
    names
}
