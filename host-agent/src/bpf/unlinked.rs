//! Registration on Linux before 6.4, where an algorithm outlives a process that is killed.
//!
//! Only its map can remove it, and to find a map by its number takes `CAP_SYS_ADMIN`. So each map is
//! pinned in a folder that its owner keeps locked. A folder with no lock is that of a dead owner,
//! and the next agent clears it away.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::syscall::OperationsMap;

const FOLDERS: &str = "/sys/fs/bpf/quench-senders";
const PIN: &str = "operations";

pub struct Unlinked {
    map: OperationsMap,
    _claim: Option<Claim>,
}

/// A folder with a pin, and its lock.
struct Claim {
    folder: PathBuf,
    _lock: File,
}

/// Removes the algorithms of owners that were killed.
pub fn remove_abandoned_senders() {
    let _ = lock_and_clear();
}

fn lock_and_clear() -> io::Result<File> {
    let all = File::open(FOLDERS)?;
    all.lock()?;
    for entry in fs::read_dir(FOLDERS)? {
        if let Ok(abandoned) = Claim::take(&entry?.path()) {
            let _ = OperationsMap::pinned_at(&abandoned.folder.join(PIN)).map(|map| map.empty());
        }
    }
    Ok(all)
}

impl Unlinked {
    pub fn register(map: OperationsMap, name: &str, value: &[u8]) -> io::Result<Self> {
        let claim = match Claim::new(&map, name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(error),
            claim => claim,
        };
        map.fill(value)?;
        if let Err(error) = &claim {
            tracing::warn!(
                "cannot pin {name} in {FOLDERS} ({error}), so after SIGKILL it would stay in the \
                 kernel; run `mount -t bpf -o mode=700 bpf /sys/fs/bpf`"
            );
        }
        Ok(Self { map, _claim: claim.ok() })
    }
}

impl Drop for Unlinked {
    fn drop(&mut self) {
        let _ = self.map.empty();
    }
}

impl Claim {
    fn new(map: &OperationsMap, name: &str) -> io::Result<Self> {
        // Whoever can open the folder can hold its lock.
        DirBuilder::new().recursive(true).mode(0o700).create(FOLDERS)?;
        // A new folder has no lock for a moment, and must not be taken for a dead owner's.
        let _all = lock_and_clear()?;
        let folder = Path::new(FOLDERS).join(name);
        fs::create_dir(&folder)?;
        let claim = Self::take(&folder)?;
        map.pin(&folder.join(PIN))?;
        Ok(claim)
    }

    fn take(folder: &Path) -> io::Result<Self> {
        let lock = File::open(folder)?;
        lock.try_lock()?;
        Ok(Self { folder: folder.into(), _lock: lock })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.join(PIN));
        let _ = fs::remove_dir(&self.folder);
    }
}
