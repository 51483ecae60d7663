//! Names and addresses that a fabric may use only once.

use std::collections::HashMap;
use std::fmt::Display;

use quench_yaml::SourceLocation;
use quench_yaml::document::Item;

/// Where each thing was first used.
#[derive(Default)]
pub struct Claims(HashMap<String, SourceLocation>);

impl Claims {
    /// Whether `thing` was still free. If it was not, that is reported at `item`.
    pub fn claim(&mut self, item: Item<'_>, thing: impl Display) -> bool {
        let thing = thing.to_string();
        match self.0.get(&thing) {
            None => return self.0.insert(thing, item.location()).is_none(),
            Some(first) if *first == item.location() => item.report(
                format!("{thing} is used again by an alias"),
                "move it out of the anchor, or give another beside the `<<`",
            ),
            Some(first) => item.report(
                format!("{thing} is already used on line {}", first.line),
                "change one of the two",
            ),
        }
        false
    }
}
