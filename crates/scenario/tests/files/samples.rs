//! A file of each kind that uses all its keys.

use quench_scenario::Scenario;
use quench_yaml::{Problem, Source};

pub const POLICY: &str = include_str!("../samples/policy.yaml");
pub const FABRIC: &str = include_str!("../samples/fabric.yaml");
pub const SCENARIO: &str = include_str!("../samples/scenario.yaml");
const LEAF_SPINE: &str = include_str!("../samples/leaf-spine.yaml");
pub const ALL: [(&str, &str); 4] =
    [("policy", POLICY), ("fabric", FABRIC), ("scenario", SCENARIO), ("scenario", LEAF_SPINE)];

/// The problems of a file of this kind. A policy is read against the sample fabric.
pub fn problems(kind: &str, text: &str) -> Vec<Problem> {
    let source = Source::new(kind, text);
    let problems = match kind {
        "policy" => quench_targets::read_policy(
            &source,
            &quench_targets::read_fabric(&Source::new("f", FABRIC)).unwrap(),
        )
        .err(),
        "fabric" => quench_targets::read_fabric(&source).err(),
        _ => Scenario::parse(&source, &load).err(),
    };
    problems.map_or(Vec::new(), |problems| problems.to_vec())
}

/// The files that the sample scenario names.
pub fn load(name: &str) -> Result<Source, Problem> {
    match name {
        "sizes.txt" => Ok(Source::new(name, include_str!("../samples/sizes.txt"))),
        "trace.txt" => Ok(Source::new(name, include_str!("../samples/trace.txt"))),
        _ => Source::read(&std::path::Path::new("/nonexistent").join(name)),
    }
}
