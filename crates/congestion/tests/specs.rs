//! Holds every algorithm's declaration to its line in the list.

use std::collections::BTreeSet;

use quench_congestion::reaction::{Algorithm, Constants};
use quench_congestion::sender::Sender;
use quench_congestion::spec::Spec;

fn assert_well_formed<'a, T: 'a>(specs: impl Iterator<Item = &'a Spec<T>>) {
    let mut names = BTreeSet::new();
    for spec in specs {
        assert!(names.insert(spec.name), "two algorithms are called {}", spec.name);
        for parameter in &spec.parameters {
            assert!(parameter.range.contains(parameter.default), "{parameter:?}");
            assert!(parameter.description.ends_with('.'), "{parameter:?}");
        }
    }
}

#[test]
fn names_are_distinct_and_defaults_are_in_range() {
    assert_well_formed(Sender::specs());
    assert_well_formed(Algorithm::specs());
}

#[test]
fn a_senders_fields_are_its_parameters() {
    for sender in Sender::all() {
        let declared = sender.spec().parameters.iter().map(|it| (it.key, it.default));
        assert_eq!(sender.values(), Vec::from_iter(declared));
    }
}

#[test]
fn each_parameter_of_a_reaction_is_one_of_the_constants() {
    for parameter in Algorithm::specs().flat_map(|spec| &spec.parameters) {
        let highest = parameter.range.ends()[1];
        let constants = Constants::standard().with(|key| (key == parameter.key).then_some(highest));
        let at = Constants::KEYS.iter().position(|key| *key == parameter.key);
        assert_eq!(at.map(|at| constants.values()[at]), Some(highest), "{parameter:?}");
    }
}

#[test]
fn the_declared_defaults_of_qcn_are_those_derived_for_the_standards_link() {
    let declared = |key: &str| Some(Algorithm::Qcn.spec().parameter(key)?.default);
    assert_eq!(Constants::standard().with(declared), Constants::standard());
}
