//! The transient model: what follows when flows under QCN or DCQCN start together at line rate.
//!
//! The papers' models give all flows one rate, and so cannot show an unfair start. Here the queue is
//! still a fluid, but each flow has its own reaction point, which is the one that hosts run. The
//! cost grows with the notifications and the recovery cycles, and not with the packets.
//!
//! Each flow's clock is shifted by its delay to the switch. A new rate therefore reaches the queue at
//! once, and a notification takes the whole loop's delay.

mod marks;
mod samples;
mod sources;

use std::collections::VecDeque;

use quench_congestion::reaction::Constants;
use quench_mechanisms::ecn::Marking;
use quench_mechanisms::qcn::CongestionPoint;
use quench_units::{Packets, Time};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use sources::Sources;

use crate::criteria::{Figures, MIN_JAIN};
use crate::error::check_range;
use crate::study::json::in_seconds;
use crate::{Flows, ParameterError, Port, network};

pub const MAX_FLOWS: u64 = 5000;
/// A run with more events than this is given up.
pub const MAX_EVENTS: u64 = 5_000_000;
/// The flows' shares are read this many times in T.
const READINGS: usize = 20;
/// The time to fairness is judged by the shares over this many readings.
const FAIRNESS_READINGS: usize = 5;

/// How the port tells its flows about congestion.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Signal {
    Qcn(CongestionPoint),
    /// The port marks packets, and their receivers notify the senders.
    Marks(Marking),
}

#[derive(Debug, Clone, Copy)]
pub struct Setting {
    pub port: Port,
    pub buffer: Packets,
    /// A lossless queue that is full pauses its senders, and drops nothing.
    pub is_lossless: bool,
    pub flows: Flows,
    pub reaction_delay: Time,
    /// T. The run ends at 2T.
    pub settling_time: Time,
    pub signal: Signal,
    pub constants: Constants,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Transient {
    /// When the flows first fit the link, with the queue down to twice Qeq or to the top of the ramp.
    /// It is `None` if they do not by 2T.
    #[serde(rename = "drain_s", serialize_with = "in_seconds")]
    pub drain_time: Option<Time>,
    /// The packets that are lost until then.
    pub early_drops: u64,
    /// From when on Jain's index stays at 0.9 or more. It is `None` if it does not by 2T.
    #[serde(rename = "fairness_s", serialize_with = "in_seconds")]
    pub fairness_time: Option<Time>,
    #[serde(flatten)]
    pub settled: Figures,
    /// The work that the run took.
    #[serde(skip)]
    pub events: u64,
}

/// The port's fluid queue, with its totals since the start.
#[derive(Debug, Clone, Copy, Default)]
struct Queue {
    capacity: f64,
    buffer: f64,
    now: f64,
    depth: f64,
    /// The sum of the flows' rates.
    load: f64,
    sent: f64,
    dropped: f64,
    /// The integrals over time of the depth, and of the part of the load that was accepted.
    depth_seconds: f64,
    accepted_seconds: f64,
}

/// A notification on its way to a flow's reaction point.
struct Notification {
    due: f64,
    flow: usize,
    feedback: u8,
    starts_limiter: bool,
}

/// The state that a [`Notifier`] works on.
struct Network {
    queue: Queue,
    sources: Sources,
    random: Xoshiro256PlusPlus,
    delay: f64,
    notifications: VecDeque<Notification>,
}

/// The switch's part of the loop. It picks packets as a Poisson process, and notifies their flows.
trait Notifier {
    /// Returns the packets that it picks in a second, and until when that rate holds.
    fn picking_rate(&self, network: &Network) -> (f64, f64);

    fn pick(&mut self, network: &mut Network);

    /// Handles whatever is due by now.
    fn on_time(&mut self, _network: &mut Network) {}
}

impl Signal {
    pub fn qeq(self) -> Option<Packets> {
        match self {
            Self::Qcn(point) => Some(point.qeq),
            Self::Marks(_) => None,
        }
    }
}

impl Queue {
    fn growth(&self) -> f64 {
        let excess = self.load - self.capacity;
        let is_stopped = if excess > 0.0 { self.depth >= self.buffer } else { self.depth <= 0.0 };
        if is_stopped { 0.0 } else { excess }
    }

    /// Returns the part of the load that finds room.
    fn accepted(&self) -> f64 {
        if self.depth >= self.buffer { (self.capacity / self.load).min(1.0) } else { 1.0 }
    }

    /// Returns when the queue will be full or empty, if the load stays as it is.
    fn next_limit(&self) -> f64 {
        match self.growth() {
            growth if growth > 0.0 => self.now + (self.buffer - self.depth) / growth,
            growth if growth < 0.0 => self.now - self.depth / growth,
            _ => f64::INFINITY,
        }
    }

    /// `time` must not be past [`next_limit`](Self::next_limit).
    fn advance(&mut self, time: f64) {
        let (span, growth, accepted) = (time - self.now, self.growth(), self.accepted());
        let depth = match time >= self.next_limit() {
            true if growth > 0.0 => self.buffer,
            true => 0.0,
            false => (self.depth + growth * span).clamp(0.0, self.buffer),
        };
        self.sent += (self.load * accepted - growth) * span;
        self.dropped += self.load * (1.0 - accepted) * span;
        self.depth_seconds += self.depth.midpoint(depth) * span;
        self.accepted_seconds += accepted * span;
        (self.now, self.depth) = (time, depth);
    }

    /// Returns the packets that wait only because paced flows do not interleave evenly. At full load,
    /// that is the mean of the nD/D/1 queue.
    fn interleaving(&self, flows: usize) -> f64 {
        let full = ((std::f64::consts::PI * flows as f64 / 8.0).sqrt() - 2.0 / 3.0).max(0.0);
        let idle = if self.depth > 0.0 { 0.0 } else { (1.0 - self.load / self.capacity).max(0.0) };
        full / (1.0 + idle * (flows as f64).sqrt()).powi(2)
    }
}

impl Network {
    /// Draws from a bell curve with a mean of 0 and a variance of 1.
    fn noise(&mut self) -> f64 {
        let mut draw = || self.random.random::<f64>();
        2.0 * (draw() + draw() + draw() - 1.5)
    }

    /// Notifies `flow` of a packet that leaves the queue after `wait`.
    fn notify(&mut self, flow: usize, wait: f64, feedback: u8, starts_limiter: bool) {
        let due = self.queue.now + wait + self.delay;
        self.notifications.push_back(Notification { due, flow, feedback, starts_limiter });
    }

    fn exponential(&mut self) -> f64 {
        -(1.0 - self.random.random::<f64>()).ln()
    }
}

impl Setting {
    /// Runs the model until 2T. The same `seed` gives the same result.
    pub fn run(&self, seed: u64) -> Result<Transient, ParameterError> {
        match self.signal {
            Signal::Qcn(point) => {
                self.run_with(samples::Sampler::new(point), 2 * point.qeq.0, seed)
            }
            Signal::Marks(marking) => {
                let interval = self.constants.notification_interval();
                self.run_with(marks::Marker::new(marking, interval), marking.max.0, seed)
            }
        }
    }

    fn run_with(
        &self,
        mut notifier: impl Notifier,
        drained_depth: u64,
        seed: u64,
    ) -> Result<Transient, ParameterError> {
        let (capacity, (_, rtt)) = (self.port.capacity()?, self.flows.checked()?);
        let flows = check_range("flows", self.flows.count, 1, MAX_FLOWS)? as usize;
        let buffer = network::packets("buffer", self.buffer, 1)?;
        let mut net = Network {
            queue: Queue { capacity, buffer, load: capacity * flows as f64, ..Queue::default() },
            sources: Sources::new(flows, self.port, self.constants, seed),
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            delay: rtt + self.reaction_delay.as_secs_f64(),
            notifications: VecDeque::new(),
        };
        let period = self.settling_time.as_secs_f64() / READINGS as f64;
        let mut readings = vec![(net.queue, vec![0.0; flows])];
        let (mut events, mut drained, mut until_pick) = (0, None, net.exponential());
        while readings.len() <= 2 * READINGS {
            let (rate, rate_ends) = notifier.picking_rate(&net);
            let (now, reading) = (net.queue.now, period * readings.len() as f64);
            let pick = now + until_pick / rate;
            let arrival = net.notifications.front().map_or(f64::INFINITY, |it| it.due);
            let others = [rate_ends, reading, arrival, net.sources.due(), net.queue.next_limit()];
            let time = others.into_iter().fold(pick, f64::min).max(now);
            net.queue.advance(time);
            if time >= pick {
                notifier.pick(&mut net);
                until_pick = net.exponential();
            } else {
                until_pick -= rate * (time - now);
            }
            notifier.on_time(&mut net);
            if time >= arrival {
                let notification = net.notifications.pop_front().expect("it has a time");
                net.sources.notify(&notification, &net.queue);
            }
            net.sources.on_time(&net.queue);
            net.queue.load = net.sources.load();
            if net.queue.load <= capacity && net.queue.depth <= drained_depth as f64 {
                drained.get_or_insert(net.queue);
            }
            if time >= reading {
                readings.push((net.queue, net.sources.delivered(&net.queue)));
            }
            events += 1;
            if events > MAX_EVENTS {
                let cause = format!("its start takes over {MAX_EVENTS} events to compute");
                return Err(ParameterError::outside(
                    "rate",
                    cause,
                    "simulate it with `quench sim`",
                ));
            }
        }
        Ok(Transient { events, ..self.summarize(&readings, drained) })
    }

    /// Each reading has the queue, and the packets that each flow has delivered.
    fn summarize(&self, readings: &[(Queue, Vec<f64>)], drained: Option<Queue>) -> Transient {
        let jain = |from: usize, to: usize| {
            let shares = readings[to].1.iter().zip(&readings[from].1).map(|(to, from)| to - from);
            let (sum, squares) = shares.fold((0.0, 0.0), |all, x| (all.0 + x, all.1 + x * x));
            if squares > 0.0 { sum * sum / (self.flows.count as f64 * squares) } else { 1.0 }
        };
        let starts = 0..=2 * READINGS - FAIRNESS_READINGS;
        let fair = starts.rev().take_while(|at| jain(*at, at + FAIRNESS_READINGS) >= MIN_JAIN);
        let drops = |packets: f64| if self.is_lossless { 0 } else { packets.round() as u64 };
        let (first, last) = (readings[READINGS].0, readings[2 * READINGS].0);
        let span = last.now - first.now;
        let utilization = ((last.sent - first.sent) / (last.capacity * span)).min(1.0);
        let typical = Queue { load: utilization * last.capacity, depth: 0.0, ..last };
        let interleaving = typical.interleaving(self.flows.count as usize);
        Transient {
            drain_time: drained.map(|queue| network::time(queue.now)),
            early_drops: drops(drained.unwrap_or(last).dropped),
            fairness_time: fair.last().map(|at| network::time(readings[at].0.now)),
            settled: Figures {
                utilization,
                drops: drops(last.dropped - first.dropped),
                jain: jain(READINGS, 2 * READINGS),
                mean_queue_packets: (last.depth_seconds - first.depth_seconds) / span
                    + interleaving,
            },
            events: 0,
        }
    }
}
