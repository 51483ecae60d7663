//! Summarizes what each port and each host carried during one soak, which is the time for which a
//! stage is watched.

use std::collections::{BTreeMap, BTreeSet};

use quench_api::v1::{PortCounters, SwitchCounters};
use quench_api::window::PortWindow;
use quench_fabric::Switch;
use quench_units::{Bytes, Rate};
use quench_yaml::is_default;
use serde::{Deserialize, Serialize};

/// Below this utilization, a port's load depends on the applications and not on the policy.
pub const BUSY_UTILIZATION: f64 = 0.1;
/// A 99th percentile needs at least this many packets.
const MIN_PACKETS: u64 = 100;
/// Below this utilization a link carries only background traffic, such as ARP, pings and probes.
const MIN_UTILIZATION: f64 = 0.001;

/// The traffic of one soak. The baseline's is stored as JSON, and a stored one may have only the
/// first two fields.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TrafficSummary {
    /// The ports of the switches that answered.
    pub switches: BTreeMap<String, BTreeMap<u16, PortTraffic>>,
    /// The hosts whose agents were healthy when the soak ended.
    pub agents: BTreeSet<String>,
    pub hosts: BTreeMap<String, HostTraffic>,
    /// The rate at which traffic left the fabric, through the ports that lead to no switch.
    pub delivered_bps: u64,
    /// The rate of the slowest port that was busy.
    pub bottleneck_bps: Option<u64>,
}

/// The traffic of a port, or of one of its queues.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PortTraffic {
    /// The packets that were sent, plus those that were dropped at a full queue.
    pub packets: u64,
    pub drops: u64,
    pub utilization: f64,
    pub p99: u32,
    /// Whether `p99` is a watermark, because the switch has no histogram.
    #[serde(skip)]
    pub is_watermark: bool,
    /// No guard counts these drops, because they are how the switch keeps a port with mixed traffic
    /// fair.
    #[serde(skip)]
    pub protection_drops: u64,
    /// The part of the time for which the port held its peer back, and the watchdog's events.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pausing: f64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub watchdog_events: u64,
    /// The queues that had enough packets to judge, by id. It is empty for a port with one queue.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub queues: BTreeMap<u32, PortTraffic>,
}

/// A host's traffic, as its switch counted it.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct HostTraffic {
    pub link_bps: Option<u64>,
    pub sent: Load,
    pub received: Load,
}

/// One direction of a host's link.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Load {
    pub packets: u64,
    pub bps: u64,
    /// The rate in the second half of the soak. It is 0 if that had less than one full packet.
    #[serde(skip)]
    pub late_bps: u64,
}

/// Gives the part of the time for which a port held its peer back. For a switch that only counts
/// frames, it gives the most that this can be: a pause takes two, and one more for each half of its time.
fn pausing(window: &PortWindow<'_>, rate: Option<Rate>) -> Option<f64> {
    if window.pfc()?.pausing_ns != 0 {
        return window.pfc_share(|pfc| pfc.pausing_ns);
    }
    let half_pause = rate?.time_for(Bytes(64 * u64::from(u16::MAX) / 2));
    let frames = window.pfc_count(|pfc| pfc.pauses_sent)?;
    Some((frames as f64 * half_pause.0 as f64 / window.span().0.max(1) as f64).min(1.0))
}

impl PortTraffic {
    fn of(window: &PortWindow<'_>, rate: Option<Rate>) -> Self {
        let drops = window.count(|port| port.drops);
        // An external pipeline may count queue depths but not sent packets.
        let sent = window.count(|port| port.sent_packets).max(window.depths().values().sum());
        let queues = window.queues().map(|(id, queue)| (id, Self::of(&queue, rate)));
        Self {
            queues: queues.filter(|(_, queue)| queue.packets >= MIN_PACKETS).collect(),
            packets: sent + drops,
            drops,
            utilization: window.utilization(rate),
            p99: window.queue().p99,
            protection_drops: window.count(|port| port.protection_drops),
            is_watermark: window.watermark().is_some(),
            pausing: pausing(window, rate).unwrap_or(0.0),
            watchdog_events: window.pfc_count(|pfc| pfc.watchdog_events).unwrap_or(0),
        }
    }

    pub fn drop_share(&self) -> f64 {
        self.drops as f64 / self.packets.max(1) as f64
    }

    /// Whether the port sent more than background.
    pub fn is_traffic(&self, rate: Option<Rate>) -> bool {
        self.packets >= MIN_PACKETS && (rate.is_none() || self.utilization >= MIN_UTILIZATION)
    }
}

impl Load {
    /// Whether the load has enough packets to judge, and is at least `part` of the rate `of_bps` if
    /// that is known.
    pub fn reaches(&self, part: f64, of_bps: Option<u64>) -> bool {
        self.packets >= MIN_PACKETS && self.bps as f64 >= part * of_bps.unwrap_or(0) as f64
    }
}

impl HostTraffic {
    /// Whether the host sent or received more than background.
    pub fn is_traffic(&self) -> bool {
        [self.sent, self.received].iter().any(|load| load.reaches(MIN_UTILIZATION, self.link_bps))
    }
}

/// Keeps only the byte counts, which are all that is needed of the middle reading. The depths take
/// most of a reading's memory.
pub fn byte_counts(reading: &SwitchCounters) -> SwitchCounters {
    let bytes = |&PortCounters { port, received_bytes, sent_bytes, .. }: &PortCounters| {
        PortCounters { port, received_bytes, sent_bytes, ..PortCounters::default() }
    };
    let ports = reading.ports.iter().map(bytes).collect();
    SwitchCounters { time_ns: reading.time_ns, ports, ..SwitchCounters::default() }
}

impl TrafficSummary {
    /// Adds a switch, from its readings at the start, the middle and the end of the soak.
    pub fn add(&mut self, switch: &Switch, readings: [&SwitchCounters; 3], packet_size: Bytes) {
        let ([first, middle, last], mut ports) = (readings, BTreeMap::new());
        for ((port, whole), late) in
            switch.ports.iter().zip(last.since(first)).zip(last.since(middle))
        {
            let (traffic, link_bps) =
                (PortTraffic::of(&whole, port.rate), port.rate.map(|it| it.0));
            if traffic.utilization >= BUSY_UTILIZATION {
                self.bottleneck_bps = self.bottleneck_bps.into_iter().chain(link_bps).min();
            }
            ports.insert(port.id, traffic);
            if !port.is_trunk() {
                self.delivered_bps += whole.throughput().0;
            }
            let load = |packets, bytes| Load {
                packets: whole.count(packets),
                bps: whole.rate(bytes).0,
                late_bps: if late.count(bytes) < packet_size.0 { 0 } else { late.rate(bytes).0 },
            };
            if let Some(host) = port.host() {
                let sent = load(|port| port.received_packets, |port| port.received_bytes);
                let received = load(|port| port.sent_packets, |port| port.sent_bytes);
                self.hosts.insert(host.into(), HostTraffic { link_bps, sent, received });
            }
        }
        self.switches.insert(switch.name.clone(), ports);
    }
}

#[cfg(test)]
mod tests {
    use quench_fabric::Peer;
    use quench_fabric::Port;
    use quench_units::Packets;

    use super::*;

    /// 1,250 packets of 1,000 B in a second are 10 Mb/s.
    #[test]
    fn protection_drops_are_no_drops_and_a_host_sends_what_its_port_receives() {
        let reading = |halves: u64, received_bytes| SwitchCounters {
            time_ns: halves * 500_000_000,
            ports: vec![PortCounters {
                sent_packets: halves * 625,
                sent_bytes: halves * 625_000,
                protection_drops: halves * 300,
                received_bytes,
                ..PortCounters::default()
            }],
            ..SwitchCounters::default()
        };
        let port =
            Port::new(1, Some(Rate::from_mbps(20)), Packets(9), Some(Peer::Host("h".into())));
        let (mut summary, middle) = (TrafficSummary::default(), byte_counts(&reading(1, 124_900)));
        let readings = [&reading(0, 0), &middle, &reading(2, 125_000)];
        summary.add(&Switch::new("s", vec![port]), readings, Bytes(1500));
        let (port, host) = (&summary.switches["s"][&1], summary.hosts["h"]);
        assert_eq!((port.packets, port.drop_share(), port.protection_drops), (1250, 0.0, 600));
        assert_eq!((host.sent.bps, host.sent.late_bps), (1_000_000, 0));
        assert_eq!((host.received.bps, host.received.late_bps), (10_000_000, 10_000_000));
        assert_eq!((summary.delivered_bps, summary.bottleneck_bps), (10_000_000, Some(20_000_000)));
    }

    #[test]
    fn a_baseline_without_host_traffic_opens() {
        let traffic = r#"{"packets":900,"drops":9,"utilization":0.5,"p99":7}"#;
        let stored = format!(r#"{{"switches":{{"s1":{{"4":{traffic}}}}},"agents":["h1"]}}"#);
        let summary: TrafficSummary = serde_json::from_str(&stored).unwrap();
        assert_eq!((summary.switches["s1"][&4].drop_share(), summary.agents.len()), (0.01, 1));
    }
}
