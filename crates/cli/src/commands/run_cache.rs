//! Keeps the result of each finished simulation in a file, so that a command that was stopped makes
//! only the missing runs when it is given again.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::writer::{Batch, Digest, Writer};

/// The name of the cache's folder, within a command's output folder.
pub const FOLDER: &str = "runs";
/// What a command that has a cache says when it is interrupted.
pub const WHEN_INTERRUPTED: &str = "the runs that had ended are kept; the same command goes on";

pub struct RunCache {
    folder: PathBuf,
    /// The hash of this program, which contains the simulator and the P4.
    build: Digest,
}

/// A hash of everything but the seed that decides a result, so that a stale result is never reused.
pub struct Key(Digest);

impl Key {
    pub fn file_name(&self, seed: u64) -> String {
        format!("{:.24}-{seed}.json", self.0.0)
    }
}

impl RunCache {
    /// Names the cache of the output folder `out`, and writes nothing yet.
    pub fn new(out: &Path) -> Result<Self> {
        // This path opens the program even if its file was replaced.
        let build =
            Digest::of_file("/proc/self/exe".as_ref()).context("cannot read the program")?;
        Ok(Self { folder: out.join(FOLDER), build })
    }

    pub fn key(&self, inputs: impl Serialize) -> Result<Key> {
        Ok(Key(Digest::of(serde_json::to_vec(&(&self.build, inputs))?)))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn read<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let file = self.path(name);
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(&file)?)?);
        read().with_context(|| format!("cannot read {}", file.display()))
    }

    /// Fails if any of these results could not be kept. Hold the batch while the runs are made,
    /// because dropping it removes a new folder that is still empty.
    pub fn reserve<'a>(
        &self,
        writer: &'a Writer,
        names: impl IntoIterator<Item = impl AsRef<Path>>,
    ) -> Result<Batch<'a>> {
        let mut batch = writer.cache(&self.folder)?;
        batch.reserve(names.into_iter().map(|name| (name, None)))?;
        Ok(batch)
    }

    /// Writes one result at once. Its file appears whole, or not at all.
    pub fn keep(&self, writer: &Writer, name: &str, result: &impl Serialize) -> Result<()> {
        let mut batch = writer.cache(&self.folder)?;
        batch.write([(name, serde_json::to_vec(result)?)])?;
        batch.commit()
    }
}
