//! The result of a run. `docs/guides/lab.md` defines each figure.

use std::cmp::Ordering;

use quench_messages::deadlock::Deadlock;
use quench_messages::window::PortWindow;
pub use quench_messages::window::Queue;
use quench_units::{Rate, Time};
use serde::{Deserialize, Serialize};

use crate::{
    BufferFigures, Cell, ClassFlows, CollectiveFigures, Completions, FlowTrace, PfcFigures,
    SizeClass,
};

/// The figures of a whole run. Its JSON is `result.json`, which is a stored format: a field that
/// release 0.1 did not write needs a default.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub switch: String,
    /// The port with the highest mean queue. The next four figures describe this port.
    pub port: String,
    pub utilization: f64,
    pub queue_packets: Queue,
    /// Jain's fairness index of the port's long flows. It is `None` if no long flow crosses the
    /// port.
    pub jain: Option<f64>,
    /// How long those flows took to share the port evenly and lastingly, if they did.
    pub convergence_s: Option<f64>,
    /// The range of all flows' round trips. It is `None` if there is no flow.
    pub rtt_s: Option<RoundTrips>,
    /// The packets dropped at a full queue, on all ports.
    pub drops: u64,
    /// The packets dropped at a full queue during the warm-up. Release 0.1 did not count them.
    pub warmup_drops: Option<u64>,
    /// The packets of unresponsive traffic that were dropped before the queue, on all ports.
    #[serde(default)]
    pub protection_drops: u64,
    pub marks: u64,
    pub notifications: u64,
    /// The PFC pauses that all switches began, without refreshes.
    #[serde(default)]
    pub pauses: u64,
    /// For how long those pauses held a link's priority back, added up over all links.
    #[serde(default)]
    pub pause_time_s: f64,
    /// The memory of each switch that has a shared buffer or a lossless queue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub buffers: Vec<BufferFigures>,
    /// The deadlocks that held at the end of the run, or that the watchdog ended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deadlocks: Vec<Deadlock>,
    pub flows: Vec<FlowOutcome>,
    pub ports: Vec<PortFigures>,
    /// Whether the lab's CPU, and not the network, limited the load.
    pub cpu_limited: bool,
    /// What one unshaped TCP flow carried through this switch, just before the run.
    pub ceiling_bps: Option<u64>,
    /// How long the lab paused the hosts' links because one of the machine's processors had
    /// stalled.
    pub paused_s: f64,
    /// Only a simulation has a seed, `frames` and `completions`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frames: Option<FrameCounts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completions: Option<Vec<SizeClass>>,
    /// The same figures for the flows of all sizes together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub all_completions: Option<SizeClass>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub collectives: Vec<CollectiveFigures>,
    /// The cells that the scenario records of its own programs, at the end of the run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cells: Vec<Cell>,
    pub warnings: Vec<String>,
    pub program_sha256: String,
    /// The figures of each interval, including the warm-up. They are saved as CSV, and not as JSON.
    #[serde(skip)]
    pub series: Vec<Interval>,
    /// The distributions behind `completions`, and the traces that were asked for. They are saved as
    /// CSV too.
    #[serde(skip)]
    pub distributions: Option<Completions>,
    #[serde(skip)]
    pub traces: Vec<FlowTrace>,
}

/// Counts every frame of the whole run, whether a host or a switch made it.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct FrameCounts {
    pub sent: u64,
    pub delivered: u64,
    pub dropped: u64,
    pub in_flight: u64,
}

/// The shortest and the longest round trip, in seconds. They count only the delays of links.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RoundTrips {
    pub min: f64,
    pub max: f64,
}

impl RoundTrips {
    /// Widens the `known` range, if there is one, to include `rtt`.
    pub fn including(known: Option<Self>, rtt: Time) -> Self {
        let rtt = rtt.as_secs_f64();
        let own = Self { min: rtt, max: rtt };
        known.map_or(own, |known| known.union(own))
    }

    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }
}

impl Outcome {
    pub fn set_completions(&mut self, flows: Completions) {
        self.completions = Some(flows.classes().map(ClassFlows::figures).collect());
        self.all_completions = flows.whole().as_ref().map(ClassFlows::figures);
        self.distributions = Some(flows);
    }

    /// Sets a flow's path. `ports` holds indexes into the fabric's ports.
    pub fn set_path(&mut self, flow: usize, ports: &[usize]) {
        self.flows[flow].path = Some(ports.iter().map(|&at| self.ports[at].port.clone()).collect());
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FlowOutcome {
    pub from: String,
    pub to: String,
    /// The transport: `tcp`, `udp` or `roce`.
    pub kind: String,
    /// The sender of a TCP or RoCE flow. In the lab, it is the one that the live socket reported.
    pub sender: Option<String>,
    pub goodput_bps: u64,
    pub bytes: u64,
    /// The time from the flow's start until its last byte arrived. Only a flow with a size has one.
    pub completion_s: Option<f64>,
    /// The total delay of the flow's links, there and back.
    pub rtt_s: Option<f64>,
    /// The egress ports on which a long flow was seen at the end of the run.
    pub path: Option<Vec<String>>,
}

/// The figures of one port, or of one of its queues, over a span of time.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PortFigures {
    /// The port's name, as SWITCH:PORT.
    pub port: String,
    /// The queue's id, if these are the figures of one queue.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<u32>,
    /// The other end of its link: a host, or SWITCH:PORT.
    pub peer: Option<String>,
    pub rate_bps: Option<u64>,
    /// The rate of the frames that the port sent.
    pub throughput_bps: u64,
    /// The fraction of its rate that the port used. It is at most 1, and 0 for a port with no rate.
    pub utilization: f64,
    pub queue_packets: Queue,
    /// The packets dropped because the queue was full.
    pub drops: u64,
    /// The packets of unresponsive traffic that were dropped before the queue.
    #[serde(default)]
    pub protection_drops: u64,
    pub marks: u64,
    pub notifications: u64,
    /// Only a switch with a lossless queue has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pfc: Option<Box<PfcFigures>>,
    /// The figures of each of the port's queues. There are none if only queue 0 has had traffic.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub queues: Vec<PortFigures>,
}

impl PortFigures {
    pub fn new(
        port: String,
        peer: Option<String>,
        rate: Option<Rate>,
        window: &PortWindow<'_>,
    ) -> Self {
        let of_queue = |(id, window)| Self {
            queue: Some(id),
            ..Self::new(port.clone(), peer.clone(), rate, &window)
        };
        Self {
            queues: window.queues().map(of_queue).collect(),
            queue: None,
            port,
            peer,
            rate_bps: rate.map(|rate| rate.0),
            throughput_bps: window.throughput().0,
            // The raw figure can exceed 1, because counters and their time are not read at one
            // instant, and a software switch that was delayed sends faster for a moment.
            utilization: window.utilization(rate).min(1.0),
            queue_packets: window.queue(),
            drops: window.count(|port| port.drops),
            protection_drops: window.count(|port| port.protection_drops),
            marks: window.count(|port| port.marks),
            notifications: window.count(|port| port.notifications),
            pfc: PfcFigures::of(window).map(Box::new),
        }
    }

    /// Gives the name of the port or queue, such as `s1:5` or `s1:5 queue 3`.
    pub fn name(&self) -> String {
        self.queue.map_or(self.port.clone(), |queue| format!("{} queue {queue}", self.port))
    }

    /// Gives the port and then its queues, or only the port if just one queue has had packets.
    pub fn with_queues(&self) -> impl Iterator<Item = &Self> {
        let used = self.queues.iter().filter(|it| it.throughput_bps > 0 || it.drops > 0);
        let has_several = used.clone().count() > 1;
        [self].into_iter().chain(used.filter(move |_| has_several))
    }

    /// Orders ports by their mean queue. A mean below one packet is no real queue, so such ports
    /// are ordered by how busy they are.
    pub fn compare_load(&self, other: &Self) -> Ordering {
        let rank =
            |port: &Self| (port.queue_packets.mean.max(1.0), port.utilization, port.throughput_bps);
        rank(self).partial_cmp(&rank(other)).unwrap_or(Ordering::Equal)
    }
}

/// The figures between two consecutive snapshots.
#[derive(Debug, Clone)]
pub struct Interval {
    pub end_s: f64,
    pub ports: Vec<PortFigures>,
    pub buffers: Vec<BufferFigures>,
    pub cells: Vec<Cell>,
    pub goodput_bps: Vec<u64>,
    /// Jain's index of the long flows on the outcome's most loaded port.
    pub jain: Option<f64>,
}
