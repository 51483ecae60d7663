//! Stores the values that a NIC had before the agent owned them, so that they outlast a killed agent.
//!
//! The file is a line that names its format, and then JSON.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::StateFile;
use crate::nic::{read_number, write_number};

#[derive(Default, Clone, Serialize, Deserialize)]
struct Contents {
    /// A NIC forgets its values at a reboot, so those of an earlier boot are not restored.
    boot: String,
    values: BTreeMap<PathBuf, u64>,
}

pub struct NicLedger {
    file: StateFile,
    contents: Contents,
}

impl NicLedger {
    /// The file belongs to the interface, whatever the host is called.
    pub fn open(folder: &Path, interface: &str) -> Result<Self> {
        let file = StateFile {
            path: super::path(folder, "", interface, "nic"),
            format: "quench nic ledger 1",
        };
        let read = || {
            anyhow::Ok(file.read()?.as_deref().map(serde_json::from_slice::<Contents>).transpose()?)
        };
        let stored =
            read().with_context(|| format!("cannot read {}; remove it", file.path.display()))?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim().into();
        let contents = stored
            .filter(|it| it.boot == boot)
            .unwrap_or(Contents { boot, values: BTreeMap::new() });
        Ok(Self { file, contents })
    }

    fn save(&mut self, contents: Contents) -> Result<()> {
        let saved = match contents.values.is_empty() {
            true => fs::remove_file(&self.file.path),
            false => self.file.write(&serde_json::to_vec(&contents)?),
        };
        let saved = saved.or_else(|error| {
            if contents.values.is_empty() && !self.file.path.exists() { Ok(()) } else { Err(error) }
        });
        saved
            .with_context(|| format!("cannot write {} (see --state)", self.file.path.display()))?;
        self.contents = contents;
        Ok(())
    }

    /// Records the `present` value of each file that has none yet.
    pub fn record(&mut self, present: &BTreeMap<PathBuf, u64>) -> Result<()> {
        if present.keys().all(|path| self.contents.values.contains_key(path)) {
            return Ok(());
        }
        let values = present.clone().into_iter().chain(self.contents.values.clone()).collect();
        self.save(Contents { values, ..self.contents.clone() })
    }

    /// Writes the old values back, in the order of their paths. A file that is gone needs none.
    pub fn restore_all_but(&mut self, is_kept: impl Fn(&Path) -> bool) -> Result<()> {
        let (mut left, mut outcome) = (self.contents.clone(), Ok(()));
        for (path, &value) in self.contents.values.iter().filter(|(path, _)| !is_kept(path)) {
            let is_done = !path.exists() || read_number(path).is_ok_and(|it| it == value);
            match if is_done { Ok(()) } else { write_number(path, value) } {
                Ok(()) => _ = left.values.remove(path),
                Err(error) => outcome = outcome.and(Err(error.context("cannot restore the NIC"))),
            }
        }
        if left.values.len() == self.contents.values.len() {
            outcome
        } else {
            outcome.and(self.save(left))
        }
    }
}
