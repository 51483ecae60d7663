//! Where a controller keeps its revisions if it is given neither `--state` nor `--etcd`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

/// The file in which the controller that has the store says where it listens.
const LEADER: &str = "leader";

/// The store of one fabric file, in the user's state folder.
pub struct DefaultFolder(pub PathBuf);

/// `$XDG_STATE_HOME`, whose specification ignores a relative path.
fn state_home() -> Result<PathBuf> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let usual = || Some(std::env::home_dir()?.join(".local/state"));
    named.filter(|path| path.is_absolute()).or_else(usual).context("this user has no home folder")
}

/// The same for every path that leads to the file. A file that is missing still finds its store.
fn resolved(file: &Path) -> Result<PathBuf> {
    let file = std::path::absolute(file)?;
    let in_its_folder = || Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?));
    Ok(file.canonicalize().ok().or_else(in_its_folder).unwrap_or(file))
}

impl DefaultFolder {
    /// Nothing is created yet.
    pub fn of(fabric: &Path) -> Result<Self> {
        let fabric = resolved(fabric)?;
        let hash = Sha256::digest(fabric.as_os_str().as_encoded_bytes());
        Ok(Self(state_home()?.join("quench/controller").join(hex::encode(&hash[..8]))))
    }

    /// Where the controller that has the store listens, or nothing.
    pub fn leader(&self) -> String {
        fs::read_to_string(self.0.join(LEADER)).unwrap_or_default()
    }

    /// Only a second controller needs this, so a full disk must not stop the first.
    pub fn advertise(&self, address: &str) {
        if let Err(error) = fs::write(self.0.join(LEADER), address) {
            tracing::warn!("cannot write its address to {}: {error}", self.0.display());
        }
    }
}
