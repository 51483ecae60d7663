//! The runs of a sweep, in order: the seed changes fastest, and then the last key.

use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use quench_policy::{Edit, Scenario, pipeline};
use sha2::{Digest, Sha256};

use crate::{BadInput, input};

const MAX_RUNS: usize = 100_000;

pub struct Grid<'a> {
    scenario: &'a Path,
    /// For each combination, a value of each key.
    pub points: Vec<Vec<Edit>>,
    pub seeds: usize,
}

pub struct Run {
    edits: Vec<Edit>,
    seed: u64,
    /// Its name follows from all that decides the result, so no stale one is ever taken for it.
    pub file: PathBuf,
}

impl<'a> Grid<'a> {
    pub fn new(scenario: &'a Path, keys: &[Edit], seeds: usize) -> Result<Self> {
        let mut points = vec![Vec::new()];
        for (at, edit) in keys.iter().enumerate() {
            let values: Vec<_> = edit.value.split(',').map(|value| edit.with(value)).collect();
            if keys[..at].iter().any(|earlier| earlier.key() == edit.key()) {
                bail!(BadInput(format!(
                    "--set {edit}: the key is set twice; list its values once"
                )));
            }
            if points.len() * values.len() * seeds > MAX_RUNS {
                bail!(BadInput(format!("--set: this makes over {MAX_RUNS} runs; split the sweep")));
            }
            let longer = |point: &Vec<Edit>| {
                Vec::from_iter(
                    values.iter().map(|value| [&point[..], std::slice::from_ref(value)].concat()),
                )
            };
            points = points.iter().flat_map(longer).collect();
        }
        Ok(Self { scenario, points, seeds })
    }

    pub fn len(&self) -> usize {
        self.points.len() * self.seeds
    }

    pub fn runs(&self, numbers: Range<usize>, folder: &Path) -> Result<Vec<Run>> {
        let mut runs = Vec::new();
        for alike in Vec::from_iter(numbers).chunk_by(|a, b| a / self.seeds == b / self.seeds) {
            let edits = &self.points[alike[0] / self.seeds];
            let hash = hash(&input::scenario(self.scenario, edits)?)?;
            runs.extend(alike.iter().map(|number| {
                let seed = (number % self.seeds + 1) as u64;
                Run { edits: edits.clone(), seed, file: folder.join(file_name(&hash, seed)) }
            }));
        }
        Ok(runs)
    }
}

fn hash(scenario: &Scenario) -> Result<String> {
    let hash = Sha256::new()
        .chain_update(env!("CARGO_PKG_VERSION"))
        .chain_update(pipeline::program_hash())
        .chain_update(serde_json::to_vec(&scenario.files())?);
    Ok(hex::encode(&hash.finalize()[..12]))
}

fn file_name(hash: &str, seed: u64) -> String {
    format!("{hash}-{seed}.json")
}

struct FiguresOnly;

impl quench_sim::Observer for FiguresOnly {
    fn wants_ports_over_time(&self) -> bool {
        false
    }
}

impl Run {
    /// Its file appears whole or not at all.
    pub fn make(&self, path: &Path) -> Result<()> {
        let scenario = input::scenario(path, &self.edits)?;
        ensure!(
            self.file.ends_with(file_name(&hash(&scenario)?, self.seed)),
            "{} or a file that it names changed during the sweep; run it again",
            path.display()
        );
        let outcome = quench_sim::run(&scenario, self.seed, &mut FiguresOnly)?;
        let write = || {
            let partial = self.file.with_extension(format!("{}.partial", std::process::id()));
            std::fs::File::create(&partial)?.write_all(&serde_json::to_vec(&outcome)?)?;
            std::fs::rename(partial, &self.file)
        };
        write().with_context(|| format!("cannot write {}", self.file.display()))
    }
}
