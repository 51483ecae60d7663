//! The forwarding thread, which moves frames between network interfaces and the switch.
//!
//! This thread owns the switch. It handles an arrival at the time of the kernel's timestamp, and a
//! departure at the time that it was due, so waking up late does not distort the queues.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_dataplane::{DROP_PORT, SimMetadata, Switch};
use quench_linux::{FrameFilter, Netlink, PacketSocket, clock, process, wait_for_input};
use quench_units::Time;
use tokio::sync::mpsc::{Receiver, Sender, channel};

use crate::handle::{Job, SwitchEvent, SwitchHandle};

/// The maximum number of arrivals and departures to handle before the control plane gets a turn.
const BATCH_SIZE: usize = 256;

/// The capacity of the queue of events for the server. Further events are dropped while it is full.
const MAX_EVENTS: usize = 1024;

/// How long to wait before retrying a frame for which the interface had no room.
const RETRY_DELAY: Time = Time::from_millis(1);

/// The sockets of all ports. [`open`](Self::open) binds them, and [`run`](Self::run) is the thread.
pub struct Forwarder {
    /// The port number and the interface name of each socket.
    socket_names: Vec<(u16, String)>,
    sockets: Vec<PacketSocket>,
    /// The index of each port's socket, by port number.
    socket_of_port: Vec<Option<usize>>,
    /// Whether a warning has been logged for each socket.
    warned: Vec<bool>,
    jobs: mpsc::Receiver<Option<Job>>,
    wakeup: Arc<EventFd>,
    cpu_port: Option<u16>,
    events: Sender<SwitchEvent>,
    started: Time,
    /// The switch's time, which counts from `started` and never goes backward.
    time: Time,
    frame: Vec<u8>,
    /// The frames that an interface had no room for, for example behind a slow qdisc. Their ports
    /// are paused until a retry succeeds, so the switch's queues grow meanwhile.
    blocked_frames: Vec<(u16, Vec<u8>)>,
}

impl Forwarder {
    pub fn open(
        interfaces: Vec<(u16, String)>,
        cpu_port: Option<u16>,
    ) -> Result<(Self, SwitchHandle, Receiver<SwitchEvent>)> {
        let mut netlink = Netlink::open()?;
        let (mut sockets, mut socket_of_port) =
            (Vec::new(), vec![None; usize::from(DROP_PORT) + 1]);
        let mut mtus = BTreeMap::new();
        for (port, name) in &interfaces {
            let link = netlink.link(name)?;
            mtus.insert(link.mtu, name);
            *socket_of_port.get_mut(usize::from(*port)).context("a port is above 511")? =
                Some(sockets.len());
            sockets.push(PacketSocket::open(&link, FrameFilter::All)?);
        }
        if mtus.len() > 1 {
            let each: Vec<_> = mtus.iter().map(|(mtu, name)| format!("{mtu} on {name}")).collect();
            tracing::warn!("MTUs differ ({}), so large frames will be lost", each.join(", "));
        }
        let (sender, jobs) = mpsc::channel();
        let wakeup = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let handle = SwitchHandle::new(sender, wakeup.clone(), cpu_port);
        let (events, event_receiver) = channel(MAX_EVENTS);
        let forwarder = Self {
            warned: vec![false; sockets.len()],
            socket_names: interfaces,
            sockets,
            socket_of_port,
            jobs,
            wakeup,
            cpu_port,
            events,
            started: clock::now(),
            time: Time(0),
            frame: Vec::new(),
            blocked_frames: Vec::new(),
        };
        Ok((forwarder, handle, event_receiver))
    }

    pub fn run(mut self, mut switch: Switch) -> Result<()> {
        process::prioritize_thread();
        switch.collect_digests();
        loop {
            for (port, frame) in std::mem::take(&mut self.blocked_frames) {
                self.frame = frame;
                switch.resume_port(port, clock::now() - self.started);
                self.send(&mut switch, port);
            }
            if (0..BATCH_SIZE).any(|_| !self.step(&mut switch)) {
                let retry = (!self.blocked_frames.is_empty()).then(|| clock::now() + RETRY_DELAY);
                let due = switch.next_departure().map(|time| self.started + time);
                let deadline = due.into_iter().chain(retry).min();
                let sources = self.sockets.iter().map(AsFd::as_fd).chain([self.wakeup.as_fd()]);
                if wait_for_input(sources, deadline)?.contains(&self.sockets.len()) {
                    self.wakeup.read()?;
                }
                // Catch up first, so that a job sees the current counters and not those of the last
                // wakeup.
                (0..BATCH_SIZE).any(|_| !self.step(&mut switch));
            }
            for job in self.jobs.try_iter() {
                let Some(job) = job else { return Ok(()) };
                let now = clock::now() - self.started;
                let is_idle = PacketSocket::earliest(&self.sockets).is_none()
                    && switch.next_departure().is_none_or(|due| due >= now);
                self.time = if is_idle { now } else { self.time };
                job(&mut switch, self.time);
            }
        }
    }

    /// Handles the earliest arrival or departure. Returns false if none is due.
    fn step(&mut self, switch: &mut Switch) -> bool {
        for digest in switch.drain_digests() {
            let _ = self.events.try_send(SwitchEvent::Digest(digest));
        }
        let now = clock::now() - self.started;
        let arrival = PacketSocket::earliest(&self.sockets);
        let arrival = arrival.map(|(socket, time)| (socket, (time - self.started).min(now)));
        let horizon = arrival.map_or(now, |(_, time)| time.max(self.time));
        if let Some(due) = switch.next_departure().filter(|due| *due <= horizon) {
            self.time = due;
            if let Some(departure) = switch.depart(&mut self.frame) {
                self.send(switch, departure.port);
            }
        } else if let Some((socket, _)) = arrival {
            self.time = horizon;
            if self.sockets[socket].receive(&mut self.frame) && !self.frame.is_empty() {
                switch.receive_owned(
                    self.socket_names[socket].0,
                    &mut self.frame,
                    SimMetadata::default(),
                    self.time,
                );
            } else {
                self.warn(
                    socket,
                    "a frame was larger than the MTU; turn offloads off with `ethtool -K`",
                );
            }
        } else {
            return false;
        }
        true
    }

    fn send(&mut self, switch: &mut Switch, port: u16) {
        if Some(port) == self.cpu_port {
            return drop(self.events.try_send(SwitchEvent::PacketIn(self.frame.clone())));
        }
        let Some(socket) = self.socket_of_port[usize::from(port)] else { return };
        match self.sockets[socket].send(&self.frame) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                switch.pause_port(port);
                self.blocked_frames.push((port, std::mem::take(&mut self.frame)));
            }
            Err(error) => self.warn(
                socket,
                &format!("cannot send a frame of {} bytes: {error}", self.frame.len()),
            ),
        }
    }

    fn warn(&mut self, socket: usize, message: &str) {
        if !std::mem::replace(&mut self.warned[socket], true) {
            tracing::warn!("{}: {message} (this is said once)", self.socket_names[socket].1);
        }
    }
}
