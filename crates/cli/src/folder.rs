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

pub fn make(folder: &Path) -> Result<(), BadInput> {
    fs::create_dir_all(folder).map_err(|error| {
        BadInput(format!(
            "--out: cannot make the folder {}: {error}; name another",
            folder.display()
        ))
    })
}

/// A script is made executable.
pub fn write(file: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let mode = if contents.as_ref().starts_with(b"#!") { 0o777 } else { 0o666 };
    let open = fs::File::options().write(true).create(true).truncate(true).mode(mode).open(file);
    open.and_then(|mut opened| opened.write_all(contents.as_ref()))
        .with_context(|| format!("cannot write {}", file.display()))
}

impl Overwrite {
    /// It writes none of the `files` if one would replace something else.
    pub fn write_all(&self, folder: &Path, files: &[(PathBuf, Vec<u8>)]) -> Result<()> {
        let files = Vec::from_iter(files.iter().map(|(path, new)| (folder.join(path), new)));
        let taken = files.iter().filter(|(path, new)| {
            path.symlink_metadata().is_ok() && !fs::read(path).is_ok_and(|old| old == **new)
        });
        let taken = Vec::from_iter(taken.map(|(path, _)| path.display().to_string()));
        if !self.force && !taken.is_empty() {
            let fix = "name another folder, or add --force";
            bail!(BadInput(format!("this would replace {}; {fix}", names::list(&taken))));
        }
        for parent in files.iter().filter_map(|(path, _)| path.parent()) {
            fs::create_dir_all(parent).map_err(|error| {
                BadInput(format!(
                    "cannot make the folder {}: {error}; name another",
                    parent.display()
                ))
            })?;
        }
        files.iter().try_for_each(|(path, contents)| write(path, contents))
    }
}
