//! Finds the files and interfaces that a command names. Where there is no folder `examples`, a path
//! in it means the program's own copy.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};

use quench_fabric::Fabric;
use quench_linux::Netlink;
use quench_scenario::Scenario;
use quench_yaml::{Edit, Problem, Problems, Source};

use crate::{BadInput, assets, output};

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
            output::remark(edits.iter().map(|edit| format!("this is with --set {edit}")));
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

/// The program's own copy, whatever the folder holds.
pub fn example(name: &str) -> Result<Scenario, Problems> {
    Scenario::read_through(&Path::new("examples").join(name), &[], built_in)
}

/// Refuses the name of an interface that does not exist.
pub fn check_interface(name: &str) -> anyhow::Result<()> {
    Ok(Netlink::open()?.link(name).map(drop).map_err(|error| BadInput(error.to_string()))?)
}
