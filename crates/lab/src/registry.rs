//! The registry of this machine's labs. Each lab has a folder, on which it holds a lock while it
//! runs.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use quench_linux::process;
use serde::{Deserialize, Serialize};

use crate::{SwitchKind, cgroups};

const ROOT: &str = "/run/quench/labs";
/// Every process that `lab exec` starts has the lab's id in this environment variable.
pub const ID_VARIABLE: &str = "QUENCH_LAB_ID";
/// The name of the controller's fabric file in a lab's folder.
pub const FABRIC_FILE: &str = "fabric.yaml";
const INFO_FILE: &str = "lab.json";

/// What other processes need to know about a running lab. `lab up --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LabInfo {
    pub name: String,
    pub switch: SwitchKind,
    /// The controller's HOST:PORT, on the loopback of the namespace in which the lab was started.
    pub controller: String,
    pub metrics: String,
    /// The controller's Unix socket, which can be reached from any namespace.
    pub socket: String,
    /// The folder that holds the fabric file and the daemons' logs.
    pub folder: PathBuf,
    pub pid: u32,
    /// An id that no other lab has had since the machine started.
    pub id: String,
    /// The path of each node's network namespace.
    pub nodes: BTreeMap<String, PathBuf>,
}

/// A lab's locked folder. Dropping this removes the folder and the lab's cgroups.
pub struct LabFolder {
    pub path: PathBuf,
    _lock: File,
}

/// Locks the registry until the returned file is dropped, and cleans up after labs that were
/// killed.
fn lock_registry() -> Result<File> {
    let locked = || {
        DirBuilder::new().recursive(true).mode(0o700).create(ROOT)?;
        let lock = File::open(ROOT)?;
        lock.lock()?;
        for entry in fs::read_dir(ROOT)? {
            let path = entry?.path();
            if File::open(&path).is_ok_and(|folder| folder.try_lock().is_ok()) {
                kill_leftovers(&path);
                cgroups::remove(&path);
                fs::remove_dir_all(&path)?;
            }
        }
        std::io::Result::Ok(lock)
    };
    locked().with_context(|| format!("cannot use {ROOT}"))
}

/// Kills what `lab exec` started in a lab that was killed. The kernel may have reused the inode
/// numbers of its namespaces, so the processes are found by [`ID_VARIABLE`].
fn kill_leftovers(folder: &Path) {
    let info = fs::read(folder.join(INFO_FILE)).unwrap_or_default();
    let Ok(LabInfo { id, .. }) = serde_json::from_slice(&info) else { return };
    let marker = format!("{ID_VARIABLE}={id}");
    process::kill_where(|process| {
        let environment = fs::read(process.join("environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|variable| variable == marker.as_bytes())
    });
}

impl LabFolder {
    pub fn create(name: &str) -> Result<Self> {
        let (_registry, path) = (lock_registry()?, Path::new(ROOT).join(name));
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

    pub fn publish(&self, info: &LabInfo) -> Result<()> {
        let _registry = lock_registry()?;
        Ok(fs::write(self.path.join(INFO_FILE), serde_json::to_vec(info)?)?)
    }
}

impl Drop for LabFolder {
    fn drop(&mut self) {
        cgroups::remove(&self.path);
        let _registry = lock_registry();
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// Returns the lab with this name, if it is up.
pub fn find(name: &str) -> Result<Option<LabInfo>> {
    let _registry = lock_registry()?;
    let Ok(info) = fs::read(Path::new(ROOT).join(name).join(INFO_FILE)) else { return Ok(None) };
    Ok(serde_json::from_slice(&info)?)
}

impl LabInfo {
    /// Sends the lab SIGTERM, and waits until it has exited.
    pub fn take_down(&self) -> Result<()> {
        let folder = File::open(&self.folder)?;
        let pid = nix::unistd::Pid::from_raw(self.pid as i32);
        nix::sys::signal::kill(pid, nix::sys::signal::SIGTERM)?;
        folder.lock_shared()?;
        drop(folder);
        lock_registry().map(drop)
    }
}
