//! The limiters' state, which the event loop shares with the rest of the agent.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use quench_limiter::limiters::{Limiters, Slot};
use quench_limiter::validation::{Identity, Outcome};
use quench_linux::{FrameSender, clock};
use quench_units::Time;
use tokio::sync::broadcast;

use crate::datapath::{Datapath, Report};
use crate::inspect::Event;

/// How long the data path keeps limiting after a renewal. If the event loop hangs or dies, the
/// lease runs out and all limits end.
const LEASE: Time = Time::from_millis(1500);
/// A trace client may fall this many events behind before it misses some.
const TRACE_BACKLOG: usize = 4096;

/// The limiters, their data path and their counters. The state outlives a rebuild of the data path.
pub struct LimiterState {
    pub limiters: Limiters,
    pub identity: Identity,
    pub datapath: Option<Datapath>,
    /// The error that stopped the event loop or broke the data path.
    pub failure: Option<anyhow::Error>,
    /// The number of notifications received, indexed by [`Outcome`].
    pub notifications: [u64; Outcome::ALL.len()],
    /// The number of DCQCN notifications sent.
    pub notifications_sent: u64,
    pub trace: broadcast::Sender<Event>,
}

#[derive(Clone)]
pub struct SharedState(Arc<Mutex<LimiterState>>);

impl SharedState {
    pub fn new(capacity: Slot) -> Self {
        Self(Arc::new(Mutex::new(LimiterState {
            limiters: Limiters::new(capacity),
            identity: Identity::default(),
            datapath: None,
            failure: None,
            notifications: [0; Outcome::ALL.len()],
            notifications_sent: 0,
            trace: broadcast::Sender::new(TRACE_BACKLOG),
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, LimiterState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LimiterState {
    pub fn renew_lease(&mut self, now: Time) -> Result<()> {
        self.datapath.as_mut().map_or(Ok(()), |datapath| datapath.set_lease_end(now + LEASE))
    }

    pub fn on_report(&mut self, report: Report, socket: &FrameSender, now: Time) -> Result<()> {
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
                self.notifications[outcome as usize] += 1;
            }
            Report::Marked(frame) => {
                if let Some(answer) = self.identity.dcqcn_notification_for(&frame) {
                    // If the interface is full or down, the notification is lost, as it might be in
                    // the network.
                    self.notifications_sent += u64::from(socket.send(&answer).is_ok());
                }
            }
        }
        Ok(())
    }

    /// Sends the limiters' latest changes to the trace clients. The limiters record changes only
    /// while there is a client.
    pub fn publish_trace(&mut self) {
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
