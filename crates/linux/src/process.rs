//! Starts, finds and kills processes, and sets their limits and scheduling.

mod scheduling;

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use nix::sched::{CloneFlags, setns};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid, getpid, getppid};

pub use self::scheduling::{
    pin_idle, pin_realtime, prioritize_command, prioritize_thread, processors,
};
use crate::Namespace;

pub fn is_root() -> bool {
    geteuid().is_root()
}

/// Finds a program on PATH.
pub fn which(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.is_file())
}

/// Makes `command` start inside `namespace`, if one is given, and die when the thread that spawns
/// it does.
#[allow(unsafe_code)]
pub fn set_namespace_and_death_signal(
    command: &mut Command,
    namespace: Option<&Namespace>,
) -> io::Result<()> {
    let namespace: Option<OwnedFd> =
        namespace.map(|n| n.as_fd().try_clone_to_owned()).transpose()?;
    let parent = getpid();
    let prepare = move || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() != parent {
            return Err(io::ErrorKind::Interrupted.into());
        }
        namespace.as_ref().map_or(Ok(()), |fd| Ok(setns(fd, CloneFlags::CLONE_NEWNET)?))
    };
    // SAFETY: `prepare` only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(prepare) };
    Ok(())
}

/// Kills every other process for whose folder in `/proc` the `predicate` is true.
pub fn kill_where(predicate: impl Fn(&Path) -> bool) {
    for process in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let pid =
            process.file_name().to_str().and_then(|name| name.parse().ok()).map(Pid::from_raw);
        if let Some(pid) = pid.filter(|pid| *pid != getpid() && predicate(&process.path())) {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }
}

/// Whether this process ignores SIGHUP, as it does under `nohup`.
pub fn ignores_sighup() -> bool {
    let ignored = status_field("self", "SigIgn");
    ignored.is_some_and(|mask| u64::from_str_radix(&mask, 16).is_ok_and(|mask| mask & 1 == 1))
}

/// Reads one field of `/proc/PROCESS/status`, where `process` is an id or `self`.
pub(crate) fn status_field(process: &str, field: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    Some(value.trim().into())
}

/// Raises the limit on open files as far as is allowed.
pub fn raise_file_limit() {
    if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    }
}
