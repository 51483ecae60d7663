//! The SHA-256 of a file's contents.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::Path;

use anyhow::{Context, Result};
use quench_yaml::Source;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// A SHA-256 hash, in hexadecimal.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Digest(pub String);

impl Digest {
    pub fn of(contents: impl AsRef<[u8]>) -> Self {
        Self(hex::encode(Sha256::digest(contents)))
    }

    pub fn of_source(source: &Source) -> Result<Self> {
        let hash = source.sha256().with_context(|| format!("cannot hash {}", source.name()))?;
        Ok(Self(hex::encode(hash)))
    }

    /// Hashes a file as a stream, so that a large one needs no more memory.
    pub fn of_file(path: &Path) -> io::Result<Self> {
        let mut hashing = Hashing::new(io::sink());
        io::copy(&mut BufReader::with_capacity(1 << 16, File::open(path)?), &mut hashing)?;
        Ok(hashing.finish().1)
    }
}

/// A writer that hashes the bytes that it passes on to `inner`.
pub struct Hashing<W> {
    inner: W,
    hash: Sha256,
}

impl<W> Hashing<W> {
    pub fn new(inner: W) -> Self {
        Self { inner, hash: Sha256::new() }
    }

    pub fn finish(self) -> (W, Digest) {
        (self.inner, Digest(hex::encode(self.hash.finalize())))
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).inspect(|&count| self.hash.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
