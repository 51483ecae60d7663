//! The operating conditions under which a setting must work: the ranges of flow counts and RTTs.

use std::fmt;

use quench_congestion::roce;
use quench_fabric::{ASSUMED_RTT, Fabric, FlowRange};
use quench_units::ethernet::{self, frame_size};
use quench_units::{Bytes, Packets, Rate, Time};
use serde::Serialize;

use super::Span;
use crate::network::{self, MAX_FLOWS};
use crate::numerics::solve;
use crate::{Port, criteria};

const ASSUMED_FLOWS: FlowRange = FlowRange { min: 2, max: 10 };
/// A fabric may give an RTT of 0, which no model accepts.
const MIN_RTT: Time = Time::from_micros(1);

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Conditions {
    /// The number of long-lived flows that share a port.
    pub flows: Span<u64>,
    /// The round-trip time, excluding queueing delay.
    pub rtt: Span<Time>,
    pub reaction_delay: Time,
    /// Whether the fabric omitted the flow count, so that it is assumed. Likewise for the RTT.
    pub flows_assumed: bool,
    pub rtt_assumed: bool,
    /// The loop delay from which a policy's defaults are derived.
    #[serde(skip)]
    pub(crate) loop_delay: Time,
    /// Whether every switch can give QCN's fair feedback.
    #[serde(skip)]
    pub(crate) has_fair_feedback: bool,
    #[serde(skip)]
    frame: Bytes,
}

/// The properties of a port that the models depend on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PortQueue {
    pub rate: Rate,
    pub buffer: Packets,
    pub is_lossless: bool,
    /// Whether its depth is a count of frames, whatever their size, and not of a shared buffer's cells.
    pub counts_frames: bool,
}

impl Conditions {
    pub fn of(fabric: &Fabric) -> Self {
        let flows = fabric.flows.unwrap_or(ASSUMED_FLOWS);
        let rtt = fabric.rtt.unwrap_or(ASSUMED_RTT);
        Self {
            flows: Span { min: flows.min, max: flows.max }.map(|n| MAX_FLOWS.min(n.into())),
            rtt: Span { min: fabric.min_rtt.unwrap_or(rtt), max: rtt }.map(|t| t.max(MIN_RTT)),
            reaction_delay: fabric.reaction_delay.unwrap_or_default(),
            flows_assumed: fabric.flows.is_none(),
            rtt_assumed: fabric.rtt.is_none(),
            loop_delay: fabric.loop_delay(),
            has_fair_feedback: fabric.switches.iter().all(quench_targets::runs_whole_program),
            frame: frame_size(fabric.packet_size),
        }
    }

    /// Replaces the RTT range with that of actual flows. Defaults are still derived from the
    /// fabric's.
    pub fn with_rtt(self, rtt: Span<Time>) -> Self {
        Self { rtt: rtt.map(|time| time.max(MIN_RTT)), rtt_assumed: false, ..self }
    }

    /// Returns T, after which flows that started together are judged.
    pub fn settling_time(&self, rate: Rate) -> Time {
        criteria::settling_time(rate, self.rtt.max)
    }

    /// Returns up to `most` flow counts, spread over the range by equal factors.
    pub(crate) fn flow_counts(&self, most: usize) -> Vec<u64> {
        let Span { min, max } = self.flows.map(|count| count as f64);
        let mut counts =
            Vec::from_iter(solve::log_spaced(min, max, most).map(|it| it.round() as u64));
        counts.dedup();
        counts
    }

    /// Returns the flow counts whose start is judged. One flow alone congests nothing, so it counts as two.
    pub fn starting_flow_counts(&self) -> Vec<u64> {
        Self { flows: self.flows.map(|count| count.max(2)), ..*self }.flow_counts(3)
    }

    pub(crate) fn port(&self, rate: Rate) -> Port {
        Port { rate, packet_size: self.frame }
    }

    /// Returns the port as RoCE fills it. RoCE's payload is a power of two, so its frames are smaller.
    pub(crate) fn roce_port(&self, rate: Rate) -> Port {
        let room = self.frame - ethernet::HEADER - roce::HEADERS;
        Port {
            rate,
            packet_size: frame_size(roce::standard_payload(room).unwrap_or(room) + roce::HEADERS),
        }
    }

    /// Returns the time that a port of `rate` takes to send `packets`.
    pub(crate) fn drain_time(&self, rate: Rate, packets: f64) -> Time {
        network::time(packets / self.port(rate).packets_per_second(rate))
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let assumed = |is: bool| if is { " (assumed)" } else { "" };
        let flows = if self.flows.max == 1 { "flow" } else { "flows" };
        write!(f, "{} {flows}{}", self.flows, assumed(self.flows_assumed))?;
        write!(f, " and an RTT of {}{}", self.rtt, assumed(self.rtt_assumed))?;
        match self.reaction_delay {
            Time(0) => Ok(()),
            delay => write!(f, ", with hosts that react in {delay}"),
        }
    }
}

/// Returns a phrase such as `with 10 flows`.
pub fn with_flows(count: u64) -> String {
    format!("with {count} {}", if count == 1 { "flow" } else { "flows" })
}
