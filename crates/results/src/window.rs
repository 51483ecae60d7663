//! Turns snapshots of the switches' counters and the receivers' byte counts into figures.

use quench_fabric::Fabric;
use quench_messages::v1::SwitchCounters;
use quench_messages::window::PortWindow;
use quench_scenario::{Flow, Transport};
use quench_units::{Bytes, Rate, Time};

use crate::outcome::{FlowOutcome, Interval, PortFigures};

/// What one flow's receiver has seen so far.
#[derive(Debug, Clone, Default)]
pub struct FlowReading {
    pub bytes: Bytes,
    pub finished: Option<Time>,
    /// The flow's TCP congestion control, as a policy names it.
    pub sender: Option<String>,
    /// The total delay of the links that the flow's frames were seen to cross, there and back.
    pub rtt: Option<Time>,
}

/// The cumulative counts of every flow and switch at one time.
#[derive(Debug, Clone)]
pub struct Snapshot {
    /// The time at which the flows were read, counted from the start of the traffic.
    pub time: Time,
    pub flows: Vec<FlowReading>,
    pub switches: Vec<SwitchCounters>,
}

/// What happened between two snapshots.
pub struct Window<'a> {
    pub from: &'a Snapshot,
    pub to: &'a Snapshot,
}

impl Window<'_> {
    /// Returns the counters of each port, in the fabric's order.
    fn counters(&self) -> impl Iterator<Item = PortWindow<'_>> {
        self.from.switches.iter().zip(&self.to.switches).flat_map(|(from, to)| to.since(from))
    }

    /// Returns the total rate of the frames that switches sent to hosts.
    pub fn delivered(&self, fabric: &Fabric) -> Rate {
        let last_hops =
            fabric.ports().zip(self.counters()).filter(|((_, p), _)| p.host().is_some());
        last_hops.fold(Rate(0), |sum, (_, port)| sum + port.throughput())
    }

    /// Counts the packets that were dropped at a full queue.
    pub fn drops(&self) -> u64 {
        self.counters().map(|port| port.count(|port| port.drops)).sum()
    }

    pub fn frames_received(&self) -> u64 {
        self.counters().map(|port| port.count(|port| port.received_packets)).sum()
    }

    pub fn ports(&self, fabric: &Fabric) -> Vec<PortFigures> {
        let ports = fabric.ports().zip(self.counters());
        let figures = ports.map(|((switch, port), window)| {
            let peer = port.peer.as_ref().map(ToString::to_string);
            PortFigures::new(format!("{}:{}", switch.name, port.id), peer, port.rate, &window)
        });
        figures.collect()
    }

    /// Each flow's goodput is averaged over the part of the window in which that flow ran.
    pub fn flows(&self, flows: &[Flow]) -> Vec<FlowOutcome> {
        let outcome = |(flow, (from, to)): (&Flow, (&FlowReading, &FlowReading))| {
            let active = to.finished.or(flow.stop).unwrap_or(self.to.time).min(self.to.time)
                - self.from.time.max(flow.start);
            let finished = to.finished.filter(|_| from.finished.is_none());
            let kind = match flow.transport {
                Transport::Tcp { .. } => "tcp",
                Transport::Udp { .. } => "udp",
            };
            FlowOutcome {
                from: flow.from.clone(),
                to: flow.to.clone(),
                kind: kind.into(),
                sender: to.sender.clone(),
                goodput_bps: Rate::of(to.bytes - from.bytes, active).0,
                bytes: (to.bytes - from.bytes).0,
                completion_s: finished.map(|end| (end - flow.start).as_secs_f64()),
                rtt_s: to.rtt.map(Time::as_secs_f64),
                path: None,
            }
        };
        flows.iter().zip(self.from.flows.iter().zip(&self.to.flows)).map(outcome).collect()
    }

    pub fn interval(&self, fabric: &Fabric) -> Interval {
        let goodput = |(from, to): (&FlowReading, &FlowReading)| {
            Rate::of(to.bytes - from.bytes, self.to.time - self.from.time).0
        };
        Interval {
            end_s: self.to.time.as_secs_f64(),
            ports: self.ports(fabric),
            goodput_bps: self.from.flows.iter().zip(&self.to.flows).map(goodput).collect(),
            jain: None,
        }
    }
}
