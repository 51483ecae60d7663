//! What the routes had before the agent changed them, kept in a file for the agent after it.
//!
//! ```text
//! quench routes 1
//! in 7c0e1a52-6d1f-4a57-9d3b-52c1e8b0a9f4 4026531840
//! gave dctcp
//! found - 10.0.0.0/24 table 254 metric 0 tos 0
//! found bbr 10.1.0.0/16 table 254 metric 100 tos 0
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result, bail};
use quench_linux::Namespace;

use crate::state::StateFile;

const BOOT: &str = "/proc/sys/kernel/random/boot_id";
const NONE: &str = "-";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ledger {
    /// The algorithms that the agent may have put on a route.
    pub given: BTreeSet<String>,
    /// The algorithm that each changed route had, by the route's key.
    pub found: BTreeMap<String, Option<String>>,
}

impl Ledger {
    fn parse<'a>(lines: impl Iterator<Item = &'a str>) -> Result<Self> {
        let mut ledger = Self::default();
        for line in lines {
            match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["gave", name] => drop(ledger.given.insert(name.into())),
                ["found", name, key] => {
                    ledger.found.insert(key.into(), (name != NONE).then(|| name.into()));
                }
                _ => bail!("`{line}` means nothing"),
            }
        }
        Ok(ledger)
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.given.iter().try_for_each(|name| writeln!(f, "gave {name}"))?;
        let mut found = self.found.iter();
        found.try_for_each(|(key, name)| {
            writeln!(f, "found {} {key}", name.as_deref().unwrap_or(NONE))
        })
    }
}

pub struct LedgerFile {
    file: StateFile,
    /// Routes belong to one boot and one network namespace.
    place: String,
    saved: Ledger,
}

impl LedgerFile {
    /// Also gives what it holds. A file that cannot be used must not stop the agent.
    pub fn open(path: &Path) -> Result<(Self, Ledger)> {
        let boot = fs::read_to_string(BOOT).with_context(|| format!("cannot read {BOOT}"))?;
        let place = format!("in {} {}", boot.trim(), Namespace::current()?.id()?);
        // No route outlives a crash of the machine.
        let file = StateFile { path: path.into(), format: "quench routes 1", is_synced: false };
        let mut file = Self { file, place, saved: Ledger::default() };
        match file.read() {
            Ok(ledger) => file.saved = ledger,
            Err(error) => tracing::warn!(
                "{} is ignored ({error:#}); check the routes' `congctl` with `ip route`",
                path.display()
            ),
        }
        let ledger = file.saved.clone();
        Ok((file, ledger))
    }

    fn read(&self) -> Result<Ledger> {
        let text = String::from_utf8(self.file.read()?.unwrap_or_default())?;
        let mut lines = text.lines();
        if lines.next() == Some(&self.place) { Ledger::parse(lines) } else { Ok(Ledger::default()) }
    }

    /// A full disk must not keep the policy from the routes, so a failure is only logged.
    pub fn save(&mut self, ledger: &Ledger) {
        if self.saved != *ledger {
            self.saved.clone_from(ledger);
            if let Err(error) = self.file.write(format!("{}\n{ledger}", self.place).as_bytes()) {
                tracing::warn!(
                    "cannot write {} ({error}), so after SIGKILL the routes would not be restored",
                    self.file.path.display()
                );
            }
        }
    }
}
