//! The thread that passes the data path's reports to the limiters, and runs their timers.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::Result;
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_linux::{FrameSender, Link, clock, process, wait_for_input};
use quench_units::Time;

use super::SharedState;
use crate::datapath::Reports;

/// How often the thread renews the data path's lease.
const RENEWAL_INTERVAL: Time = Time::from_millis(250);
/// Reports and timers take turns in batches of at most this size, so that neither starves the
/// other.
const BATCH: usize = 32;

/// A handle on the thread. Dropping it stops the thread, and waits for it to end.
pub struct EventLoop {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

impl EventLoop {
    pub fn start(state: SharedState, interface: &Link, mut reports: Reports) -> Result<Self> {
        let socket = FrameSender::open(interface)?;
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let stop_requested = stop.clone();
        let thread = thread::spawn(move || {
            process::prioritize_thread();
            if let Err(error) = run(&state, &mut reports, &socket, &stop_requested) {
                state.lock().failure = Some(error);
            }
        });
        Ok(Self { stop, thread: Some(thread) })
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for EventLoop {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn run(
    state: &SharedState,
    reports: &mut Reports,
    socket: &FrameSender,
    stop: &EventFd,
) -> Result<()> {
    let (mut renew_at, mut wake_at) = (Time(0), Time(0));
    while !wait_for_input([stop.as_fd(), reports.as_fd()], Some(wake_at))?.contains(&0) {
        let state = &mut *state.lock();
        for report in reports.take(BATCH) {
            state.on_report(report, socket, clock::now())?;
            state.publish_trace();
        }
        let now = clock::now();
        for _ in 0..BATCH {
            let Some(datapath) = &mut state.datapath else { break };
            if now >= renew_at {
                renew_at = now + RENEWAL_INTERVAL;
                state.renew_lease(now)?;
            } else if !state.limiters.on_timer(now, datapath)? {
                break;
            }
            state.publish_trace();
        }
        wake_at = state.limiters.deadline().map_or(renew_at, |due| due.min(renew_at));
    }
    Ok(())
}
