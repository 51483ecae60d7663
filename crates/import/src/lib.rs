//! Turns other tools' experiments, and switches' configurations, into Quench's files. This crate writes nothing to disk.

pub mod hpcc;
pub mod htsim;
mod row;
pub mod sonic;

use quench_scenario::Scenario;
use quench_yaml::{Problem, Problems, Source, SourceLocation};

const PREFIX: &str = "the imported ";

/// An experiment in Quench's files.
pub struct Imported {
    /// The name and the text of each file. An experiment's first is its scenario.
    pub files: Vec<(String, String)>,
    /// One sentence on what the experiment has.
    pub summary: String,
    /// What the experiment asks for and Quench does not model, or does in another way.
    pub warnings: Vec<String>,
    /// What was left out without changing the result.
    pub notes: Vec<String>,
}

fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Says how many hosts, switches and flows an experiment has.
fn summary(hosts: usize, switches: usize, flows: usize) -> String {
    let counts = [
        counted(hosts, "host", "hosts"),
        counted(switches, "switch", "switches"),
        counted(flows, "flow", "flows"),
    ];
    format!("Imported {}, {} and {}.", counts[0], counts[1], counts[2])
}

impl Imported {
    /// Reads the files back, so that no import writes a scenario that cannot run.
    ///
    /// A comment at the end of a line names the key that the line came from, and `origin` finds that.
    fn checked(self, origin: impl Fn(&str) -> SourceLocation) -> Result<Self, Problems> {
        let source = |name: &str| {
            let text = self.files.iter().find(|(own, _)| own == name).map_or("", |(_, text)| text);
            Source::new(&format!("{PREFIX}{name}"), text)
        };
        let at_origin = |problem: &Problem| {
            let SourceLocation { file, line, .. } = &problem.location;
            let file = source(file.trim_start_matches(PREFIX));
            let line = file.text().lines().nth((*line as usize).saturating_sub(1));
            match line.and_then(|line| line.split_once("  # ")) {
                Some((_, key)) => {
                    origin(key).problem(format!("{key}: {}", problem.cause), &problem.fix)
                }
                None => problem.clone(),
            }
        };
        if let Err(problems) = Scenario::parse(&source(&self.files[0].0), &|name| Ok(source(name)))
        {
            Problems::of(problems.iter().map(at_origin))?;
        }
        Ok(self)
    }
}
