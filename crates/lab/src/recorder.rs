//! Turns snapshots of the switch's counters and the receivers' byte counts into figures.

use quench_api::v1::{PortCounters, SwitchCounters};
use quench_congestion::units::{Bytes, Rate, Time};
use quench_policy::Fabric;
use quench_policy::scenario::{Flow, Transport};

use crate::outcome::{FlowOutcome, Interval, PortFigures, Queue};
use crate::traffic::Reading;

#[derive(Debug, Clone)]
pub struct Snapshot {
    /// When the flows were read, since the traffic started.
    pub time: Time,
    pub flows: Vec<Reading>,
    pub switches: Vec<SwitchCounters>,
}

/// What happened between two snapshots.
pub struct Window<'a> {
    pub from: &'a Snapshot,
    pub to: &'a Snapshot,
}

impl Window<'_> {
    /// Each port's counters at both ends, and the time between, in the order of the fabric.
    fn counters(&self) -> impl Iterator<Item = (&PortCounters, &PortCounters, Time)> {
        self.from.switches.iter().zip(&self.to.switches).flat_map(|(from, to)| {
            let span = Time(to.time_ns) - Time(from.time_ns);
            from.ports.iter().zip(&to.ports).map(move |(from, to)| (from, to, span))
        })
    }

    /// The frame bits that all ports sent.
    pub fn throughput(&self) -> Rate {
        let sent = |(from, to, span): (&PortCounters, &PortCounters, Time)| {
            Rate::of(Bytes(to.sent_bytes) - Bytes(from.sent_bytes), span)
        };
        self.counters().map(sent).fold(Rate(0), |sum, rate| sum + rate)
    }

    pub fn frames_received(&self) -> u64 {
        self.counters()
            .map(|(from, to, _)| to.received_packets.saturating_sub(from.received_packets))
            .sum()
    }

    pub fn ports(&self, fabric: &Fabric) -> Vec<PortFigures> {
        let mut figures = Vec::new();
        for ((switch, port), (from, to, span)) in fabric.ports().zip(self.counters()) {
            let earlier = |depth| from.queue_depths.get(depth).copied().unwrap_or(0);
            let depths =
                to.queue_depths.iter().map(|(depth, n)| (*depth, n.saturating_sub(earlier(depth))));
            let sent = Rate::of(Bytes(to.sent_bytes) - Bytes(from.sent_bytes), span);
            figures.push(PortFigures {
                port: format!("{}:{}", switch.name, port.id),
                utilization: port.rate.map_or(0.0, |rate| sent.0 as f64 / rate.0 as f64),
                queue_packets: Queue::of(&depths.collect()),
                drops: to.drops.saturating_sub(from.drops),
                marks: to.marks.saturating_sub(from.marks),
                notifications: to.notifications.saturating_sub(from.notifications),
            });
        }
        figures
    }

    /// A flow's goodput is over the part of the window in which it ran.
    pub fn flows(&self, flows: &[Flow]) -> Vec<FlowOutcome> {
        let outcome = |(flow, (from, to)): (&Flow, (&Reading, &Reading))| {
            let active = to.finished.unwrap_or(self.to.time) - self.from.time.max(flow.start);
            let finished = to.finished.filter(|_| from.finished.is_none());
            FlowOutcome {
                from: flow.from.clone(),
                to: flow.to.clone(),
                kind: if matches!(flow.transport, Transport::Tcp { .. }) { "tcp" } else { "udp" },
                sender: to
                    .algorithm
                    .as_deref()
                    .map(|name| quench_agent::Algorithm::family(name).into()),
                goodput_bps: Rate::of(to.bytes - from.bytes, active).0,
                bytes: (to.bytes - from.bytes).0,
                completion_s: finished.map(|end| (end - flow.start).as_secs_f64()),
            }
        };
        flows.iter().zip(self.from.flows.iter().zip(&self.to.flows)).map(outcome).collect()
    }

    pub fn interval(&self, fabric: &Fabric) -> Interval {
        let goodput = |(from, to): (&Reading, &Reading)| {
            Rate::of(to.bytes - from.bytes, self.to.time - self.from.time).0
        };
        Interval {
            end_s: self.to.time.as_secs_f64(),
            ports: self.ports(fabric),
            goodput_bps: self.from.flows.iter().zip(&self.to.flows).map(goodput).collect(),
        }
    }
}

/// The position of the port with the highest mean queue. Of ports whose mean is below one packet,
/// which have no queue to speak of, the busiest is taken.
pub fn bottleneck(ports: &[PortFigures]) -> usize {
    let rank = |at: usize| (ports[at].queue_packets.mean.max(1.0), ports[at].utilization);
    (0..ports.len()).reduce(|best, at| if rank(at) > rank(best) { at } else { best }).unwrap_or(0)
}
