//! The thread that moves frames between real interfaces and the switch.
//!
//! It owns the switch. Arrivals are handled at the time that the kernel stamped on them, and
//! departures at the time that they were due, so waking late does not distort the queues.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use nix::sys::eventfd::{EfdFlags, EventFd};
use num_bigint::BigUint;
use quench_dataplane::packet::SimMetadata;
use quench_dataplane::switch::{DROP_PORT, Switch};
use quench_linux::{Frames, Netlink, PacketSocket, clock, process, wait_for_input};
use quench_units::Time;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::sync::oneshot;
use tonic::Status;

/// The most frames that are handled before the control plane gets a turn.
const BATCH: usize = 256;

/// Notices that the server has not taken yet. More are lost.
const MAX_NOTICES: usize = 1024;

/// How soon a frame is tried again for which its interface had no room.
const RETRY: Time = Time::from_millis(1);

/// It gets the switch's time.
type Job = Box<dyn FnOnce(&mut Switch, Time) + Send>;

/// What the switch has for its controller.
pub enum Notice {
    Frame(Vec<u8>),
    /// The id of the field list, and the values.
    Digest(u64, Vec<BigUint>),
}

/// The way to the switch from other threads. The ports' thread ends when it is dropped.
pub struct Remote {
    jobs: mpsc::Sender<Option<Job>>,
    bell: Arc<EventFd>,
    cpu_port: Option<u16>,
}

impl Remote {
    /// Runs `job` between two frames.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        self.call_timed(|switch, _| job(switch)).await
    }

    /// Has a frame arrive at the CPU port.
    pub async fn inject(&self, frame: Vec<u8>) -> Result<(), Status> {
        let missing = || Status::failed_precondition("start the switch with --cpu-port");
        let port = self.cpu_port.ok_or_else(missing)?;
        let receive = move |switch: &mut Switch, now| {
            switch.receive(port, &frame, now);
            Ok(())
        };
        self.call_timed(receive).await
    }

    async fn call_timed<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch, Time) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.post(Some(Box::new(move |switch, now| drop(reply.send(job(switch, now))))));
        answer.await.map_err(|_| Status::unavailable("the switch has stopped"))?
    }

    fn post(&self, job: Option<Job>) {
        if self.jobs.send(job).is_ok() {
            let _ = self.bell.write(1);
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.post(None);
    }
}

pub struct Ports {
    /// Each socket's port and interface.
    names: Vec<(u16, String)>,
    sockets: Vec<PacketSocket>,
    /// For each port, its socket.
    by_number: Vec<Option<usize>>,
    /// Whether a socket's failure to send has been logged.
    warned: Vec<bool>,
    jobs: mpsc::Receiver<Option<Job>>,
    bell: Arc<EventFd>,
    cpu_port: Option<u16>,
    notices: Sender<Notice>,
    started: Time,
    /// The switch's time, which counts from `started` and never goes back.
    time: Time,
    frame: Vec<u8>,
    /// The frames that wait for room, as behind a slow qdisc. Their ports' queues grow meanwhile.
    held: Vec<(u16, Vec<u8>)>,
}

impl Ports {
    pub fn open(
        interfaces: Vec<(u16, String)>,
        cpu_port: Option<u16>,
    ) -> Result<(Self, Remote, Receiver<Notice>)> {
        let mut netlink = Netlink::open()?;
        let (mut sockets, mut by_number) = (Vec::new(), vec![None; usize::from(DROP_PORT) + 1]);
        let mut mtus = BTreeMap::new();
        for (port, name) in &interfaces {
            let link = netlink.link(name)?;
            mtus.insert(link.mtu, name);
            *by_number.get_mut(usize::from(*port)).context("a port is above 511")? =
                Some(sockets.len());
            sockets.push(PacketSocket::open(&link, Frames::All)?);
        }
        if mtus.len() > 1 {
            let each: Vec<_> = mtus.iter().map(|(mtu, name)| format!("{mtu} on {name}")).collect();
            tracing::warn!("MTUs differ ({}), so large frames will be lost", each.join(", "));
        }
        let (sender, jobs) = mpsc::channel();
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let remote = Remote { jobs: sender, bell: bell.clone(), cpu_port };
        let (notices, noticed) = channel(MAX_NOTICES);
        let ports = Self {
            warned: vec![false; sockets.len()],
            names: interfaces,
            sockets,
            by_number,
            jobs,
            bell,
            cpu_port,
            notices,
            started: clock::now(),
            time: Time(0),
            frame: Vec::new(),
            held: Vec::new(),
        };
        Ok((ports, remote, noticed))
    }

    pub fn run(mut self, mut switch: Switch) -> Result<()> {
        process::be_punctual();
        switch.traffic.digests = Some(Vec::new());
        loop {
            for (port, frame) in std::mem::take(&mut self.held) {
                self.frame = frame;
                switch.traffic.queues.release(port, clock::now() - self.started);
                self.send(&mut switch, port);
            }
            if (0..BATCH).any(|_| !self.step(&mut switch)) {
                let retry = (!self.held.is_empty()).then(|| clock::now() + RETRY);
                let due = switch.next_departure().map(|time| self.started + time);
                let deadline = due.into_iter().chain(retry).min();
                let sources = self.sockets.iter().map(AsFd::as_fd).chain([self.bell.as_fd()]);
                if wait_for_input(sources, deadline)?.contains(&self.sockets.len()) {
                    self.bell.read()?;
                }
                // A job sees the counters as of now, not as of the last time that this woke.
                (0..BATCH).any(|_| !self.step(&mut switch));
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

    /// Handles the earliest arrival or departure. Gives false if none is due.
    fn step(&mut self, switch: &mut Switch) -> bool {
        for (list, values) in switch.traffic.digests.iter_mut().flat_map(|all| all.drain(..)) {
            let _ = self.notices.try_send(Notice::Digest(list, values));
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
                switch.take(
                    self.names[socket].0,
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
            return drop(self.notices.try_send(Notice::Frame(self.frame.clone())));
        }
        let Some(socket) = self.by_number[usize::from(port)] else { return };
        match self.sockets[socket].send(&self.frame) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                switch.traffic.queues.hold(port);
                self.held.push((port, std::mem::take(&mut self.frame)));
            }
            Err(error) => self.warn(
                socket,
                &format!("cannot send a frame of {} bytes: {error}", self.frame.len()),
            ),
        }
    }

    fn warn(&mut self, socket: usize, trouble: &str) {
        if !std::mem::replace(&mut self.warned[socket], true) {
            tracing::warn!("{}: {trouble} (this is said once)", self.names[socket].1);
        }
    }
}
