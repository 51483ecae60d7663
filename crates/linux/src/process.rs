//! Child processes and scheduling.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sched::{CloneFlags, CpuSet, sched_getaffinity, sched_setaffinity, setns};
use nix::sys::prctl;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid, getpid, getppid};

use crate::Namespace;

pub fn is_root() -> bool {
    geteuid().is_root()
}

/// Where a program is on PATH.
pub fn which(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.is_file())
}

/// Makes `command` start inside `namespace`, if one is given, and die when the thread that spawns
/// it does.
#[allow(unsafe_code)]
pub fn confine(command: &mut Command, namespace: Option<&Namespace>) -> io::Result<()> {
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

/// Makes all of `command` [punctual](be_punctual).
#[allow(unsafe_code)]
pub fn favor(command: &mut Command) {
    let prepare = || {
        be_punctual();
        Ok(())
    };
    // SAFETY: `prepare` only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(prepare) };
}

/// The processors that the calling thread may run on.
pub fn processors() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    (0..CpuSet::count()).filter(|&processor| allowed.is_set(processor) == Ok(true)).collect()
}

/// Keeps the calling thread on one processor, ahead of all ordinary threads there.
pub fn preempt_on(processor: usize) -> io::Result<()> {
    schedule_on(processor, libc::SCHED_FIFO, 1)
}

/// Keeps the calling thread on one processor, behind all others. Its time counts as `nice`.
pub fn give_way_on(processor: usize) -> io::Result<()> {
    set_nice(19);
    schedule_on(processor, libc::SCHED_IDLE, 0)
}

#[allow(unsafe_code)]
fn schedule_on(processor: usize, policy: i32, sched_priority: i32) -> io::Result<()> {
    let mut only = CpuSet::new();
    only.set(processor)?;
    sched_setaffinity(Pid::from_raw(0), &only)?;
    let parameters = libc::sched_param { sched_priority };
    // SAFETY: the kernel only reads `parameters`. On Linux, process 0 is the calling thread.
    crate::checked(unsafe { libc::sched_setscheduler(0, policy, &parameters) })
}

/// Kills each other process that is `chosen`, given its folder in `/proc`.
pub fn kill_where(chosen: impl Fn(&Path) -> bool) {
    for process in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
        let pid =
            process.file_name().to_str().and_then(|name| name.parse().ok()).map(Pid::from_raw);
        if let Some(pid) = pid.filter(|pid| *pid != getpid() && chosen(&process.path())) {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }
}

/// Whether the process was started to outlive its terminal, as by `nohup`.
pub fn ignores_hang_up() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    ignored.is_some_and(|mask| u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask & 1 == 1))
}

/// Raises the limit on open files as far as is allowed.
pub fn allow_many_files() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
}

/// Asks that the calling thread wake on time: it forwards frames or sets rates.
/// Without the privilege for a higher priority, it keeps the one that it has.
pub fn be_punctual() {
    let _ = prctl::set_timerslack(1_000);
    set_nice(-10);
}

#[allow(unsafe_code)]
fn set_nice(nice: i32) {
    // SAFETY: the call takes no pointer. On Linux, process 0 is the calling thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) };
}
