//! The folders of the labs on this machine. A lab holds a lock on its own while it lives.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use quench_linux::process;
use serde::{Deserialize, Serialize};

use crate::{SwitchKind, cgroups};

const ROOT: &str = "/run/quench/labs";
/// The variable that marks what runs inside a lab with the lab's id.
pub const MARK: &str = "QUENCH_LAB_ID";
/// The fabric that the lab's controller runs, in its folder.
pub const FABRIC_FILE: &str = "fabric.yaml";
const CARD: &str = "lab.json";

/// What others need to know of a lab that is up.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Card {
    pub name: String,
    pub switch: SwitchKind,
    /// HOST:PORT, on the loopback of whoever started the lab.
    pub controller: String,
    pub metrics: String,
    /// The controller's address from any namespace.
    pub socket: String,
    /// Where the fabric file and the daemons' logs are.
    pub folder: PathBuf,
    pub pid: u32,
    /// No other lab has had it since the machine started.
    pub id: String,
    /// The path of each node's network namespace.
    pub nodes: BTreeMap<String, PathBuf>,
}

/// It is removed when this is dropped, and the lab's cgroups with it.
pub struct Folder {
    pub path: PathBuf,
    _lock: File,
}

/// Keeps others from the list of labs, and removes the folders of those that were killed.
fn sweep() -> Result<File> {
    let locked = || {
        DirBuilder::new().recursive(true).mode(0o700).create(ROOT)?;
        let lock = File::open(ROOT)?;
        lock.lock()?;
        for entry in fs::read_dir(ROOT)? {
            let path = entry?.path();
            if File::open(&path).is_ok_and(|folder| folder.try_lock().is_ok()) {
                end_leftovers(&path);
                cgroups::remove(&path);
                fs::remove_dir_all(&path)?;
            }
        }
        std::io::Result::Ok(lock)
    };
    locked().with_context(|| format!("cannot use {ROOT}"))
}

/// Ends what `lab exec` started in a lab that was killed. The numbers of its namespaces may be in
/// use again by now, so the processes are known by their mark.
fn end_leftovers(folder: &Path) {
    let card = fs::read(folder.join(CARD)).unwrap_or_default();
    let Ok(Card { id, .. }) = serde_json::from_slice(&card) else { return };
    let mark = format!("{MARK}={id}");
    process::kill_where(|process| {
        let environment = fs::read(process.join("environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|variable| variable == mark.as_bytes())
    });
}

impl Folder {
    pub fn claim(name: &str) -> Result<Self> {
        let (_list, path) = (sweep()?, Path::new(ROOT).join(name));
        if path.exists() {
            bail!(
                "the lab `{name}` is up already; end it with `quench lab down --lab {name}`, or name another"
            );
        }
        fs::create_dir(&path)?;
        let lock = File::open(&path)?;
        lock.lock()?;
        Ok(Self { path, _lock: lock })
    }

    pub fn publish(&self, card: &Card) -> Result<()> {
        let _list = sweep()?;
        Ok(fs::write(self.path.join(CARD), serde_json::to_vec(card)?)?)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        cgroups::remove(&self.path);
        let _list = sweep();
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// The lab of this name, if it is up.
pub fn find(name: &str) -> Result<Option<Card>> {
    let _list = sweep()?;
    let Ok(card) = fs::read(Path::new(ROOT).join(name).join(CARD)) else { return Ok(None) };
    Ok(serde_json::from_slice(&card)?)
}

impl Card {
    /// Asks the lab to end, and waits until it has.
    pub fn take_down(&self) -> Result<()> {
        let folder = File::open(&self.folder)?;
        let pid = nix::unistd::Pid::from_raw(self.pid as i32);
        nix::sys::signal::kill(pid, nix::sys::signal::SIGTERM)?;
        folder.lock_shared()?;
        drop(folder);
        sweep().map(drop)
    }
}
