//! A delay line between pairs of interfaces, for kernels without netem. It can also add jitter, lose
//! frames, and obey PFC in a host's place.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use nix::sys::eventfd::{EfdFlags, EventFd};
use quench_congestion::pfc::PauseFrame;
use quench_linux::{FrameFilter, Netlink, PacketSocket, clock, process, wait_for_input};
use quench_units::{Fraction, Priorities, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::nic::Nic;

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

/// What one direction of a link does to its frames.
#[derive(Debug, Clone, Copy)]
pub struct Impairment {
    pub delay: Time,
    /// Each frame's delay is drawn evenly from `delay - jitter` to `delay + jitter`, and is at
    /// least 0. As with netem, a frame can therefore overtake another.
    pub jitter: Time,
    /// The probability that a frame is lost.
    pub loss: Fraction,
}

impl Impairment {
    /// Draws the delay of one frame, or `None` if the frame is lost.
    fn draw(&self, random: &mut impl RngExt) -> Option<Time> {
        let is_lost = random.random_range(0..self.loss.denominator()) < self.loss.numerator();
        let offset = Time(random.random_range(0..=(self.jitter + self.jitter).0));
        (!is_lost).then(|| self.delay + offset - self.jitter)
    }
}

/// A thread that forwards frames after their delay, until this is dropped.
pub struct DelayLine {
    /// The interface at which the frames of each direction arrive.
    interfaces: Vec<String>,
    changes: mpsc::Sender<(usize, Change)>,
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

/// One direction of a link. Its frames arrive on `socket`, and leave through the socket of the
/// opposite direction, whose index differs in the lowest bit.
struct Direction {
    socket: PacketSocket,
    impairment: Impairment,
    /// The frames are in the order in which they are due.
    in_flight: VecDeque<(Time, Vec<u8>)>,
    /// The frames pass this before their delay. It takes the opposite direction's pause frames.
    nic: Option<Nic>,
}

enum Change {
    Impairment(Impairment),
    Nic(Box<Nic>),
    Priorities(Box<Priorities>),
}

impl Direction {
    /// Starts a frame's delay at `time`, or returns the frame if it is lost.
    fn launch(&mut self, frame: Vec<u8>, time: Time, random: &mut impl RngExt) -> Option<Vec<u8>> {
        let Some(delay) =
            self.impairment.draw(random).filter(|_| self.in_flight.len() < MAX_IN_FLIGHT)
        else {
            return Some(frame);
        };
        let place = self.in_flight.partition_point(|other| other.0 <= time + delay);
        self.in_flight.insert(place, (time + delay, frame));
        None
    }

    /// Launches the frames that have left the NIC by `now`.
    fn run_nic(&mut self, now: Time, random: &mut impl RngExt) {
        while let Some((time, frame)) = self.nic.as_mut().and_then(|nic| nic.pop(now)) {
            self.launch(frame, time, random);
        }
    }
}

impl DelayLine {
    pub fn start(links: &[DelayedLink]) -> Result<Self> {
        Self::start_impaired(links, Time(0), Fraction::ZERO)
    }

    /// Starts links that all have this `jitter` and this `loss`, in each direction.
    pub fn start_impaired(links: &[DelayedLink], jitter: Time, loss: Fraction) -> Result<Self> {
        let (mut netlink, mut directions) = (Netlink::open()?, Vec::new());
        for link in links {
            for end in &link.ends {
                let socket = PacketSocket::open(&netlink.link(end)?, FrameFilter::All)?;
                directions.push(Direction {
                    socket,
                    impairment: Impairment { delay: link.delay, jitter, loss },
                    in_flight: VecDeque::new(),
                    nic: None,
                });
            }
        }
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let stop_event = stop.clone();
        let (changes, changed) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            if let Err(error) = forward_frames(directions, &changed, &stop_event) {
                tracing::error!("the delay line stopped: {error}");
            }
        });
        let interfaces = links.iter().flat_map(|link| link.ends.clone()).collect();
        Ok(Self { interfaces, changes, stop, thread: Some(thread) })
    }

    /// Changes what happens to the frames that arrive at `interface`. Frames that are in flight
    /// keep their delay.
    pub fn change(&self, interface: &str, impairment: Impairment) -> Result<()> {
        self.send(interface, Change::Impairment(impairment))
    }

    /// Makes the frames that arrive at `interface` pass through a NIC.
    pub(crate) fn add_nic(&self, interface: &str, nic: Nic) -> Result<()> {
        self.send(interface, Change::Nic(Box::new(nic)))
    }

    pub(crate) fn set_priorities(&self, interface: &str, priorities: Priorities) -> Result<()> {
        self.send(interface, Change::Priorities(Box::new(priorities)))
    }

    fn send(&self, interface: &str, change: Change) -> Result<()> {
        let direction = self.interfaces.iter().position(|name| name == interface);
        let direction =
            direction.with_context(|| format!("{interface} is not an end of a link"))?;
        self.changes.send((direction, change)).ok().context("the delay line has stopped")
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        if self.stop.write(1).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

/// Returns how long arriving frames may stay unread, without any of them becoming overdue.
fn longest_sleep(directions: &[Direction]) -> Time {
    let least_delays = directions.iter().map(|it| it.impairment.delay - it.impairment.jitter);
    least_delays.fold(MAX_SLEEP, Time::min)
}

fn forward_frames(
    mut directions: Vec<Direction>,
    changes: &mpsc::Receiver<(usize, Change)>,
    stop: &EventFd,
) -> std::io::Result<()> {
    process::prioritize_thread();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(clock::now().0);
    let mut max_sleep = longest_sleep(&directions);
    let mut free_buffers: Vec<Vec<u8>> = Vec::new();
    loop {
        let woke = clock::now();
        // A change matters only to the next frame, whose arrival wakes this thread.
        for (at, change) in changes.try_iter() {
            let direction = &mut directions[at];
            match change {
                Change::Impairment(impairment) => direction.impairment = impairment,
                Change::Nic(nic) => direction.nic = Some(*nic),
                Change::Priorities(all) => {
                    direction.nic.iter_mut().for_each(|it| it.set_priorities(*all, woke))
                }
            }
            max_sleep = longest_sleep(&directions);
        }
        for direction in &mut directions {
            for _ in 0..BATCH {
                let Some((_, arrival)) = PacketSocket::earliest([&direction.socket]) else { break };
                let mut frame = free_buffers.pop().unwrap_or_default();
                direction.socket.receive(&mut frame);
                let arrival = arrival.min(clock::now());
                direction.run_nic(arrival, &mut random);
                match &mut direction.nic {
                    Some(nic) => nic.push(frame, arrival),
                    None => free_buffers.extend(direction.launch(frame, arrival, &mut random)),
                }
            }
            direction.run_nic(woke, &mut random);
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
            match directions[at ^ 1].nic.as_mut().zip(PauseFrame::parse(&frame)) {
                Some((nic, pause)) => nic.on_pause_frame(pause, clock::now()),
                // As on a cable, a frame that cannot leave is lost.
                None => _ = directions[at ^ 1].socket.send(&frame),
            }
            free_buffers.push(frame);
        }
        // Under load, frames that are due close together leave together, which saves wake-ups here
        // and in the switch. None is late by more than a tick.
        let tick = Time(max_sleep.0 / 4);
        // The kernel timestamps arrivals, so they need not wake a thread that is about to wake
        // anyway.
        let of_nics = directions.iter().filter_map(|direction| direction.nic.as_ref()?.deadline());
        let deadline = of_nics
            .chain(next(&directions).map(|(due, _)| due))
            .min()
            .map(|due| due.max(woke + tick));
        let listening = deadline.is_none_or(|due| due > clock::now() + max_sleep);
        let sockets =
            directions.iter().filter(|_| listening).map(|direction| direction.socket.as_fd());
        if wait_for_input([stop.as_fd()].into_iter().chain(sockets), deadline)?.contains(&0) {
            return Ok(());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the delays in microseconds of those of 10,000 frames that are not lost.
    fn delays(delay: u64, jitter: u64, loss: Fraction) -> Vec<u64> {
        let [delay, jitter] = [delay, jitter].map(Time::from_micros);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let drawn =
            (0..10_000).filter_map(|_| Impairment { delay, jitter, loss }.draw(&mut random));
        drawn.map(|delay| delay.0 / 1000).collect()
    }

    #[test]
    fn loss_takes_its_share_of_the_frames() {
        assert_eq!(delays(7, 0, Fraction::ZERO), [7; 10_000]);
        assert!(delays(7, 0, Fraction::ONE).is_empty());
        // The number of losses has a mean of 100, and a standard deviation of 10.
        assert!(delays(7, 0, Fraction::new(1, 100)).len().abs_diff(9900) < 40);
    }

    #[test]
    fn jitter_spreads_delays_evenly_and_never_below_zero() {
        let spread = delays(1000, 400, Fraction::ZERO);
        for quarter in [600..800, 800..1000, 1000..1200, 1200..1401] {
            assert!(spread.iter().filter(|it| quarter.contains(*it)).count().abs_diff(2500) < 200);
        }
        assert!(spread.iter().all(|delay| (600..=1400).contains(delay)));
        assert!(delays(100, 400, Fraction::ZERO).iter().all(|delay| *delay <= 500));
    }
}
