//! Finds out what an output's path leads to: a regular file, a stream or standard output.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess};

/// Identifies a file, whichever of its names or links is used.
#[derive(PartialEq, Eq, Hash)]
pub struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub fn of(file: &Metadata) -> Self {
        Self { device: file.dev(), inode: file.ino() }
    }
}

/// A folder and a name in it. The pair identifies a file even before it exists.
pub type Slot = (FileId, OsString);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A regular file, or a path with nothing there yet. It is replaced by a rename.
    File,
    /// A device, a FIFO, or a descriptor such as /dev/fd/3. It is written to directly.
    Stream,
    StandardOutput,
}

pub struct Target {
    pub kind: Kind,
    /// The path after all symbolic links are followed.
    pub path: PathBuf,
    pub existing: Option<Metadata>,
}

impl Target {
    pub fn of(path: &Path) -> io::Result<Self> {
        // The kernel follows the links first, so it refuses loops and applies `protected_symlinks`.
        let existing = match fs::metadata(path) {
            Ok(file) if file.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(file) if file.file_type().is_block_device() => {
                return Err(io::Error::other("it is a block device"));
            }
            Ok(file) => Some(file),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let mut path = Path::new(".").join(path);
        let kind = loop {
            // A link in /proc stands for an open file, which must be written to and not renamed
            // over.
            let folder = folder_of(&path).canonicalize()?;
            if folder.starts_with("/proc") {
                let is_own = folder == Path::new("/proc/self/fd").canonicalize()?;
                break if is_own && path.ends_with("1") {
                    Kind::StandardOutput
                } else {
                    Kind::Stream
                };
            }
            if !path.is_symlink() {
                let is_regular = existing.as_ref().is_none_or(Metadata::is_file);
                break if is_regular { Kind::File } else { Kind::Stream };
            }
            path = folder_of(&path).join(path.read_link()?);
        };
        Ok(Self { kind, path, existing })
    }

    /// Returns the slot to reserve. A character device has none, because /dev/null takes any number
    /// of outputs.
    pub fn slot(&self) -> io::Result<Option<Slot>> {
        let folder = FileId::of(&folder_of(&self.path).metadata()?);
        let is_device = self.existing.as_ref().is_some_and(|it| it.file_type().is_char_device());
        Ok(self.path.file_name().filter(|_| !is_device).map(|name| (folder, name.into())))
    }

    pub fn check_access(&self) -> io::Result<()> {
        Ok(match self.kind {
            Kind::File => eaccess(folder_of(&self.path), AccessFlags::W_OK),
            Kind::Stream => eaccess(&self.path, AccessFlags::W_OK),
            Kind::StandardOutput => Ok(()),
        }?)
    }

    /// Opens a stream, and returns `None` for a [`Kind::File`]. Opening a FIFO blocks until it has
    /// a reader.
    pub fn open_stream(&self) -> io::Result<Option<File>> {
        Ok(match self.kind {
            Kind::File => None,
            Kind::Stream => Some(File::options().append(true).open(&self.path)?),
            Kind::StandardOutput => Some(io::stdout().as_fd().try_clone_to_owned()?.into()),
        })
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
