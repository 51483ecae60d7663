//! Turns other tools' experiments into Quench's files. This crate writes nothing to disk.

pub mod hpcc;
mod row;

use quench_scenario::Scenario;
use quench_yaml::{Problems, Source};

/// An experiment in Quench's files.
pub struct Imported {
    /// The name and the text of each file. The first is the scenario.
    pub files: Vec<(String, String)>,
    /// One sentence on what the experiment has.
    pub summary: String,
    /// What the experiment asks for and Quench does not model, or does in another way.
    pub warnings: Vec<String>,
    /// What was left out without changing the result.
    pub notes: Vec<String>,
}

impl Imported {
    /// Reads the files back, so that no import writes a scenario that cannot run.
    fn checked(self) -> Result<Self, Problems> {
        let source = |name: &str| {
            let text = self.files.iter().find(|(own, _)| own == name).map_or("", |(_, text)| text);
            Source::new(&format!("the imported {name}"), text)
        };
        Scenario::parse(&source(&self.files[0].0), &|name| Ok(source(name)))?;
        Ok(self)
    }
}
