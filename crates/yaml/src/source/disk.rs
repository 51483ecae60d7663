//! Files that stay on disk while they are used.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

/// A reader that has its own offset, so that any number of readers can share one open file.
pub struct ReadAt<'a> {
    pub file: &'a File,
    pub offset: u64,
}

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// A file that is too large to hold in memory.
#[derive(Debug)]
pub struct LargeFile {
    pub file: File,
    /// The file's metadata at the time that it was opened.
    pub metadata: Metadata,
}

impl LargeFile {
    /// Reads the file. The reader fails at the end if the file has been modified, so that no two
    /// readers see different bytes.
    pub fn reader(&self) -> impl Read {
        ReadAt { file: &self.file, offset: 0 }.chain(Unchanged(self))
    }
}

/// A reader that gives no bytes, and fails if the file has changed.
struct Unchanged<'a>(&'a LargeFile);

impl Read for Unchanged<'_> {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        let (then, now) = (&self.0.metadata, self.0.file.metadata()?);
        if (then.len(), then.modified()?) == (now.len(), now.modified()?) {
            return Ok(0);
        }
        Err(io::Error::other("the input changed while Quench was reading it"))
    }
}
