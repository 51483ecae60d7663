//! Whatever a configuration holds, its import is refused or exports as no change.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quench_import::sonic::{self, File, Options};
use quench_targets::sonic::{ConfigDb, Wanted, patch, translate};
use quench_yaml::Source;
use serde_json::Value;

const LEAF: &str = include_str!("../../../examples/sonic/leaf1.json");
const VALUES: [&str; 16] = [
    "0",
    "1",
    "3",
    "4",
    "7",
    "9",
    "-8",
    "100",
    "2500000",
    "99999999999999999999",
    "",
    "NULL",
    "3,4",
    "ROCE",
    "0m",
    "\"\n#",
];

/// Picks one of an object's members.
fn pick(object: &mut Value, at: usize) -> Option<(&mut serde_json::Map<String, Value>, String)> {
    let members = object.as_object_mut()?;
    let name = members.keys().nth(at % members.len().max(1))?.clone();
    Some((members, name))
}

/// Removes a table, an entry or a field, or gives a field another value.
fn damage(config: &mut Value, (path, depth, value): ([usize; 3], usize, usize)) -> Option<()> {
    let mut parent = config;
    for at in &path[..depth.min(2)] {
        let (members, name) = pick(parent, *at)?;
        parent = &mut members[&name];
    }
    let (members, name) = pick(parent, path[2])?;
    if depth > 2 { members.insert(name, VALUES[value].into()) } else { members.remove(&name) }
        .map(drop)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_configuration_is_refused_or_comes_back_unchanged(
        edits in prop::collection::vec((any::<[usize; 3]>(), 0..7usize, 0..VALUES.len()), 0..6),
    ) {
        let mut config: Value = serde_json::from_str(LEAF).unwrap();
        edits.into_iter().for_each(|edit| _ = damage(&mut config, edit));
        let source = Source::new("leaf1.json", &config.to_string());
        let file = File::parse(&source, "leaf1.json".into()).unwrap();
        let Ok(imported) = sonic::import(vec![file], Options::default()) else { return Ok(()) };
        let [fabric, policy] = [0, 1].map(|at| Source::new("imported", &imported.files[at].1));
        let read = quench_targets::read_fabric(&fabric)
            .and_then(|fabric| Ok((quench_targets::read_policy(&policy, &fabric)?, fabric)));
        let Ok(((policy, plan), fabric)) = read else {
            prop_assert!(imported.warnings.iter().any(|it| it.contains("must be edited")));
            return Ok(());
        };
        let found = ConfigDb::parse(&source, &[]).unwrap().tables;
        let wanted = Wanted::new(&policy, &fabric, &plan, 0);
        prop_assert_eq!(patch(&found, &translate(wanted, &found).unwrap().tables), []);
    }
}
