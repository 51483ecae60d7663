//! Checks that the crate's imports go in one direction only.

use std::fs;
use std::path::{Path, PathBuf};

/// The crate's top-level modules. Each may use only those after it.
const LAYERS: [&str; 12] = [
    "api",
    "leadership",
    "rollout",
    "rerouting",
    "switches",
    "state",
    "drivers",
    "desired",
    "store",
    "counters",
    "samples",
    "lease",
];

fn source_files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| source_files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

/// Gives the paths in `source` that a file of `layer` must not use. A `crate::` path has to name
/// its layer directly, since a group or an item of the crate's root could hide a higher one.
fn violations(layer: &str, source: &str) -> Vec<String> {
    let rank = LAYERS.iter().position(|known| *known == layer);
    let (higher, allowed) =
        LAYERS.split_at(rank.unwrap_or_else(|| panic!("add {layer} to LAYERS")));
    let mut found = Vec::new();
    for code in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
        for root in ["crate::", "super::"] {
            for path in code.split(root).skip(1) {
                let module = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                if higher.contains(&module) || (root == "crate::" && !allowed.contains(&module)) {
                    found.push(format!("{root}{path}"));
                }
            }
        }
    }
    found
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in source_files(&root) {
        let top = file.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap();
        let layer = top.trim_end_matches(".rs");
        if file.extension().is_some_and(|it| it == "rs") && !["lib", "layers"].contains(&layer) {
            let found = violations(layer, &fs::read_to_string(&file).unwrap());
            assert!(
                found.is_empty(),
                "{} uses {found:?}, against the order of LAYERS",
                file.display()
            );
        }
    }
}

#[test]
fn an_upward_import_is_found_in_each_spelling() {
    for upward in ["use crate::state::X;", "use crate::{api, lease};", "super::super::api::f()"] {
        assert_eq!(violations("store", upward).len(), 1, "{upward}");
    }
    assert_eq!(violations("store", "use crate::lease::X; use super::Pair;"), [""; 0]);
}
