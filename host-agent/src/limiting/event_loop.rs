//! The thread that takes the data path's reports to the limiters, and keeps their time.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use anyhow::Result;
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_limiter::limiters::{Limiters, Slot};
use quench_limiter::validation::Identity;
use quench_linux::{FrameSender, Link, clock, process, wait_for_input};
use quench_units::Time;
use tokio::sync::broadcast;

use crate::datapath::{Datapath, Report, Reports};
use crate::inspect::Event;

/// A thread that hangs or dies stops renewing the lease, and so all limits end.
const LEASE: Time = Time::from_millis(1500);
const RENEWAL: Time = Time::from_millis(250);
/// The most reports, and the most timers, that are handled before the other kind has a turn.
const BATCH: usize = 32;
/// The events by which a trace may fall behind.
const TRACE_BACKLOG: usize = 4096;

/// What the thread shares with the rest of the agent. It outlives any one data path.
pub struct Core {
    pub limiters: Limiters,
    pub identity: Identity,
    pub datapath: Option<Datapath>,
    /// Why the thread gave up.
    pub failure: Option<anyhow::Error>,
    /// By outcome.
    pub notification: [u64; 4],
    /// DCQCN's notifications.
    pub sent: u64,
    pub trace: broadcast::Sender<Event>,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Core>>);

impl Shared {
    pub fn new(capacity: Slot) -> Self {
        Self(Arc::new(Mutex::new(Core {
            limiters: Limiters::new(capacity),
            identity: Identity::default(),
            datapath: None,
            failure: None,
            notification: [0; 4],
            sent: 0,
            trace: broadcast::Sender::new(TRACE_BACKLOG),
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Core> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The thread runs until this is dropped.
pub struct Reactor {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

impl Reactor {
    pub fn start(core: Shared, interface: &Link, mut reports: Reports) -> Result<Self> {
        let socket = FrameSender::open(interface)?;
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            process::be_punctual();
            if let Err(error) = run(&core, &mut reports, &socket, &stopped) {
                core.lock().failure = Some(error);
            }
        });
        Ok(Self { stop, thread: Some(thread) })
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn run(core: &Shared, reports: &mut Reports, socket: &FrameSender, stop: &EventFd) -> Result<()> {
    let (mut renew_at, mut wake_at) = (Time(0), Time(0));
    while !wait_for_input([stop.as_fd(), reports.as_fd()], Some(wake_at))?.contains(&0) {
        let core = &mut *core.lock();
        for report in reports.take(BATCH) {
            core.on_report(report, socket, clock::now())?;
            core.tell();
        }
        let now = clock::now();
        for _ in 0..BATCH {
            let Some(datapath) = &mut core.datapath else { break };
            if now >= renew_at {
                renew_at = now + RENEWAL;
                core.renew(now)?;
            } else if !core.limiters.on_timer(now, datapath)? {
                break;
            }
            core.tell();
        }
        wake_at = core.limiters.deadline().map_or(renew_at, |due| due.min(renew_at));
    }
    Ok(())
}

impl Core {
    pub fn renew(&mut self, now: Time) -> Result<()> {
        self.datapath.as_mut().map_or(Ok(()), |datapath| datapath.lease_until(now + LEASE))
    }

    fn on_report(&mut self, report: Report, socket: &FrameSender, now: Time) -> Result<()> {
        let Some(datapath) = &mut self.datapath else { return Ok(()) };
        match report {
            Report::CycleEnded(slot) => self.limiters.on_cycle_end(slot, now, datapath)?,
            Report::Notification(frame) => {
                let outcome = match self.identity.validate(&frame) {
                    Ok(notification) => {
                        self.limiters.on_notification(notification, now, datapath)?
                    }
                    Err(outcome) => outcome,
                };
                self.notification[outcome as usize] += 1;
            }
            Report::Marked(frame) => {
                if let Some(answer) = self.identity.answer(&frame) {
                    // One that a full or a downed interface refuses is as one that is lost.
                    self.sent += u64::from(socket.send(&answer).is_ok());
                }
            }
        }
        Ok(())
    }

    /// Passes the latest changes to the traces, and has changes recorded only while there is one.
    pub fn tell(&mut self) {
        let changes = self.limiters.changes.take().unwrap_or_default();
        if self.trace.receiver_count() != 0 {
            let now = clock::now();
            for (change, limiter) in changes {
                let _ =
                    self.trace.send(Event::new(now, change, &limiter, self.limiters.reactions()));
            }
            self.limiters.changes = Some(Vec::new());
        }
    }
}
