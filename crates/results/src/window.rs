//! Turns snapshots of the switches' counters and the receivers' byte counts into figures.

use quench_fabric::Fabric;
use quench_messages::v1::SwitchCounters;
use quench_messages::window::PortWindow;
use quench_scenario::Flow;
use quench_units::{Bytes, Rate, Time};

use crate::outcome::{FlowOutcome, Interval, PortFigures};
use crate::{BufferFigures, Cell};

/// What one flow's receiver has seen so far.
#[derive(Debug, Clone, Default)]
pub struct FlowReading {
    pub bytes: Bytes,
    /// When the flow began, if it had to wait for others.
    pub started: Option<Time>,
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
    pub cells: Vec<Cell>,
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

    /// A pause frame reaches no counter of P4's, and each pause takes two.
    pub fn frames_received(&self) -> u64 {
        let pauses = |port: &PortWindow<'_>| port.pfc_count(|pfc| pfc.pauses_received).unwrap_or(0);
        self.counters()
            .map(|port| port.count(|port| port.received_packets) + 2 * pauses(&port))
            .sum()
    }

    pub fn ports(&self, fabric: &Fabric) -> Vec<PortFigures> {
        let ports = fabric.ports().zip(self.counters());
        let figures = ports.map(|((switch, port), window)| {
            let peer = port.peer.as_ref().map(ToString::to_string);
            PortFigures::new(format!("{}:{}", switch.name, port.id), peer, port.rate, &window)
        });
        figures.collect()
    }

    pub fn buffers(&self, fabric: &Fabric) -> Vec<BufferFigures> {
        let readings = self.from.switches.iter().zip(&self.to.switches);
        let figures = fabric.switches.iter().zip(readings).filter_map(|(switch, (from, to))| {
            let buffer = to.buffer?;
            Some(BufferFigures {
                switch: switch.name.clone(),
                size_bytes: switch.shared_buffer.map(|shared| shared.size.0),
                used_bytes: buffer.used_bytes,
                peak_bytes: buffer.peak_bytes,
                pauses: to.since(from).filter_map(|it| it.pfc_count(|pfc| pfc.pauses_sent)).sum(),
            })
        });
        figures.collect()
    }

    /// Each flow's goodput is averaged over the part of the window in which that flow ran.
    pub fn flows(&self, flows: &[Flow]) -> Vec<FlowOutcome> {
        let outcome = |(flow, (from, to)): (&Flow, (&FlowReading, &FlowReading))| {
            let start = to.started.unwrap_or(flow.start);
            let active = to.finished.or(flow.stop).unwrap_or(self.to.time).min(self.to.time)
                - self.from.time.max(start);
            let finished = to.finished.filter(|_| from.finished.is_none());
            FlowOutcome {
                from: flow.from.clone(),
                to: flow.to.clone(),
                kind: flow.transport.name().into(),
                sender: to.sender.clone(),
                goodput_bps: Rate::of(to.bytes - from.bytes, active).0,
                bytes: (to.bytes - from.bytes).0,
                completion_s: finished.map(|end| (end - start).as_secs_f64()),
                rtt_s: to.rtt.map(Time::as_secs_f64),
                path: None,
            }
        };
        flows.iter().zip(self.from.flows.iter().zip(&self.to.flows)).map(outcome).collect()
    }

    pub fn interval(&self, fabric: &Fabric) -> Interval {
        Interval {
            ports: self.ports(fabric),
            buffers: self.buffers(fabric),
            cells: self.to.cells.clone(),
            ..self.interval_of_flows()
        }
    }

    pub(crate) fn interval_of_flows(&self) -> Interval {
        let goodput = |(from, to): (&FlowReading, &FlowReading)| {
            Rate::of(to.bytes - from.bytes, self.to.time - self.from.time).0
        };
        Interval {
            end_s: self.to.time.as_secs_f64(),
            ports: Vec::new(),
            buffers: Vec::new(),
            cells: Vec::new(),
            goodput_bps: self.from.flows.iter().zip(&self.to.flows).map(goodput).collect(),
            jain: None,
        }
    }
}
