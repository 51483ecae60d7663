//! Runs the v1model STF tests of a folder, such as p4c's `testdata/p4_16_samples`.
//!
//! `conformance FOLDER CACHE` needs `p4c-bm2-ss`, and keeps the compiler's output in CACHE.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use quench_dataplane::Program;
use quench_dataplane::stf::Runner;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Verdict {
    Passed,
    Refused,
    Wrong,
    /// p4c cannot compile the program, so bmv2 cannot run it either.
    Uncompiled,
}

/// Returns whether a source file, or a local file that it includes, uses v1model.
fn is_v1model(source: &Path, depth: u32) -> bool {
    let text = fs::read_to_string(source).unwrap_or_default();
    let mut included =
        text.lines().filter_map(|line| line.strip_prefix("#include \"")?.split('"').next());
    text.contains("v1model.p4")
        || depth < 4 && included.any(|name| is_v1model(&source.with_file_name(name), depth + 1))
}

fn run_test(script: &Path, cache: &Path) -> Result<(Verdict, String)> {
    let compiled = cache.join(script.file_name().unwrap_or_default()).with_extension("json");
    if !compiled.exists() {
        let mut p4c = Command::new("p4c-bm2-ss");
        let done = p4c.arg("-o").arg(&compiled).arg(script.with_extension("p4")).output();
        let done = done.context("cannot run p4c-bm2-ss; install p4lang's p4c package")?;
        if !done.status.success() {
            let _ = fs::remove_file(compiled);
            let diagnostics = String::from_utf8_lossy(&done.stderr);
            let first = diagnostics.lines().find(|line| line.contains("error"));
            return Ok((Verdict::Uncompiled, first.unwrap_or_default().into()));
        }
    }
    let text = fs::read(compiled)?;
    let programs = match Program::compile(&text) {
        Ok(program) => [program, Program::compile(&text)?.interpreted()],
        Err(error) if error.root_cause().to_string().contains("does not support") => {
            return Ok((Verdict::Refused, format!("{error:#}")));
        }
        Err(error) => return Ok((Verdict::Wrong, format!("{error:#}"))),
    };
    let script = fs::read_to_string(script)?;
    let passes = |mut runner: Runner| runner.run(&script).and_then(|()| runner.check());
    Ok(match programs.into_iter().map(Runner::new).try_for_each(passes) {
        Ok(()) => (Verdict::Passed, String::new()),
        Err(error) => (Verdict::Wrong, format!("{error:#}")),
    })
}

fn main() -> Result<()> {
    let [folder, cache] = &Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from))[..]
    else {
        bail!("name the folder of the tests, and one for p4c's output");
    };
    fs::create_dir_all(cache)?;
    let listed =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let mut scripts: Vec<_> = listed.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    scripts.retain(|path| {
        path.extension().is_some_and(|it| it == "stf") && is_v1model(&path.with_extension("p4"), 0)
    });
    scripts.sort();
    let mut verdicts = Vec::new();
    for script in &scripts {
        let (verdict, cause) = run_test(script, cache)?;
        if verdict != Verdict::Passed {
            println!("{verdict:?}: {}: {cause}", script.file_name().unwrap_or_default().display());
        }
        verdicts.push(verdict);
    }
    let [passed, refused, wrong, uncompiled] =
        [Verdict::Passed, Verdict::Refused, Verdict::Wrong, Verdict::Uncompiled]
            .map(|kind| verdicts.iter().filter(|verdict| **verdict == kind).count());
    println!(
        "Of {} tests, {passed} passed, {refused} were refused, {wrong} went wrong, and p4c failed on {uncompiled}.",
        scripts.len()
    );
    ensure!(
        wrong == 0 && passed != 0 && 10 * passed >= 9 * (passed + refused),
        "90% must pass, and none go wrong"
    );
    Ok(())
}
