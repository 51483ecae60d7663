//! What an import had to assume, and what it left out.

use std::collections::BTreeMap;

use quench_yaml::{names, printable};

/// Each remark is made once, with the switches that it holds for.
#[derive(Default)]
pub struct Remarks {
    switches: BTreeMap<(&'static str, String), Vec<String>>,
    /// What is wrong in the files, and does not stop the import.
    pub warnings: Vec<String>,
}

impl Remarks {
    fn add(&mut self, kind: &'static str, switch: Option<&str>, text: String) {
        let all = self.switches.entry((kind, text)).or_default();
        all.extend(
            switch.filter(|name| all.last().is_none_or(|last| last != name)).map(Into::into),
        );
    }

    pub fn assume(&mut self, switch: &str, text: impl Into<String>) {
        self.add("assumed", Some(switch), text.into());
    }

    pub fn assume_everywhere(&mut self, text: impl Into<String>) {
        self.add("assumed", None, text.into());
    }

    pub fn leave_out(&mut self, switch: &str, text: impl Into<String>) {
        self.add("left out", Some(switch), text.into());
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |((kind, text), switches): (&(&str, String), &Vec<String>)| {
            let on = if switches.is_empty() {
                String::new()
            } else {
                format!(" on {}", names::list(switches))
            };
            printable(&format!("{kind}{on}: {text}"), 2000)
        };
        self.switches.iter().map(line).collect()
    }
}
