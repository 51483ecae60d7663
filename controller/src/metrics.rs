//! The controller's `/metrics`. `docs/metrics.md` lists them.

use quench_api::v1::PortCounters;
use quench_api::v1::device::Kind;
use quench_congestion::units::{Bytes, Packets};
use quench_service::metrics::{Name, Page};

use crate::state::State;

const DEPTH: Name = ("quench_queue_depth_bytes", "The queue that each unicast packet met.");
const REVISION: Name = ("quench_policy_revision", "The revision of the current policy.");
const SWITCH_UP: Name = ("quench_switch_up", "1 if the switch holds the current revision.");
const AGENT_UP: Name = ("quench_agent_up", "1 if the host's agent holds the current revision.");

fn totals(port: &PortCounters) -> [(Name, u64); 9] {
    [
        (("quench_received_packets_total", "Frames that arrived."), port.received_packets),
        (("quench_received_bytes_total", "Bytes of the frames that arrived."), port.received_bytes),
        (("quench_sent_packets_total", "Frames that were forwarded."), port.sent_packets),
        (("quench_sent_bytes_total", "Bytes of the frames that were forwarded."), port.sent_bytes),
        (("quench_drops_total", "Unicast packets that met a full queue."), port.drops),
        (("quench_ecn_marks_total", "Packets that became CE here."), port.marks),
        (("quench_qcn_samples_total", "Packets that a congestion point sampled."), port.samples),
        (
            ("quench_qcn_requests_total", "Samples that called for a notification."),
            port.notification_requests,
        ),
        (
            ("quench_qcn_notifications_total", "Notifications about this port that were sent."),
            port.notifications,
        ),
    ]
}

/// Depths of 0, 1, 2, 3, 4, 6, 8, 12 packets and so on, up to the first that holds the buffer.
fn bounds(buffer: Packets, packet_size: Bytes) -> Vec<u64> {
    let mut depths = vec![0, 1, 2, 3];
    while depths[depths.len() - 1] < buffer.0 {
        depths.push(2 * depths[depths.len() - 2]);
    }
    depths.iter().map(|depth| depth * packet_size.0).collect()
}

pub fn page(state: &State) -> Page {
    let mut page = Page::default();
    let revision = state.current().number;
    page.gauge(REVISION, &[], revision as f64);
    for device in state.devices.borrow().iter() {
        let up = f64::from(device.connected && device.revision == revision);
        match device.kind() {
            Kind::Switch => page.gauge(SWITCH_UP, &[("switch", &device.name)], up),
            _ => page.gauge(AGENT_UP, &[("host", &device.name)], up),
        }
    }

    // Every port has the same buckets, so that they can be summed.
    let packet_size = state.fabric.packet_size;
    let buffer = state.fabric.ports().map(|(_, port)| port.buffer).max().unwrap_or_default();
    let bounds = bounds(buffer, packet_size);
    for telemetry in &state.telemetry {
        let Some(switch) = telemetry.latest.borrow().clone() else { continue };
        for port in &switch.ports {
            let labels = [("switch", &*switch.name), ("port", &port.port.to_string())];
            totals(port).into_iter().for_each(|(name, value)| page.counter(name, &labels, value));
            let in_bytes = |(&depth, &times)| (u64::from(depth) * packet_size.0, times);
            let seen: Vec<_> = port.queue_depths.iter().map(in_bytes).collect();
            page.histogram(DEPTH, &labels, &bounds, &seen);
        }
    }
    page
}
