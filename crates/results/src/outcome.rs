//! The result of a run. `docs/guides/lab.md` defines each figure.

use std::cmp::Ordering;

use quench_messages::window::PortWindow;
pub use quench_messages::window::Queue;
use quench_units::{Rate, Time};
use serde::{Deserialize, Serialize};

use crate::SizeClass;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub switch: String,
    /// The port with the highest mean queue, which the next four figures are of.
    pub port: String,
    pub utilization: f64,
    pub queue_packets: Queue,
    /// `None` if no long flow crosses the port.
    pub jain: Option<f64>,
    /// How long those flows took to share it evenly for good, if they did.
    pub convergence_s: Option<f64>,
    /// Of all flows, and `None` if there is none.
    pub rtt_s: Option<RoundTrips>,
    /// At a full queue.
    pub drops: u64,
    /// The same during the warm-up.
    #[serde(default)]
    pub warmup_drops: u64,
    /// True for a result that was read from release 0.1, which did not count `warmup_drops`.
    #[serde(skip)]
    pub lacks_warmup_drops: bool,
    /// Of unresponsive traffic, before the queue.
    #[serde(default)]
    pub protection_drops: u64,
    pub marks: u64,
    pub notifications: u64,
    pub flows: Vec<FlowOutcome>,
    pub ports: Vec<PortFigures>,
    pub cpu_limited: bool,
    /// What one unshaped TCP flow carried through this switch, just before the run.
    pub ceiling_bps: Option<u64>,
    /// How long the hosts' links were held because a processor of the machine stood still.
    pub paused_s: f64,
    /// Only a simulation has these three.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frames: Option<Frames>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completions: Option<Vec<SizeClass>>,
    pub warnings: Vec<String>,
    pub program_sha256: String,
    /// The whole run, with its warm-up.
    #[serde(skip)]
    pub series: Vec<Interval>,
}

/// Every frame of the whole run, whether a host made it or a switch.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Frames {
    pub sent: u64,
    pub delivered: u64,
    pub dropped: u64,
    pub in_flight: u64,
}

/// The least and the greatest round trip, in seconds. They count only the delays of links.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RoundTrips {
    pub min: f64,
    pub max: f64,
}

impl RoundTrips {
    /// Those that are `known`, and one more.
    pub fn including(known: Option<Self>, rtt: Time) -> Self {
        let rtt = rtt.as_secs_f64();
        let Self { min, max } = known.unwrap_or(Self { min: rtt, max: rtt });
        Self { min: min.min(rtt), max: max.max(rtt) }
    }
}

impl Outcome {
    /// Gives a flow the ports at these positions as its path.
    pub fn set_path(&mut self, flow: usize, ports: &[usize]) {
        self.flows[flow].path = Some(ports.iter().map(|&at| self.ports[at].port.clone()).collect());
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FlowOutcome {
    pub from: String,
    pub to: String,
    pub kind: String,
    /// In the lab, the algorithm that the live socket reported.
    pub sender: Option<String>,
    pub goodput_bps: u64,
    pub bytes: u64,
    /// From its start until its last byte arrived, for a flow with a size that got through.
    pub completion_s: Option<f64>,
    /// The delay of the links there and back.
    pub rtt_s: Option<f64>,
    /// The ports that a long flow was seen to leave through, as the run ended.
    pub path: Option<Vec<String>>,
}

/// One port, over some span of time.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PortFigures {
    /// SWITCH:PORT.
    pub port: String,
    /// A host, or SWITCH:PORT.
    pub peer: Option<String>,
    pub rate_bps: Option<u64>,
    /// The frame bits that it sent.
    pub throughput_bps: u64,
    /// At most 1, and 0 for a port that has no rate.
    pub utilization: f64,
    pub queue_packets: Queue,
    /// At a full queue.
    pub drops: u64,
    /// Of unresponsive traffic, before the queue.
    #[serde(default)]
    pub protection_drops: u64,
    pub marks: u64,
    pub notifications: u64,
}

impl PortFigures {
    pub fn new(
        port: String,
        peer: Option<String>,
        rate: Option<Rate>,
        window: &PortWindow<'_>,
    ) -> Self {
        Self {
            port,
            peer,
            rate_bps: rate.map(|rate| rate.0),
            throughput_bps: window.throughput().0,
            // Counters and their time are not read at one instant, and a software switch that was
            // held up sends faster for a moment.
            utilization: window.utilization(rate).min(1.0),
            queue_packets: window.queue(),
            drops: window.count(|port| port.drops),
            protection_drops: window.count(|port| port.protection_drops),
            marks: window.count(|port| port.marks),
            notifications: window.count(|port| port.notifications),
        }
    }

    /// By the mean queue. Ports whose mean is below one packet have no queue to speak of, and go by
    /// how busy they are.
    pub fn compare_load(&self, other: &Self) -> Ordering {
        let rank =
            |port: &Self| (port.queue_packets.mean.max(1.0), port.utilization, port.throughput_bps);
        rank(self).partial_cmp(&rank(other)).unwrap_or(Ordering::Equal)
    }
}

#[derive(Debug, Clone)]
pub struct Interval {
    pub end_s: f64,
    pub ports: Vec<PortFigures>,
    pub goodput_bps: Vec<u64>,
    /// Of the long flows on the outcome's port.
    pub jain: Option<f64>,
}
