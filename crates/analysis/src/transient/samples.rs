//! QCN's part of the transient model: the congestion point of `p4/include/quench/qcn.p4`.

use std::collections::VecDeque;

use quench_congestion::qcn::MAX_FEEDBACK;
use quench_mechanisms::MeasuredAt;
use quench_mechanisms::qcn::{CongestionPoint, Feedback};
use rand::RngExt;

use super::{Network, Notifier};

/// Fair feedback averages a flow's spacing over about this many of its packets.
const SPACING_PACKETS: f64 = 8.0;

/// A packet in the queue that would be sampled at the greatest feedback.
struct Candidate {
    leaves: f64,
    flow: usize,
    enqueue_depth: f64,
}

pub struct Sampler {
    point: CongestionPoint,
    /// The sampling probability at the greatest feedback.
    max_probability: f64,
    candidates: VecDeque<Candidate>,
    previous_depth: f64,
    spacings: Spacings,
}

/// What `p4/include/quench/fair.p4` knows. A flow's spacing is the port's packets for each of its own.
#[derive(Default)]
struct Spacings {
    /// For each flow, the average spacing, and the packets that the flow had delivered by then.
    flows: Vec<(f64, f64)>,
    typical: f64,
    /// `typical` is computed again after as many candidates as there are flows.
    uses_left: usize,
}

impl Spacings {
    /// Returns the weight of `flow`, from -1 for a flow below its share to 1 for one above it.
    fn weight(&mut self, flow: usize, network: &mut Network) -> f64 {
        let noise = network.noise();
        let Network { sources, queue, .. } = network;
        let count = sources.count();
        if self.flows.is_empty() {
            (self.flows, self.typical) = (vec![(count as f64, 0.0); count], count as f64);
        }
        if self.uses_left == 0 {
            let capped = |flow| (2.0 * self.typical * sources.rate(flow) / queue.load).min(1.0);
            (self.typical, self.uses_left) = ((0..count).map(capped).sum(), count);
        }
        self.uses_left -= 1;
        let (actual, delivered) =
            (queue.load / sources.rate(flow), sources.delivered_by(flow, queue));
        let (average, before) = self.flows[flow];
        let average = actual + (average - actual) * ((before - delivered) / SPACING_PACKETS).exp();
        self.flows[flow] = (average, delivered);
        // Drops thin a flow at random, which makes its spacing uneven.
        let spread = ((1.0 - queue.accepted()) / (2.0 * SPACING_PACKETS - 1.0)).sqrt();
        let share = self.typical / (average * (1.0 + spread * noise));
        (16.0 * share - 16.0).round().clamp(-4.0, 4.0) / 4.0
    }
}

impl Sampler {
    pub fn new(point: CongestionPoint) -> Self {
        let max_probability = point.sampling.as_f64() * point.max_sampling_factor() as f64;
        let (candidates, spacings) = Default::default();
        Self { point, max_probability, candidates, previous_depth: 0.0, spacings }
    }

    fn depart(&mut self, candidate: Candidate, network: &mut Network) {
        let (queue, flows) = (network.queue, network.sources.count());
        let fluid = match self.point.at {
            MeasuredAt::Enqueue => candidate.enqueue_depth,
            MeasuredAt::Dequeue => queue.depth,
        };
        // Each paced flow is up to half a packet ahead of its fluid or behind it.
        let interleaving = queue.interleaving(flows);
        let spread = (flows as f64 / 12.0).sqrt().min(interleaving + fluid);
        let noise = if queue.accepted() < 1.0 { 0.0 } else { spread * network.noise() };
        let depth = (fluid + interleaving + noise).round().clamp(0.0, queue.buffer);

        let (qeq, w, steps) =
            (self.point.qeq.0 as f64, self.point.w.as_f64(), f64::from(MAX_FEEDBACK));
        let max_fb = qeq * (2.0 * w + 1.0);
        let mut fb = depth - qeq + w * (depth - self.previous_depth);
        if self.point.feedback == Feedback::Fair {
            let weight = self.spacings.weight(candidate.flow, network);
            fb = fb.min(0.0) + (fb.max(0.0) * (1.0 + weight)).floor();
            fb += (weight * max_fb / 8.0).floor();
        }
        let feedback = (steps * fb / max_fb).floor().clamp(0.0, steps);
        let factor = self.point.max_sampling_factor() as f64;
        if network.random.random::<f64>() * factor >= 1.0 + (factor - 1.0) * feedback / steps {
            return;
        }
        self.previous_depth = depth;
        if feedback > 0.0 {
            network.notify(candidate.flow, 0.0, feedback as u8, depth > qeq);
        }
    }
}

impl Notifier for Sampler {
    fn picking_rate(&self, Network { queue, .. }: &Network) -> (f64, f64) {
        let next = self.candidates.front().map_or(f64::INFINITY, |candidate| candidate.leaves);
        (self.max_probability * queue.load * queue.accepted(), next)
    }

    fn pick(&mut self, network: &mut Network) {
        let (queue, flow) = (network.queue, network.sources.pick(network.random.random()));
        let leaves = queue.now + queue.depth / queue.capacity;
        self.candidates.push_back(Candidate { leaves, flow, enqueue_depth: queue.depth });
    }

    fn on_time(&mut self, network: &mut Network) {
        if self.candidates.front().is_some_and(|candidate| candidate.leaves <= network.queue.now) {
            let candidate = self.candidates.pop_front().expect("it was just seen");
            self.depart(candidate, network);
        }
    }
}
