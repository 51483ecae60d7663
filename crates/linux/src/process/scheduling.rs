//! Thread priorities and CPU affinity.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::prctl;
use nix::unistd::Pid;

use crate::sys::check_result;

/// Applies [`prioritize_thread`] to the process that `command` starts, and so to all its threads.
#[allow(unsafe_code)]
pub fn prioritize_command(command: &mut Command) {
    let prepare = || {
        prioritize_thread();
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

/// Pins the calling thread to one processor with real-time priority (`SCHED_FIFO`).
pub fn pin_realtime(processor: usize) -> io::Result<()> {
    schedule_on(processor, libc::SCHED_FIFO, 1)
}

/// Pins the calling thread to one processor with idle priority (`SCHED_IDLE`). Its CPU time is
/// accounted as `nice`.
pub fn pin_idle(processor: usize) -> io::Result<()> {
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
    check_result(unsafe { libc::sched_setscheduler(0, policy, &parameters) })
}

/// Reduces the calling thread's wake-up latency, for a thread that forwards frames or sets rates.
/// It shortens the timer slack, and raises the priority if the process is allowed to.
pub fn prioritize_thread() {
    let _ = prctl::set_timerslack(1_000);
    set_nice(-10);
}

#[allow(unsafe_code)]
fn set_nice(nice: i32) {
    // SAFETY: the call takes no pointer. On Linux, process 0 is the calling thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) };
}
