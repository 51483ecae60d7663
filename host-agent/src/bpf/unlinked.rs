//! Registers a congestion control on Linux before 6.4, where it has no link and so outlives a
//! killed process.
//!
//! The algorithm can be unregistered only through its map, and opening a map by its id needs
//! `CAP_SYS_ADMIN`. Each map is therefore pinned in a folder that its owner keeps locked. An
//! unlocked folder belongs to a dead owner, and the next agent removes it.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::syscall::StructOpsMap;

const PIN_ROOT: &str = "/sys/fs/bpf/quench-senders";
const PIN: &str = "operations";

/// A registration without a link. Dropping it unregisters the algorithm.
pub struct Unlinked {
    map: StructOpsMap,
    _pin_folder: Option<PinFolder>,
}

/// A locked folder that holds the pin of one map. Dropping it removes both.
struct PinFolder {
    folder: PathBuf,
    _lock: File,
}

/// Unregisters the algorithms whose owners were killed.
pub fn remove_abandoned_senders() {
    let _ = lock_root_and_remove_abandoned();
}

fn lock_root_and_remove_abandoned() -> io::Result<File> {
    let root_lock = File::open(PIN_ROOT)?;
    root_lock.lock()?;
    for entry in fs::read_dir(PIN_ROOT)? {
        if let Ok(abandoned) = PinFolder::lock(&entry?.path()) {
            let _ = StructOpsMap::from_pin(&abandoned.folder.join(PIN)).map(|map| map.unregister());
        }
    }
    Ok(root_lock)
}

impl Unlinked {
    pub fn register(map: StructOpsMap, name: &str, value: &[u8]) -> io::Result<Self> {
        let pin_folder = match PinFolder::new(&map, name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(error),
            pin_folder => pin_folder,
        };
        map.update(value)?;
        if let Err(error) = &pin_folder {
            tracing::warn!(
                "cannot pin {name} in {PIN_ROOT} ({error}), so after SIGKILL it would stay in the \
                 kernel; run `mount -t bpf -o mode=700 bpf /sys/fs/bpf`"
            );
        }
        Ok(Self { map, _pin_folder: pin_folder.ok() })
    }
}

impl Drop for Unlinked {
    fn drop(&mut self) {
        let _ = self.map.unregister();
    }
}

impl PinFolder {
    fn new(map: &StructOpsMap, name: &str) -> io::Result<Self> {
        // The folder is private, because any user who can open it can hold its lock.
        DirBuilder::new().recursive(true).mode(0o700).create(PIN_ROOT)?;
        // A new folder is unlocked for a moment. Holding the root's lock keeps other agents from
        // removing it as abandoned.
        let _root_lock = lock_root_and_remove_abandoned()?;
        let folder = Path::new(PIN_ROOT).join(name);
        fs::create_dir(&folder)?;
        let pin_folder = Self::lock(&folder)?;
        map.pin(&folder.join(PIN))?;
        Ok(pin_folder)
    }

    fn lock(folder: &Path) -> io::Result<Self> {
        let lock = File::open(folder)?;
        lock.try_lock()?;
        Ok(Self { folder: folder.into(), _lock: lock })
    }
}

impl Drop for PinFolder {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.join(PIN));
        let _ = fs::remove_dir(&self.folder);
    }
}
