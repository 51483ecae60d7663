//! A delay line between pairs of interfaces, for kernels without netem.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Result;
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_linux::{FrameFilter, Netlink, PacketSocket, clock, process, wait_for_input};
use quench_units::Time;

/// The limit on the frames in flight in one direction of a link. Any more are dropped.
const MAX_IN_FLIGHT: usize = 200_000;
/// At most this many frames are read or sent for one link before the others get a turn.
const BATCH: usize = 64;
/// The longest time for which arriving frames stay unread in their socket's ring.
const MAX_SLEEP: Time = Time::from_micros(500);

/// Two interfaces, and the delay from either to the other.
#[derive(Debug, Clone)]
pub struct DelayedLink {
    pub ends: [String; 2],
    pub delay: Time,
}

/// A thread that forwards frames after their delay, until this is dropped.
pub struct DelayLine {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

/// One direction of a link. Its frames arrive on `socket`, and leave through the socket of the
/// opposite direction, whose index differs in the lowest bit.
struct Direction {
    socket: PacketSocket,
    delay: Time,
    in_flight: VecDeque<(Time, Vec<u8>)>,
}

impl DelayLine {
    pub fn start(links: &[DelayedLink]) -> Result<Self> {
        let (mut netlink, mut directions) = (Netlink::open()?, Vec::new());
        for link in links {
            for end in &link.ends {
                let socket = PacketSocket::open(&netlink.link(end)?, FrameFilter::All)?;
                directions.push(Direction {
                    socket,
                    delay: link.delay,
                    in_flight: VecDeque::new(),
                });
            }
        }
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let stop_event = stop.clone();
        let thread = std::thread::spawn(move || {
            if let Err(error) = forward_frames(directions, &stop_event) {
                tracing::error!("the delay line stopped: {error}");
            }
        });
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn forward_frames(mut directions: Vec<Direction>, stop: &EventFd) -> std::io::Result<()> {
    process::prioritize_thread();
    let max_sleep = directions.iter().map(|direction| direction.delay).fold(MAX_SLEEP, Time::min);
    // Under load, frames that are due close together leave together, which saves wake-ups here and
    // in the switch. None is late by more than a tick.
    let tick = Time(max_sleep.0 / 4);
    let mut free_buffers: Vec<Vec<u8>> = Vec::new();
    loop {
        let woke = clock::now();
        for direction in &mut directions {
            for _ in 0..BATCH {
                let Some((_, arrival)) = PacketSocket::earliest([&direction.socket]) else { break };
                let mut frame = free_buffers.pop().unwrap_or_default();
                direction.socket.receive(&mut frame);
                if direction.in_flight.len() < MAX_IN_FLIGHT {
                    direction
                        .in_flight
                        .push_back((arrival.min(clock::now()) + direction.delay, frame));
                }
            }
        }
        let next = |directions: &[Direction]| {
            directions
                .iter()
                .zip(0..)
                .filter_map(|(direction, at)| Some((direction.in_flight.front()?.0, at)))
                .min()
        };
        for _ in 0..BATCH * directions.len() {
            let Some((_, at)) = next(&directions).filter(|(due, _)| *due <= clock::now()) else {
                break;
            };
            let Some((_, frame)) = directions[at].in_flight.pop_front() else { break };
            // As on a cable, a frame that cannot leave is lost.
            let _ = directions[at ^ 1].socket.send(&frame);
            free_buffers.push(frame);
        }
        // The kernel timestamps arrivals, so they need not wake a thread that is about to wake
        // anyway.
        let deadline = next(&directions).map(|(due, _)| due.max(woke + tick));
        let listening = deadline.is_none_or(|due| due > clock::now() + max_sleep);
        let sockets =
            directions.iter().filter(|_| listening).map(|direction| direction.socket.as_fd());
        if wait_for_input([stop.as_fd()].into_iter().chain(sockets), deadline)?.contains(&0) {
            return Ok(());
        }
    }
}
