//! An output file that is being written.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, IntoInnerError, Write};
use std::path::{Path, PathBuf};

use super::Digest;
use super::digest::Hashing;

/// An open output. It is discarded unless it is handed back to the batch or the single file that
/// created it.
pub struct Output {
    name: PathBuf,
    file: BufWriter<Hashing<IgnoreBrokenPipe>>,
    /// The temporary path. A stream has none, because it is written directly.
    temporary: Option<PathBuf>,
}

/// A complete file that still has its temporary name.
pub struct Finished {
    pub name: PathBuf,
    pub temporary: PathBuf,
    pub digest: Digest,
}

impl Output {
    pub(super) fn new(name: &Path, file: File, temporary: Option<PathBuf>) -> Self {
        let file = BufWriter::with_capacity(1 << 16, Hashing::new(IgnoreBrokenPipe(file)));
        Self { name: name.into(), file, temporary }
    }

    pub(super) fn name(&self) -> &Path {
        &self.name
    }

    /// Flushes the file to disk. Returns `None` for a stream, which has nothing to rename.
    pub(super) fn close(self) -> io::Result<Option<Finished>> {
        let hashing = self.file.into_inner().map_err(IntoInnerError::into_error)?;
        let (IgnoreBrokenPipe(file), digest) = hashing.finish();
        let Some(temporary) = self.temporary else { return Ok(None) };
        // NFS may report a full disk only here. The data must also reach the disk before the rename
        // does, in case of a power cut.
        file.sync_all()?;
        Ok(Some(Finished { name: self.name, temporary, digest }))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// A file for which it is not an error if the reader has exited, as `head` does.
struct IgnoreBrokenPipe(File);

impl Write for IgnoreBrokenPipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.write(bytes) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(bytes.len()),
            written => written,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
