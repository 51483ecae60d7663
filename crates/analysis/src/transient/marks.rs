//! DCQCN's part of the transient model: the marking ramp, and the receivers that report marks.

use std::collections::VecDeque;

use quench_mechanisms::MeasuredAt;
use quench_mechanisms::ecn::Marking;
use quench_units::Time;
use rand::RngExt;

use super::{Network, Notifier, Queue};

/// The ramp is followed in this many steps.
const STEPS: f64 = 16.0;
/// Where nothing is dropped, marks avoid this part of the flows that they have just reached.
const IN_TURN: f64 = 0.75;

pub struct Marker {
    marking: Marking,
    interval: f64,
    /// The flows that were notified lately, each with the departure from which it may be so again.
    muted: VecDeque<(f64, usize)>,
}

impl Marker {
    pub fn new(marking: Marking, interval: Time) -> Self {
        Self { marking, interval: interval.as_secs_f64(), muted: VecDeque::new() }
    }

    /// Returns how long a packet that is marked now stays in the queue, and how fast that time grows.
    fn wait(&self, queue: &Queue) -> (f64, f64) {
        match self.marking.at {
            MeasuredAt::Enqueue => (queue.depth / queue.capacity, queue.growth() / queue.capacity),
            MeasuredAt::Dequeue => (0.0, 0.0),
        }
    }
}

impl Notifier for Marker {
    /// Only the marks that cause a notification are picked.
    fn picking_rate(&self, Network { queue, sources, .. }: &Network) -> (f64, f64) {
        let depth = queue.depth + queue.interleaving(sources.count());
        let [min, max] = [self.marking.min, self.marking.max].map(|packets| packets.0 as f64);
        let to_ramp = (min - depth).max(depth - max);
        let step = to_ramp.max(((max - min) / STEPS).min(max - depth)).max(0.5);
        let (wait, growth) = self.wait(queue);
        let unmuted =
            |&(departure, _): &(f64, usize)| (departure - queue.now - wait) / (1.0 + growth);
        let holds =
            self.muted.front().map_or(f64::INFINITY, unmuted).min(step / queue.growth().abs());
        // Paced flows take turns. So where every packet is marked, the marks reach each flow once
        // before they reach any twice, which chance alone would not do. Drops undo that order.
        let marked = match depth > max {
            true => queue.load.min(sources.notifiable_load() / (1.0 - IN_TURN * queue.accepted())),
            false => self.marking.probability_at(depth) * sources.notifiable_load(),
        };
        (marked * queue.accepted(), queue.now + holds)
    }

    fn pick(&mut self, network: &mut Network) {
        let (flow, queue) = (network.sources.pick(network.random.random()), network.queue);
        let (wait, _) = self.wait(&queue);
        network.sources.set_muted(flow, &queue, true);
        // The flow's next packet cannot be marked before it is sent.
        let spacing = 1.0 / network.sources.rate(flow);
        let until = queue.now + wait + self.interval.max(spacing);
        self.muted.insert(self.muted.partition_point(|other| other.0 <= until), (until, flow));
        network.notify(flow, wait, 1, true);
    }

    fn on_time(&mut self, Network { queue, sources, .. }: &mut Network) {
        // The nanosecond keeps a rounding error from leaving a flow just short of its time.
        let departure = queue.now + self.wait(queue).0 + 1e-9;
        while let Some((_, flow)) = self.muted.front().copied().filter(|it| it.0 <= departure) {
            self.muted.pop_front();
            sources.set_muted(flow, queue, false);
        }
    }
}
