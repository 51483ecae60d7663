//! Sets the owner and the permissions of outputs. Failures are ignored, because some filesystems
//! keep neither.

use std::fs::{File, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown, lchown};
use std::path::Path;

use nix::sys::stat::Mode;
use quench_linux::process::is_root;

use super::target::folder_of;

/// Gives a new file the owner and the permissions of the one that it is to replace.
pub fn inherit(file: &File, old: &Metadata) {
    // Only root can set the user, but any member can set the group.
    let _ = fchown(file, is_root().then_some(old.uid()), Some(old.gid()));
    let _ = file.set_permissions(Permissions::from_mode(old.mode() & 0o777));
}

/// Under sudo, gives a new file or folder to the user who ran sudo, if it is in a folder that they
/// own or that everyone can write to. What is written to /etc stays root's.
pub fn give_to_sudo_user(path: &Path) {
    let Some(user) = quench_service::sudo_user().map(u32::from).filter(|_| is_root()) else {
        return;
    };
    let Ok(folder) = folder_of(path).metadata() else { return };
    let mode = Mode::from_bits_truncate(folder.mode());
    if folder.uid() == user || mode.contains(Mode::S_IWOTH) {
        let group = std::env::var("SUDO_GID").ok().and_then(|id| id.parse().ok());
        let group = group.filter(|_| !mode.contains(Mode::S_ISGID));
        let _ = lchown(path, Some(user), group);
    }
}
