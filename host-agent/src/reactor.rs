//! The thread that hears notifications, runs the reaction point and sets the limiter.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use anyhow::{Result, ensure};
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_congestion::ethernet::Mac;
use quench_congestion::qcn::{ETHERTYPE, Notification, ReactionPoint};
use quench_congestion::units::{Bytes, Rate, Time};
use quench_linux::qdisc::Handle;
use quench_linux::{Frames, Link, PacketSocket, clock, process, wait_for_input};

use crate::limiter::Limiter;
use crate::reactions::{Cause, Reactions};

/// The shortest sleep. Cycles that end within one are run together.
const TICK: Time = Time::from_micros(100);
/// The most notifications that are read before the rate is set.
const BATCH: usize = 64;

#[derive(Debug, Clone, Copy, Default)]
pub struct Statistics {
    pub accepted: u64,
    pub malformed: u64,
    /// Well formed, but for another host or from a congestion point that the policy lacks.
    pub unmatched: u64,
    pub limit: Option<Rate>,
}

struct Active {
    point: ReactionPoint,
    cause: Cause,
    /// The limiter's byte count when the reaction point was last told of it.
    counted: Bytes,
}

struct Core {
    mac: Mac,
    limiter: Limiter,
    reactions: Reactions,
    active: Option<Active>,
    statistics: Statistics,
    stopping: bool,
}

pub struct Reactor {
    core: Arc<Mutex<Core>>,
    bell: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

fn lock(core: &Mutex<Core>) -> MutexGuard<'_, Core> {
    core.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Reactor {
    pub fn start(link: &Link, parent: Handle) -> Result<Self> {
        let socket = PacketSocket::open(link, Frames::OfType(ETHERTYPE))?;
        let core = Arc::new(Mutex::new(Core {
            mac: link.mac,
            limiter: Limiter::new(link.clone(), parent)?,
            reactions: Reactions::default(),
            active: None,
            statistics: Statistics::default(),
            stopping: false,
        }));
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let shared = (core.clone(), bell.clone());
        let thread = std::thread::spawn(move || run(&shared.0, &shared.1, socket));
        Ok(Self { core, bell, thread: Some(thread) })
    }

    /// A limit in force goes on under the new constants, or ends if its rule is gone.
    pub fn set(&self, reactions: Reactions) -> Result<()> {
        let core = &mut *lock(&self.core);
        if !reactions.is_empty() {
            ensure!(reactions.link_rate.0 != 0, "the fabric gives this host's link no `rate`");
            core.limiter.install()?;
        }
        core.active = core.active.take().and_then(|mut active| {
            active.point.set_constants(reactions.constants(active.cause)?);
            Some(active)
        });
        core.reactions = reactions;
        self.bell.write(1)?;
        Ok(())
    }

    /// Puts the limiter back if someone removed it, or changed the MTU.
    pub fn check(&self) -> Result<()> {
        let mut core = lock(&self.core);
        match (core.reactions.is_empty(), core.limiter.is_installed()) {
            (true, false) => Ok(()),
            // An idle limiter stays, since removing a qdisc drops what waits in it.
            (true, true) => core.limiter.install().or(Ok(())),
            (false, _) => core.limiter.install(),
        }
    }

    pub fn statistics(&self) -> Statistics {
        lock(&self.core).statistics
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        lock(&self.core).stopping = true;
        if self.bell.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn run(core: &Mutex<Core>, bell: &EventFd, mut socket: PacketSocket) {
    process::be_punctual();
    let (mut wake_at, mut failing) = (None, false);
    loop {
        if wait_for_input([bell.as_fd(), socket.as_fd()], wake_at)
            .is_ok_and(|ready| ready.contains(&0))
        {
            let _ = bell.read();
        }
        let mut core = lock(core);
        if core.stopping {
            return;
        }
        let turn = core.turn(&mut socket, clock::now());
        if let Err(error) = &turn {
            // A limit that cannot be maintained must not stay.
            (core.active, core.statistics.limit) = (None, None);
            let _ = core.limiter.set_rate(None);
            if !failing {
                tracing::warn!("{error:#}");
            }
        }
        failing = turn.is_err();
        wake_at = turn.unwrap_or(None);
    }
}

impl Core {
    /// Catches up with what was sent, the time and the notifications. Gives when to come back.
    fn turn(&mut self, socket: &mut PacketSocket, now: Time) -> Result<Option<Time>> {
        if let Some(active) = &mut self.active {
            let (sent, backlog) = self.limiter.counts()?;
            active.point.on_sent(sent - std::mem::replace(&mut active.counted, sent));
            active.point.on_time(now);
            if active.point.may_release(backlog) {
                self.active = None;
            }
        }
        let mut frame = Vec::new();
        for _ in 0..BATCH {
            if !socket.receive(&mut frame) {
                break;
            }
            self.hear(&frame, now)?;
        }
        let point = self.active.as_ref().map(|active| &active.point);
        self.statistics.limit = point.map(ReactionPoint::rate);
        self.limiter.set_rate(self.statistics.limit)?;
        let cycle_end =
            |p: &ReactionPoint| p.deadline().min(now + p.rate().time_for(p.bytes_left()));
        Ok(point.map(|point| cycle_end(point).max(now + TICK)))
    }

    fn hear(&mut self, frame: &[u8], now: Time) -> Result<()> {
        let Ok(notification) = Notification::parse(frame) else {
            self.statistics.malformed += 1;
            return Ok(());
        };
        let cause = (notification.point, notification.dscp());
        let Some(constants) =
            self.reactions.constants(cause).filter(|_| frame.starts_with(&self.mac.0))
        else {
            self.statistics.unmatched += 1;
            return Ok(());
        };
        self.statistics.accepted += 1;
        if let Some(active) = &mut self.active {
            active.cause = cause;
            active.point.set_constants(constants);
            active.point.on_feedback(notification.feedback, now);
        } else {
            let (link_rate, seed) = (self.reactions.link_rate, now.0 ^ self.mac.to_bits());
            if let Some(point) =
                ReactionPoint::start(&notification, constants, link_rate, seed, now)
            {
                self.active = Some(Active { point, cause, counted: self.limiter.counts()?.0 });
            }
        }
        Ok(())
    }
}
