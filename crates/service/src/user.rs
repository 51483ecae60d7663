//! This machine's users, and which of them may change the network.

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;
use std::sync::LazyLock;

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::{self, Gid, Group, Uid, geteuid, getgrouplist};

/// The Unix group whose members may change the network.
pub const GROUP: &str = "quench";

/// A user of this machine, as the kernel has identified it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct User(Uid);

/// Gives the user who started this process through `sudo`.
pub fn sudo_user() -> Option<Uid> {
    std::env::var("SUDO_UID").ok()?.parse().ok().map(Uid::from_raw)
}

fn group() -> Option<Gid> {
    Some(Group::from_name(GROUP).ok()??.gid)
}

/// Gives the uid that the kernel reports for every user whom this user namespace does not map. It
/// is `None` if the namespace maps everyone, as the initial namespace does.
fn overflow_uid() -> Option<Uid> {
    let map = fs::read_to_string("/proc/self/uid_map").ok()?;
    let counts = map.lines().filter_map(|line| line.split_whitespace().nth(2)?.parse::<u64>().ok());
    (counts.sum::<u64>() < u32::MAX.into()).then(|| {
        let set = fs::read_to_string("/proc/sys/kernel/overflowuid").unwrap_or_default();
        Uid::from_raw(set.trim().parse().unwrap_or(65534))
    })
}

impl User {
    /// Fails if `uid` is the overflow uid, which could be any unmapped user.
    pub fn new(uid: Uid) -> io::Result<Self> {
        static OVERFLOW: LazyLock<Option<Uid>> = LazyLock::new(overflow_uid);
        match Some(uid) == *OVERFLOW {
            true => Err(io::Error::other("the user is not mapped in the daemon's user namespace")),
            false => Ok(Self(uid)),
        }
    }

    pub fn of_unix_peer(stream: &tokio::net::UnixStream) -> io::Result<Self> {
        Self::new(stream.peer_cred()?.uid().into())
    }

    /// Whether the user is root, this process's own user, the one who ran `sudo`, or in [`GROUP`].
    /// This may block on the user database, which can be a remote directory.
    pub fn is_trusted_blocking(self) -> bool {
        self.is_trusted_by_id() || self.is_in_group() == Some(true)
    }

    /// Does [`is_trusted_blocking`](Self::is_trusted_blocking) on a blocking thread.
    pub async fn is_trusted(self) -> bool {
        let ask = move || self.is_trusted_blocking();
        self.is_trusted_by_id() || tokio::task::spawn_blocking(ask).await.unwrap_or(false)
    }

    /// Gives the login name, or else the uid.
    pub async fn name(self) -> String {
        let account = tokio::task::spawn_blocking(move || self.account()).await.ok().flatten();
        account.map_or_else(|| format!("uid {}", self.0), |account| account.name)
    }

    fn is_trusted_by_id(self) -> bool {
        self.0.is_root() || self.0 == geteuid() || Some(self.0) == sudo_user()
    }

    /// Asks the user database, because the kernel keeps no groups for a TCP socket.
    fn is_in_group(self) -> Option<bool> {
        let (group, account) = (group()?, self.account()?);
        let groups = getgrouplist(&CString::new(account.name).ok()?, account.gid).ok()?;
        Some(groups.contains(&group))
    }

    fn account(self) -> Option<unistd::User> {
        unistd::User::from_uid(self.0).ok()?
    }
}

/// Lets the trusted users connect to the Unix socket at `path`, and leaves other users to the
/// umask. Errors are ignored, because an unprivileged daemon may not change the file's owner.
pub(crate) fn open_to_trusted(path: &Path) {
    let share = |group: Gid| -> io::Result<()> {
        lchown(path, None, Some(group.as_raw()))?;
        let mode = Mode::from_bits_truncate(fs::symlink_metadata(path)?.mode()) | Mode::S_IWGRP;
        Ok(fchmodat(AT_FDCWD, path, mode, FchmodatFlags::NoFollowSymlink)?)
    };
    let _ = group().map(share);
    let _ = lchown(path, sudo_user().map(Uid::as_raw), None);
}
