//! Where a controller keeps its revisions if it is given neither `--state` nor `--etcd`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

/// The file in which the controller that has the store writes its API address.
const LEADER_FILE: &str = "leader";

/// The store of one fabric file, in the user's state folder.
pub struct DefaultFolder(pub PathBuf);

/// Gives `$XDG_STATE_HOME` or its default. The XDG specification ignores a relative path.
fn state_home() -> Result<PathBuf> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let default = || Some(std::env::home_dir()?.join(".local/state"));
    named.filter(|path| path.is_absolute()).or_else(default).context("this user has no home folder")
}

/// Gives one path for all that lead to the file. It works for a missing file too, so that its store
/// is still found.
fn canonical_path(file: &Path) -> Result<PathBuf> {
    let file = std::path::absolute(file)?;
    let in_its_folder = || Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?));
    Ok(file.canonicalize().ok().or_else(in_its_folder).unwrap_or(file))
}

impl DefaultFolder {
    /// Finds the folder for a fabric file, without creating it.
    pub fn of(fabric: &Path) -> Result<Self> {
        let fabric = canonical_path(fabric)?;
        let hash = Sha256::digest(fabric.as_os_str().as_encoded_bytes());
        Ok(Self(state_home()?.join("quench/controller").join(hex::encode(&hash[..8]))))
    }

    /// Gives the address of the controller that has the store, or an empty string.
    pub fn leader(&self) -> String {
        fs::read_to_string(self.0.join(LEADER_FILE)).unwrap_or_default()
    }

    /// Writes this controller's address. Only a standby reads it, so a failure is just a warning.
    pub fn advertise(&self, address: &str) {
        if let Err(error) = fs::write(self.0.join(LEADER_FILE), address) {
            tracing::warn!("cannot write its address to {}: {error}", self.0.display());
        }
    }
}
