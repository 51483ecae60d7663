//! Finds, creates and removes control groups (cgroup v2).

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{iter, thread};

use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, fstatat};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, fstatfs};

use crate::process::status_field;
use crate::sys::error_context;

/// The kernel attaches at most this many BPF programs of one type to a cgroup.
pub const MAX_PROGRAMS: usize = 64;
const PROCESSES: &str = "cgroup.procs";
/// How long a process that was killed may take to leave its cgroup.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// An open cgroup. Start from [`Cgroup::root`] or [`Cgroup::of`]. Its file descriptor is the one to
/// attach BPF programs to.
#[derive(Debug, Clone)]
pub struct Cgroup {
    /// The mount point of the root cgroup.
    mount: PathBuf,
    /// The cgroup's path from the root, as `/proc/PID/cgroup` shows it.
    name: PathBuf,
    folder: Arc<OwnedFd>,
}

/// Returns the mount points in `mountinfo` that show the root of the reader's cgroup namespace.
fn mount_points(mountinfo: &str) -> impl Iterator<Item = &str> {
    mountinfo.lines().filter_map(|line| {
        let (mount, file_system) = line.split_once(" - ")?;
        let mut fields = mount.split(' ').skip(3);
        let is_root = file_system.starts_with("cgroup2 ") && fields.next()? == "/";
        fields.next().filter(|_| is_root)
    })
}

impl Cgroup {
    fn new(mount: PathBuf, name: PathBuf, folder: OwnedFd) -> io::Result<Self> {
        if fstatfs(&folder)?.filesystem_type() != CGROUP2_SUPER_MAGIC {
            return Err(io::Error::other("it is not in the cgroup2 mount"));
        }
        Ok(Self { mount, name, folder: folder.into() })
    }

    /// Opens the root of this process's cgroup namespace, and never a cgroup outside it.
    ///
    /// `ip netns exec` hides the cgroup2 mount from its command, so the mounts of this process's
    /// ancestors are searched too. Mounting cgroup2 again would reset its options for the whole
    /// machine.
    pub fn root() -> io::Result<Self> {
        let root_seen_by = |process: String| {
            let mountinfo = fs::read_to_string(format!("/proc/{process}/mountinfo")).ok()?;
            let view = if process == "self" { "".into() } else { format!("/proc/{process}/root") };
            mount_points(&mountinfo).find_map(|point| {
                let mount = PathBuf::from(format!("{view}{point}"));
                let folder = File::open(&mount).ok()?;
                Self::new(mount, "/".into(), folder.into()).ok()
            })
        };
        let fix = "cgroup2 is not mounted; run `mount -t cgroup2 none /sys/fs/cgroup`";
        iter::successors(Some("self".to_owned()), |process| status_field(process, "PPid"))
            .find_map(root_seen_by)
            .ok_or_else(|| io::Error::new(ErrorKind::NotFound, fix))
    }

    /// Opens the cgroup at `path`, relative to this one. A leading `/` is ignored.
    pub fn descendant(&self, path: &Path) -> io::Result<Self> {
        let path = path.strip_prefix("/").unwrap_or(path);
        let (name, flags) = (self.name.join(path), OFlag::O_DIRECTORY | OFlag::O_CLOEXEC);
        let open = || {
            let folder = openat(&self.folder, &Path::new(".").join(path), flags, Mode::empty())?;
            Self::new(self.mount.clone(), name.clone(), folder)
        };
        open().map_err(error_context(format_args!("open the cgroup {}", name.display())))
    }

    /// Opens the cgroup that a process is in.
    pub fn of(process: u32) -> io::Result<Self> {
        let all = fs::read_to_string(format!("/proc/{process}/cgroup"))?;
        let own = all.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or_default();
        Self::root()?.descendant(own.as_ref())
    }

    /// The cgroup's path from the root, such as `/system.slice`.
    pub fn name(&self) -> &Path {
        &self.name
    }

    fn path(&self) -> PathBuf {
        self.mount.join(self.name.strip_prefix("/").unwrap_or(&self.name))
    }

    /// Whether this cgroup holds every process of the machine. It is the only one without the file
    /// `cgroup.type`.
    pub fn is_machine_root(&self) -> bool {
        fstatat(&self.folder, "cgroup.type", AtFlags::empty()).is_err()
    }

    /// Gives the lowest limit on memory of this cgroup and of those above it.
    pub fn memory_limit(&self) -> Option<quench_units::Bytes> {
        let path = self.path();
        let limit =
            |folder: &Path| fs::read_to_string(folder.join("memory.max")).ok()?.trim().parse().ok();
        path.ancestors()
            .take_while(|it| it.starts_with(&self.mount))
            .filter_map(limit)
            .min()
            .map(quench_units::Bytes)
    }

    pub fn create_child(&self, name: &str) -> io::Result<Self> {
        let path = self.path().join(name);
        fs::create_dir(&path)
            .map_err(error_context(format_args!("make the cgroup {}", path.display())))?;
        self.descendant(name.as_ref())
    }

    /// Moves this process into the cgroup. A socket stays in the cgroup in which it was opened.
    pub fn enter(&self) -> io::Result<()> {
        fs::write(self.path().join(PROCESSES), "0")
            .map_err(error_context(format_args!("enter the cgroup {}", self.name.display())))
    }

    /// Removes the cgroup and its descendants. Their processes move to its parent.
    pub fn remove(self) -> io::Result<()> {
        let (parent, began) = (self.path().with_file_name(PROCESSES), Instant::now());
        loop {
            match remove_tree(&self.path(), &parent) {
                Err(error)
                    if error.kind() == ErrorKind::ResourceBusy
                        && began.elapsed() < EXIT_TIMEOUT =>
                {
                    thread::sleep(Duration::from_millis(10));
                }
                removed => {
                    let name = self.name.display();
                    return removed
                        .map_err(error_context(format_args!("remove the cgroup {name}")));
                }
            }
        }
    }
}

fn remove_tree(cgroup: &Path, move_to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(cgroup)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path(), move_to)?;
        }
    }
    for process in fs::read_to_string(cgroup.join(PROCESSES))?.lines() {
        // The write fails if the process has already exited.
        let _ = fs::write(move_to, process);
    }
    fs::remove_dir(cgroup)
}

impl AsFd for Cgroup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The format is that of proc_pid_mountinfo(5). A mount from outside the cgroup namespace has
    /// a root of `/..`, as cgroup_namespaces(7) shows.
    #[test]
    fn only_a_mount_of_the_namespace_s_own_root_counts() {
        let mountinfo = "\
30 25 0:26 / /sys/fs/cgroup/cpu rw shared:9 - cgroup cgroup rw,cpu
31 25 0:27 /.. /sys/fs/cgroup/unified rw shared:10 - cgroup2 cgroup2 rw
32 25 0:27 /system.slice /mnt/part rw - cgroup2 cgroup2 rw
33 25 0:27 / /mnt/whole ro master:1 shared:3 - cgroup2 none rw";
        assert_eq!(Vec::from_iter(mount_points(mountinfo)), ["/mnt/whole"]);
    }
}
