//! The record is a hidden file that says which command wrote each file beside it, and with what
//! contents.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Digest;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Record {
    version: u32,
    /// The keys are paths relative to the record's folder.
    files: BTreeMap<String, Entry>,
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub command: String,
    pub sha256: Digest,
}

impl Default for Record {
    fn default() -> Self {
        Self { version: VERSION, files: BTreeMap::new() }
    }
}

impl Record {
    /// The file name of a folder's record.
    pub const NAME: &str = ".quench-written";

    /// Returns the file name of a single file's record.
    pub fn name_beside(file: &OsStr) -> PathBuf {
        OsString::from_iter([".".as_ref(), file, Self::NAME.as_ref()]).into()
    }

    /// Reads a record. One that is missing, damaged or in another format lists nothing, so it lets
    /// no file be replaced.
    pub fn read(path: &Path) -> Self {
        let file = path.is_file().then(|| File::open(path).ok()).flatten();
        let record = file.and_then(|file| serde_json::from_reader(BufReader::new(file)).ok());
        record.filter(|record: &Self| record.version == VERSION).unwrap_or_default()
    }

    pub fn get(&self, name: &Path) -> Option<&Entry> {
        self.files.get(&*name.to_string_lossy())
    }

    pub fn insert(&mut self, name: &Path, command: &str, sha256: Digest) {
        self.files.insert(name.to_string_lossy().into(), Entry { command: command.into(), sha256 });
    }

    pub fn remove(&mut self, name: &Path) {
        self.files.remove(&*name.to_string_lossy());
    }

    pub fn entries(&self) -> impl Iterator<Item = (&Path, &Entry)> {
        self.files.iter().map(|(name, entry)| (Path::new(name), entry))
    }

    /// Adds the entries of `newer`, which replace any with the same names.
    pub fn update(&mut self, newer: Self) {
        self.files.extend(newer.files);
    }
}
