//! Reads the files that a command names. If there is no folder `examples`, a path in that folder
//! refers to the copy that is embedded in the program.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};

use quench_fabric::Fabric;
use quench_scenario::Scenario;
use quench_yaml::{Edit, Problem, Problems, Source};

use crate::{assets, output};

fn built_in(path: &Path) -> Result<Source, Problem> {
    let inside = path.strip_prefix(".").unwrap_or(path);
    match assets::under("examples").find(|(own, _)| own == inside) {
        Some((_, bytes)) => Source::decode(&path.display().to_string(), bytes),
        None => Source::open(path),
    }
}

fn open(path: &Path) -> Result<Source, Problem> {
    if path.exists() || Path::new("examples").exists() {
        Source::open(path)
    } else {
        built_in(path)
    }
}

pub fn source(path: &Path) -> Result<Source, Problems> {
    Ok(open(path)?.in_memory()?)
}

pub fn fabric(path: &Path) -> Result<Fabric, Problems> {
    quench_targets::read_fabric(&source(path)?)
}

/// The files that a command has read, which its output must not replace. Each is read from the disk
/// only once, however many scenarios are made of it.
#[derive(Default)]
pub struct Inputs(RefCell<HashMap<PathBuf, Source>>);

impl Inputs {
    pub fn scenario(&self, path: &Path, edits: &[Edit]) -> Result<Scenario, Problems> {
        Scenario::read_through(path, edits, |path| self.read(path)).inspect_err(|_| {
            output::note(edits.iter().map(|edit| format!("this is with --set {edit}")));
        })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.borrow().keys().cloned().collect()
    }

    fn read(&self, path: &Path) -> Result<Source, Problem> {
        Ok(match self.0.borrow_mut().entry(path.into()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(open(path)?).clone(),
        })
    }
}

/// Reads an example that is embedded in the program, even if a folder `examples` exists.
pub fn example(name: &str) -> Result<Scenario, Problems> {
    Scenario::read_through(&Path::new("examples").join(name), &[], built_in)
}
