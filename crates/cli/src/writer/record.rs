//! The hidden file that says which command wrote each file beside it, and with what contents.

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
    /// By their paths from the record's folder.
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
    /// That of a folder.
    pub const NAME: &str = ".quench-written";

    /// That of a single file.
    pub fn name_beside(file: &OsStr) -> PathBuf {
        OsString::from_iter([".".as_ref(), file, Self::NAME.as_ref()]).into()
    }

    /// One that is missing, damaged or of another format lists nothing, so no file is lost by it.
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

    /// Takes the entries of `newer` in place of its own.
    pub fn update(&mut self, newer: Self) {
        self.files.extend(newer.files);
    }
}
