//! The forwarding thread, which moves frames between network interfaces and the switch.
//!
//! This thread owns the switch. It handles an arrival at the time of the kernel's timestamp, and a
//! departure at the time that it was due, so waking up late does not distort the queues.

use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_dataplane::{LAST_PORT, Switch};
use quench_linux::{PacketSocket, clock, process, wait_for_input};
use quench_units::Time;
use tokio::sync::mpsc::{Receiver, Sender, channel};

use crate::handle::{Attachment, Command, SwitchEvent, SwitchHandle};

/// The maximum number of arrivals and departures to handle before the control plane gets a turn.
const BATCH_SIZE: usize = 256;

/// The capacity of the queue of events for the server. Further events are dropped while it is full.
const MAX_EVENTS: usize = 1024;

/// How long to wait before retrying a frame for which the interface had no room.
const RETRY_DELAY: Time = Time::from_millis(1);

/// A port that has an interface.
struct Port {
    id: u16,
    attachment: Attachment,
    has_warned: bool,
}

impl Port {
    fn warn(&mut self, message: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("{}: {message} (this is said once)", self.attachment.interface);
        }
    }
}

/// The state of the forwarding thread, which [`run`](Self::run) is.
pub struct Forwarder {
    ports: Vec<Port>,
    /// The position of each port in `ports`, by port number.
    positions: Vec<Option<usize>>,
    commands: mpsc::Receiver<Command>,
    wakeup: Arc<EventFd>,
    cpu_port: Option<u16>,
    events: Sender<SwitchEvent>,
    started: Time,
    /// The switch's time, which counts from `started` and never goes backward.
    time: Time,
    frame: Vec<u8>,
    /// The frames that an interface had no room for, for example behind a slow qdisc. Their ports
    /// are stopped until a retry succeeds, so the switch's queues grow meanwhile.
    blocked_frames: Vec<(u16, Vec<u8>)>,
}

impl Forwarder {
    /// Makes a forwarder with no ports. The handle attaches them.
    pub fn new(cpu_port: Option<u16>) -> Result<(Self, SwitchHandle, Receiver<SwitchEvent>)> {
        let (sender, commands) = mpsc::channel();
        let wakeup = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let handle = SwitchHandle::new(sender, wakeup.clone(), cpu_port);
        let (events, event_receiver) = channel(MAX_EVENTS);
        let forwarder = Self {
            ports: Vec::new(),
            positions: vec![None; usize::from(LAST_PORT) + 1],
            commands,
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
                switch.start_port(port, clock::now() - self.started);
                self.send(&mut switch, port);
            }
            if (0..BATCH_SIZE).any(|_| !self.step(&mut switch)) {
                let retry = (!self.blocked_frames.is_empty()).then(|| clock::now() + RETRY_DELAY);
                let due = switch.next_departure().map(|time| self.started + time);
                let deadline = due.into_iter().chain(retry).min();
                let sources = self.sockets().map(AsFd::as_fd).chain([self.wakeup.as_fd()]);
                if wait_for_input(sources, deadline)?.contains(&self.ports.len()) {
                    self.wakeup.read()?;
                }
                // Catch up first, so that a job sees the current counters and not those of the last
                // wakeup.
                (0..BATCH_SIZE).any(|_| !self.step(&mut switch));
            }
            while let Ok(command) = self.commands.try_recv() {
                match command {
                    Command::Run(job) => {
                        let now = clock::now() - self.started;
                        let is_idle = PacketSocket::earliest(self.sockets()).is_none()
                            && switch.next_departure().is_none_or(|due| due >= now);
                        self.time = if is_idle { now } else { self.time };
                        job(&mut switch, self.time);
                    }
                    Command::Attach(port, attachment) => self.attach(port, attachment),
                    Command::Stop => return Ok(()),
                }
            }
        }
    }

    fn sockets(&self) -> impl Iterator<Item = &PacketSocket> {
        self.ports.iter().map(|port| &port.attachment.socket)
    }

    fn attach(&mut self, id: u16, attachment: Option<Attachment>) {
        if let Some(position) = self.positions[usize::from(id)].take() {
            // Closing a packet socket waits for the kernel, which must not hold up the other ports.
            let old = self.ports.remove(position);
            tokio::task::spawn_blocking(|| drop(old));
        }
        self.ports.extend(attachment.map(|attachment| Port { id, attachment, has_warned: false }));
        for (position, port) in self.ports.iter().enumerate() {
            self.positions[usize::from(port.id)] = Some(position);
        }
    }

    /// Handles the earliest arrival or departure. Returns false if none is due.
    fn step(&mut self, switch: &mut Switch) -> bool {
        for digest in switch.drain_digests() {
            let _ = self.events.try_send(SwitchEvent::Digest(digest));
        }
        let now = clock::now() - self.started;
        let arrival = PacketSocket::earliest(self.sockets());
        let arrival = arrival.map(|(position, time)| (position, (time - self.started).min(now)));
        let horizon = arrival.map_or(now, |(_, time)| time.max(self.time));
        if let Some(due) = switch.next_departure().filter(|due| *due <= horizon) {
            self.time = due;
            if let Some(departure) = switch.depart(&mut self.frame) {
                self.send(switch, departure.port);
            }
        } else if let Some((position, _)) = arrival {
            self.time = horizon;
            let port = &mut self.ports[position];
            if port.attachment.socket.receive(&mut self.frame) && !self.frame.is_empty() {
                switch.receive(port.id, &self.frame, self.time);
            } else {
                port.warn("a frame was larger than the MTU; turn offloads off with `ethtool -K`");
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
        let Some(position) = self.positions[usize::from(port)] else { return };
        let Err(error) = self.ports[position].attachment.socket.send(&self.frame) else { return };
        match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EAGAIN) => {
                switch.stop_port(port);
                self.blocked_frames.push((port, std::mem::take(&mut self.frame)));
            }
            // The interface is down or gone, which `ports` logs.
            Some(Errno::ENETDOWN | Errno::ENXIO) => {}
            _ => self.ports[position]
                .warn(&format!("cannot send a frame of {} bytes: {error}", self.frame.len())),
        }
    }
}
