//! A delay line between pairs of interfaces, for kernels without netem.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Result;
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_linux::{Frames, Netlink, PacketSocket, clock, process, wait_for_input};
use quench_units::Time;

/// The most frames in flight on one link, each way.
const CAPACITY: usize = 200_000;
/// The most frames that one link reads or sends before the others get a turn.
const BATCH: usize = 64;
/// The longest that arrivals are left in their ring.
const MAX_NAP: Time = Time::from_micros(500);

/// Two interfaces, and the delay from either to the other.
#[derive(Debug, Clone)]
pub struct Span {
    pub ends: [String; 2],
    pub delay: Time,
}

/// Carries frames until it is dropped.
pub struct Wire {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

/// Frames from `socket` leave through the neighbor of this lane, whose position differs by one bit.
struct Lane {
    socket: PacketSocket,
    delay: Time,
    in_flight: VecDeque<(Time, Vec<u8>)>,
}

impl Wire {
    pub fn start(spans: &[Span]) -> Result<Self> {
        let (mut netlink, mut lanes) = (Netlink::open()?, Vec::new());
        for span in spans {
            for end in &span.ends {
                let socket = PacketSocket::open(&netlink.link(end)?, Frames::All)?;
                lanes.push(Lane { socket, delay: span.delay, in_flight: VecDeque::new() });
            }
        }
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let bell = stop.clone();
        let thread = std::thread::spawn(move || {
            if let Err(error) = carry(lanes, &bell) {
                tracing::error!("the delay line stopped: {error}");
            }
        });
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn carry(mut lanes: Vec<Lane>, stop: &EventFd) -> std::io::Result<()> {
    process::be_punctual();
    let nap = lanes.iter().map(|lane| lane.delay).fold(MAX_NAP, Time::min);
    // Under load, frames that are due close together leave together, which saves wake-ups here and
    // in the switch. None is late by more than a tick.
    let tick = Time(nap.0 / 4);
    let mut spare: Vec<Vec<u8>> = Vec::new();
    loop {
        let woke = clock::now();
        for lane in &mut lanes {
            for _ in 0..BATCH {
                let Some((_, arrival)) = PacketSocket::earliest([&lane.socket]) else { break };
                let mut frame = spare.pop().unwrap_or_default();
                lane.socket.receive(&mut frame);
                if lane.in_flight.len() < CAPACITY {
                    lane.in_flight.push_back((arrival.min(clock::now()) + lane.delay, frame));
                }
            }
        }
        let next = |lanes: &[Lane]| {
            lanes
                .iter()
                .zip(0..)
                .filter_map(|(lane, at)| Some((lane.in_flight.front()?.0, at)))
                .min()
        };
        for _ in 0..BATCH * lanes.len() {
            let Some((_, at)) = next(&lanes).filter(|(due, _)| *due <= clock::now()) else { break };
            let Some((_, frame)) = lanes[at].in_flight.pop_front() else { break };
            // As on a cable, a frame that cannot leave is lost.
            let _ = lanes[at ^ 1].socket.send(&frame);
            spare.push(frame);
        }
        // The kernel stamps arrivals, so they need not wake a thread that is about to wake anyway.
        let deadline = next(&lanes).map(|(due, _)| due.max(woke + tick));
        let listening = deadline.is_none_or(|due| due > clock::now() + nap);
        let sockets = lanes.iter().filter(|_| listening).map(|lane| lane.socket.as_fd());
        if wait_for_input([stop.as_fd()].into_iter().chain(sockets), deadline)?.contains(&0) {
            return Ok(());
        }
    }
}
