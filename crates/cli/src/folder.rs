//! Writes files into a user's folder.

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use quench_policy::names;

use crate::BadInput;

#[derive(clap::Args)]
pub struct Overwrite {
    /// Replace files that are there and differ
    #[arg(long)]
    force: bool,
}

/// That of `--out`.
pub fn make(folder: &Path) -> Result<(), BadInput> {
    create(folder).map_err(|BadInput(cause)| BadInput(format!("--out: {cause}")))
}

fn create(folder: &Path) -> Result<(), BadInput> {
    fs::create_dir_all(folder).map_err(|error| {
        BadInput(format!("cannot make the folder {}: {error}; name another", folder.display()))
    })
}

/// A script is made executable.
pub fn write(file: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let mode = if contents.as_ref().starts_with(b"#!") { 0o777 } else { 0o666 };
    let open = fs::File::options().write(true).create(true).truncate(true).mode(mode).open(file);
    open.and_then(|mut opened| opened.write_all(contents.as_ref()))
        .with_context(|| format!("cannot write {}", file.display()))
}

/// Says what writing the `files` would replace, if anything.
pub fn replaced(files: &[(PathBuf, impl AsRef<[u8]>)]) -> Option<String> {
    let taken = files.iter().filter(|(path, new)| {
        path.symlink_metadata().is_ok() && !fs::read(path).is_ok_and(|old| old == new.as_ref())
    });
    let taken = Vec::from_iter(taken.map(|(path, _)| path.display().to_string()));
    (!taken.is_empty()).then(|| format!("this would replace {}", names::list(&taken)))
}

impl Overwrite {
    /// It writes none of the `files` if one would replace something else.
    pub fn write_all(&self, folder: &Path, files: &[(PathBuf, Vec<u8>)]) -> Result<()> {
        let files = Vec::from_iter(files.iter().map(|(path, new)| (folder.join(path), new)));
        if let Some(cause) = replaced(&files).filter(|_| !self.force) {
            bail!(BadInput(format!("{cause}; name another folder, or add --force")));
        }
        files.iter().filter_map(|(path, _)| path.parent()).try_for_each(create)?;
        files.iter().try_for_each(|(path, contents)| write(path, contents))
    }
}
