//! The flows of the transient model, each behind its own rate limiter.

use quench_congestion::CongestionControl;
use quench_congestion::reaction::{Constants, Phase, ReactionPoint};
use quench_units::{Bytes, Time};

use super::{Notification, Queue};
use crate::Port;

#[derive(Default)]
struct Source {
    /// A flow without a limiter sends at the port's rate.
    point: Option<ReactionPoint>,
    /// The queue's time and its `accepted_seconds` when the flow was last brought up to date.
    updated: (f64, f64),
    delivered: f64,
    /// Whether the flow's receiver has notified it too recently to do so again.
    is_muted: bool,
}

/// A flow's figures, or those of all the flows below a node of the tree.
#[derive(Clone, Copy)]
struct Node {
    rate: f64,
    /// The rate, without the flows that are muted.
    notifiable: f64,
    due: f64,
}

/// The flows are the leaves of a binary tree, which finds the next one that is due, and picks one in
/// proportion to its rate.
pub struct Sources {
    port: Port,
    constants: Constants,
    seed: u64,
    sources: Vec<Source>,
    tree: Vec<Node>,
}

impl Sources {
    pub fn new(count: usize, port: Port, constants: Constants, seed: u64) -> Self {
        let sources = Vec::from_iter((0..count).map(|_| Source::default()));
        let tree = vec![Node { rate: 0.0, notifiable: 0.0, due: f64::INFINITY }; 2 * count];
        let mut all = Self { port, constants, seed, sources, tree };
        (0..count).for_each(|flow| all.publish(flow, 0.0));
        all
    }

    pub fn count(&self) -> usize {
        self.sources.len()
    }

    pub fn load(&self) -> f64 {
        self.tree[1].rate
    }

    pub fn notifiable_load(&self) -> f64 {
        self.tree[1].notifiable
    }

    pub fn due(&self) -> f64 {
        self.tree[1].due
    }

    pub fn rate(&self, flow: usize) -> f64 {
        self.tree[self.count() + flow].rate
    }

    /// Picks a flow that is not muted, in proportion to its rate. `draw` is from 0 to 1.
    pub fn pick(&self, draw: f64) -> usize {
        let (mut node, mut rest) = (1, draw * self.notifiable_load());
        while node < self.count() {
            node *= 2;
            if rest >= self.tree[node].notifiable {
                (rest, node) = (rest - self.tree[node].notifiable, node + 1);
            }
        }
        node - self.count()
    }

    /// Returns the packets that `flow` has had accepted since the start.
    pub fn delivered_by(&self, flow: usize, queue: &Queue) -> f64 {
        let Source { delivered, updated, .. } = self.sources[flow];
        delivered + self.rate(flow) * (queue.accepted_seconds - updated.1)
    }

    pub fn delivered(&self, queue: &Queue) -> Vec<f64> {
        (0..self.count()).map(|flow| self.delivered_by(flow, queue)).collect()
    }

    pub fn set_muted(&mut self, flow: usize, queue: &Queue, is_muted: bool) {
        self.update(flow, queue);
        self.sources[flow].is_muted = is_muted;
        self.publish(flow, queue.now);
    }

    pub fn notify(&mut self, notification: &Notification, queue: &Queue) {
        let Notification { flow, feedback, starts_limiter, .. } = *notification;
        self.update(flow, queue);
        let (now, point) = (nanoseconds(queue.now), &mut self.sources[flow].point);
        if starts_limiter && point.is_none() {
            let seed = self.seed << 32 ^ now.0;
            *point = Some(ReactionPoint::new(self.constants, self.port.rate, seed, now));
        }
        point.iter_mut().for_each(|point| point.on_notification(feedback, now));
        self.publish(flow, queue.now);
    }

    /// Updates the next flow that is due by now, if there is one.
    pub fn on_time(&mut self, queue: &Queue) {
        if self.due() > queue.now {
            return;
        }
        let mut node = 1;
        while node < self.count() {
            node = 2 * node + usize::from(self.tree[2 * node].due > queue.now);
        }
        self.update(node - self.count(), queue);
        self.publish(node - self.count(), queue.now);
    }

    /// Reports the time and the bytes sent to the flow's reaction point.
    fn update(&mut self, flow: usize, queue: &Queue) {
        let (delivered, rate) = (self.delivered_by(flow, queue), self.rate(flow));
        let source = &mut self.sources[flow];
        let sent = rate * (queue.now - source.updated.0) * self.port.packet_size.0 as f64;
        (source.delivered, source.updated) = (delivered, (queue.now, queue.accepted_seconds));
        if let Some(point) = &mut source.point {
            point.on_sent(Bytes(sent.ceil() as u64));
            point.on_time(nanoseconds(queue.now));
        }
        source.point.take_if(|it| it.may_release(Bytes(0)) && it.phase() != Phase::FastRecovery);
    }

    /// Writes the flow's figures into the tree.
    fn publish(&mut self, flow: usize, now: f64) {
        let Source { point, is_muted, .. } = &self.sources[flow];
        let bits = point.as_ref().map_or(self.port.rate, ReactionPoint::rate);
        let due = point.as_ref().map_or(f64::INFINITY, |point| {
            let by_bytes = now + 8.0 * point.bytes_left().0 as f64 / bits.0 as f64;
            by_bytes.min(point.deadline().as_secs_f64())
        });
        let rate = self.port.packets_per_second(bits);
        let mut node = self.count() + flow;
        self.tree[node] = Node { rate, notifiable: if *is_muted { 0.0 } else { rate }, due };
        while node > 1 {
            node /= 2;
            let (left, right) = (self.tree[2 * node], self.tree[2 * node + 1]);
            self.tree[node] = Node {
                rate: left.rate + right.rate,
                notifiable: left.notifiable + right.notifiable,
                due: left.due.min(right.due),
            };
        }
    }
}

/// Rounds up, so that a timer that is due in seconds is due in nanoseconds too.
fn nanoseconds(seconds: f64) -> Time {
    Time((seconds * 1e9).ceil() as u64)
}
