//! Writes every file that a command makes for its user. `docs/reference/files.md` has the rules for
//! what may be replaced.
//!
//! A command opens a [`Batch`] and reserves its names before the work starts. It then writes each
//! file under a temporary name, and [`Batch::commit`] renames them all.

mod batch;
mod conflict;
mod digest;
mod file;
mod owner;
mod record;
mod target;
mod temporary;

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Result, bail};
pub use batch::Batch;
pub use digest::Digest;
pub use file::Output;
use record::Record;
use target::Slot;
use temporary::Temporaries;
pub use temporary::remove_all_and;

use crate::{BadInput, interrupt};

#[derive(Clone, Copy, clap::Args)]
pub struct Force {
    /// Replace files that this command did not write, or that were edited, but never an input
    #[arg(long)]
    force: bool,
}

pub struct Writer {
    /// The command's name, such as `lab run`. A command replaces only files that were recorded
    /// under its name.
    command: &'static str,
    force: bool,
    inputs: Vec<PathBuf>,
    /// The paths that any of this writer's batches has reserved, so that no two outputs share a
    /// file.
    reserved: Mutex<HashSet<Slot>>,
}

/// An output that the user has named as a file, and not as part of a folder.
pub struct SingleFile<'a> {
    batch: Batch<'a>,
    name: PathBuf,
}

impl Writer {
    /// Also installs the signal handler that removes unfinished files.
    pub fn new(command: &'static str, force: Force, inputs: Vec<PathBuf>) -> Result<Self> {
        interrupt::install_handler("no file is half written")?;
        Ok(Self::without_interrupt_handler(command, force, inputs))
    }

    /// Makes a writer for a command that first handles signals itself, as `lab run` does to remove
    /// its lab. That command must call [`interrupt::install_handler`] before it writes its results.
    pub fn without_interrupt_handler(
        command: &'static str,
        Force { force }: Force,
        inputs: Vec<PathBuf>,
    ) -> Self {
        Self { command, force, inputs, reserved: Mutex::default() }
    }

    /// Starts a batch in a folder, which it makes if needed. A new folder is removed again if
    /// nothing is committed to it.
    pub fn folder(&self, path: &Path) -> Result<Batch<'_>> {
        self.batch_in(path, Some(Record::NAME.into()))
    }

    /// Starts a batch of files that are named by a hash of their inputs. Such files never need
    /// replacing, so they have no record, and any number of processes can add to the folder at
    /// once.
    pub fn cache(&self, path: &Path) -> Result<Batch<'_>> {
        self.batch_in(path, None)
    }

    fn batch_in(&self, folder: &Path, record_name: Option<PathBuf>) -> Result<Batch<'_>> {
        let mut temporaries = Temporaries::default();
        temporaries.folder(folder)?;
        Ok(Batch::new(self, folder, record_name, temporaries))
    }

    /// Reserves one file. The file gets its own record, because its folder may be shared, as /tmp
    /// is.
    pub fn file(&self, path: &Path) -> Result<SingleFile<'_>> {
        let name = path.file_name();
        let name = name.filter(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes()));
        let Some((folder, name)) = path.parent().zip(name) else {
            bail!(BadInput(format!("`{}` is not the name of a file; name one", path.display())));
        };
        let record_name = Some(Record::name_beside(name));
        let mut batch = Batch::new(self, folder, record_name, Temporaries::default());
        batch.reserve([(name, None)])?;
        Ok(SingleFile { batch, name: name.into() })
    }

    /// Writes all of the `files` into the folder, or none of them.
    pub fn write_all(&self, folder: &Path, files: &[(PathBuf, Vec<u8>)]) -> Result<()> {
        let mut batch = self.folder(folder)?;
        batch.reserve(files.iter().map(|(name, contents)| (name, Some(Digest::of(contents)))))?;
        batch.write(files.iter().map(|(name, contents)| (name, contents)))?;
        batch.commit()
    }
}

impl SingleFile<'_> {
    pub fn create(&mut self) -> Result<Output> {
        self.batch.create(&self.name)
    }

    pub fn commit(mut self, output: Output) -> Result<()> {
        self.batch.finish(output)?;
        self.batch.commit()
    }

    pub fn write(mut self, contents: &str) -> Result<()> {
        self.batch.write([(&self.name, contents)])?;
        self.batch.commit()
    }
}
