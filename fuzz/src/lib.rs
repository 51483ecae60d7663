//! What must hold for any input, beyond the absence of a panic.

pub mod entities;
pub mod switch;

use std::fmt::{Debug, Display};
use std::str::FromStr;

use quench_fabric::Fabric;
use quench_policy::Plan;
use quench_targets::entries::PipelineEntries;
use quench_units::ParseError;
use quench_yaml::{Problems, Source};
use serde::Serialize;

pub const POLICY: &str = include_str!("../../crates/scenario/tests/samples/policy.yaml");
pub const FABRIC: &str = include_str!("../../crates/scenario/tests/samples/fabric.yaml");

/// A value prints as text that parses back to it, and an error quotes the text and has a fix.
pub fn check_value<T: FromStr<Err = ParseError> + Display + Debug + PartialEq>(text: &str) {
    match text.parse::<T>() {
        Ok(value) => assert_eq!(value.to_string().parse(), Ok(value)),
        Err(error) => assert!(error.cause.contains(text) && !error.fix.is_empty(), "{error}"),
    }
}

/// A file is refused with places and fixes, or means the same once written out as YAML or JSON.
pub fn check_file<T: Serialize>(
    bytes: &[u8],
    parse: impl Fn(&Source) -> Result<T, Problems>,
) -> Option<T> {
    let source = Source::decode("input", bytes).ok()?;
    let value = parse(&source).map_err(|problems| check_problems(&problems, &source)).ok()?;
    let json = serde_json::to_string(&value).unwrap();
    for text in [&serde_saphyr::to_string(&value).unwrap(), &json] {
        let again = parse(&Source::new("output", text)).unwrap_or_else(|e| panic!("{e}\n{text}"));
        assert_eq!(serde_json::to_string(&again).unwrap(), json);
    }
    Some(value)
}

fn check_problems(problems: &Problems, source: &Source) {
    let lines = source.text().split(['\n', '\r']).count() as u32;
    for problem in problems.iter().filter(|problem| &*problem.location.file == source.name()) {
        assert!((1..=lines + 1).contains(&problem.location.line), "{problem}");
        assert!(problem.location.column >= 1 && !problem.fix.is_empty(), "{problem}");
    }
    assert!(!problems.to_string().contains(|letter: char| letter.is_control() && letter != '\n'));
}

/// Every plan translates to table entries, no two of which have the same key.
pub fn check_plan(plan: &Plan, fabric: &Fabric) {
    for (at, forwarding) in fabric.forwarding().iter().enumerate() {
        let (switch, own) = (&fabric.switches[at], &plan.switches[at]);
        let entries = PipelineEntries::new(switch, own, forwarding, fabric.packet_size).entries;
        let mut keys: Vec<_> = entries.iter().map(|entry| (entry.table, &entry.key)).collect();
        keys.sort();
        assert!(keys.windows(2).all(|pair| pair[0] != pair[1]), "{keys:?}");
    }
}
