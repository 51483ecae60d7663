//! Detects duplicates among the names and addresses that a fabric may use only once.

use std::collections::HashMap;
use std::fmt::Display;

use quench_yaml::SourceLocation;
use quench_yaml::document::Item;

/// The location at which each value was first used.
#[derive(Default)]
pub struct UniqueValues(HashMap<String, SourceLocation>);

impl UniqueValues {
    /// Records `value`, and returns whether it is new. A duplicate is reported at `item`.
    pub fn insert(&mut self, item: Item<'_>, value: impl Display) -> bool {
        let value = value.to_string();
        match self.0.get(&value) {
            None => return self.0.insert(value, item.location()).is_none(),
            Some(first) if *first == item.location() => item.report(
                format!("{value} is used again by an alias"),
                "move it out of the anchor, or give another beside the `<<`",
            ),
            Some(first) => item.report(
                format!("{value} is already used on line {}", first.line),
                "change one of the two",
            ),
        }
        false
    }
}
