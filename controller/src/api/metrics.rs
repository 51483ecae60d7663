//! Builds the controller's `/metrics` page. `make reference` lists these metrics in the manual.

use jiff::Timestamp;
use quench_analysis::review::Review;
use quench_api::v1::device::Kind;
use quench_api::v1::{Device, PortCounters, rollout};
use quench_policy::plan::SwitchPlan;
use quench_service::metrics::{Name, Page};
use quench_units::{Bytes, Packets};

use super::lossless;
use super::sources;
use crate::counters::{CounterKind, Discards};
use crate::desired::devices::{SwitchStats, has_revision};
use crate::state::LeaderState;

const LEADER: Name = ("quench_controller_leader", "1 if this controller leads.");
const REVISION: Name = ("quench_policy_revision", "The revision of the current policy.");
const NO_POLICY: Name = ("quench_policy_missing", "1 until the controller is given a policy.");
const ROLLING: Name = ("quench_rollout_running", "1 while a revision goes out in stages.");
const HELD: Name = ("quench_rollout_held", "1 while a rollout waits to be continued.");
const STALLED: Name = ("quench_rollout_stalled", "1 while a rollout waits for the store.");
const STAGE: Name = ("quench_rollout_stage", "The stage of the rollout that runs.");
const ROLLED_BACK: Name =
    ("quench_rollout_rolled_back", "1 if the current revision undid a rollout.");

const SWITCH_UP: Name = ("quench_switch_up", "1 if the switch holds the revision meant for it.");
const SWITCH_CONNECTED: Name = ("quench_switch_connected", "1 if the switch answers.");
const SWITCH_REVISION: Name = ("quench_switch_revision", "The revision that the switch holds.");
const BACKUP: Name = ("quench_switch_backup", "1 if another client is the switch's primary.");
const REPAIRS: Name = ("quench_switch_repairs_total", "Outside edits that were put right.");
const PUSHES: Name = ("quench_switch_pushes_total", "Pushes of the pipeline.");
const WRITES: Name = ("quench_switch_writes_total", "Entries inserted, modified or deleted.");
const DURATION: Name =
    ("quench_switch_reconcile_duration_seconds", "How long the last pass that succeeded took.");
const RECONCILED: Name =
    ("quench_switch_reconcile_timestamp_seconds", "When the last pass that succeeded ended.");
const READ: Name =
    ("quench_switch_counters_timestamp_seconds", "When the counters were last read.");

const AGENT_UP: Name = ("quench_agent_up", "1 if the agent holds the revision meant for it.");
const AGENT_CONNECTED: Name = ("quench_agent_connected", "1 if the host's agent is connected.");
const AGENT_REVISION: Name =
    ("quench_agent_confirmed_revision", "The revision that the agent confirmed.");

const DEPTH: Name = ("quench_queue_depth_bytes", "The queue that each unicast packet met.");
const RATE: Name = ("quench_port_rate_bytes_per_second", "The port's rate, in frame bytes.");
const BUFFER: Name = ("quench_port_buffer_bytes", "What each of the port's queues can hold.");
const QUEUE_DEPTH: Name =
    ("quench_egress_queue_depth_bytes", "The depth that each unicast packet met in this queue.");
const WATERMARK: Name = (
    "quench_egress_queue_watermark_bytes",
    "The queue's recent peak, on a switch that has no histogram of depths.",
);
const WEIGHT: Name = ("quench_egress_queue_weight", "The queue's weight, or 0 if it is strict.");
const ECN_MIN: Name = ("quench_ecn_min_bytes", "The queue above which marking begins.");
const ECN_MAX: Name = ("quench_ecn_max_bytes", "The queue above which every packet is marked.");
const QEQ: Name = ("quench_qcn_qeq_bytes", "The queue that the congestion point aims at.");
const MARGIN: Name =
    ("quench_stability_margin", "What the loop has over what a model says it needs. 1 is enough.");
const FINDINGS: Name = ("quench_model_findings", "The faults that the models find in the setting.");

/// Gives a port's counter metrics, each with the kind of count that the switch must have for it.
fn totals(port: &PortCounters, discards: Discards) -> [(CounterKind, Name, u64); 12] {
    use CounterKind::*;
    let row = |counter, name, value, help| (counter, (name, help), value);
    [
        row(
            Received,
            "quench_received_packets_total",
            port.received_packets,
            "Frames that arrived.",
        ),
        row(
            Received,
            "quench_received_bytes_total",
            port.received_bytes,
            "Bytes of the frames that arrived.",
        ),
        row(Sent, "quench_sent_packets_total", port.sent_packets, "Frames that were forwarded."),
        row(
            Sent,
            "quench_sent_bytes_total",
            port.sent_bytes,
            "Bytes of the frames that were forwarded.",
        ),
        row(Drops, "quench_drops_total", port.drops, "Unicast packets that met a full queue."),
        row(
            ProtectionDrops,
            "quench_protection_drops_total",
            port.protection_drops,
            "Packets of unresponsive traffic that were dropped to protect other traffic.",
        ),
        row(Marks, "quench_ecn_marks_total", port.marks, "Packets that became CE here."),
        row(
            Samples,
            "quench_qcn_samples_total",
            port.samples,
            "Packets that a congestion point sampled.",
        ),
        row(
            Requests,
            "quench_qcn_requests_total",
            port.notification_requests,
            "Samples that called for a notification.",
        ),
        row(
            Notifications,
            "quench_qcn_notifications_total",
            port.notifications,
            "Notifications about this port that were sent.",
        ),
        row(
            Refused,
            "quench_qcn_refused_total",
            discards.refused,
            "Notifications that arrived here, from no switch, and were dropped.",
        ),
        row(
            Unroutable,
            "quench_unroutable_total",
            discards.unroutable,
            "Frames that arrived here for the router, and that it could not route.",
        ),
    ]
}

/// Gives a queue's counter metrics, as [`totals`] gives a port's.
fn queue_totals(queue: &PortCounters) -> [(CounterKind, Name, u64); 6] {
    use CounterKind::*;
    let row = |counter, name, value, help| (counter, (name, help), value);
    [
        row(
            Sent,
            "quench_egress_queue_sent_packets_total",
            queue.sent_packets,
            "Frames that left this queue.",
        ),
        row(
            Sent,
            "quench_egress_queue_sent_bytes_total",
            queue.sent_bytes,
            "Bytes of the frames that left this queue.",
        ),
        row(
            Drops,
            "quench_egress_queue_drops_total",
            queue.drops,
            "Unicast packets that found this queue full.",
        ),
        row(
            ProtectionDrops,
            "quench_egress_queue_protection_drops_total",
            queue.protection_drops,
            "Packets of unresponsive traffic that were dropped before this queue.",
        ),
        row(
            Marks,
            "quench_egress_queue_ecn_marks_total",
            queue.marks,
            "Packets that became CE in this queue.",
        ),
        row(
            Notifications,
            "quench_egress_queue_qcn_notifications_total",
            queue.notifications,
            "Notifications about this queue that were sent.",
        ),
    ]
}

/// Gives the histogram's bucket bounds in bytes: 0, 1, 2, 3, 4, 6, 8, 12 packets and so on, up to
/// the first that holds the whole buffer.
fn bounds(buffer: Packets, packet_size: Bytes) -> Vec<u64> {
    let mut depths = vec![0, 1, 2, 3];
    while depths[depths.len() - 1] < buffer.0 {
        depths.push(2 * depths[depths.len() - 2]);
    }
    depths.iter().map(|depth| depth * packet_size.0).collect()
}

/// Builds the page. A follower has no `state`, and reports only that it does not lead.
pub fn page(state: Option<&LeaderState>) -> Page {
    let mut page = Page::default();
    page.gauge(LEADER, &[], state.is_some().into());
    let Some(state) = state else { return page };
    let desired = state.desired();
    let (layout, revision) = (desired.layout(), desired.current.number);
    page.gauge(REVISION, &[], revision as f64);
    page.gauge(NO_POLICY, &[], desired.current.no_policy.is_some().into());
    page.gauge(ROLLING, &[], desired.running().is_some().into());
    page.gauge(HELD, &[], desired.running().is_some_and(|it| it.is_held()).into());
    if let Some(running) = desired.running() {
        page.gauge(STAGE, &[], running.stage as f64);
    }
    let last = state.rollout(&desired).unwrap_or_default();
    page.gauge(STALLED, &[], (!last.stalled.is_empty()).into());
    let rolled_back = last.state() == rollout::State::RolledBack && last.revision + 1 == revision;
    page.gauge(ROLLED_BACK, &[], rolled_back.into());

    // Every port has the same buckets, so that they can be summed.
    let packet_size = layout.fabric.packet_size;
    let buffer = layout.fabric.ports().map(|(_, port)| port.buffer).max().unwrap_or_default();
    let bounds = bounds(buffer, packet_size);
    for (switch, sources) in layout.fabric.switches.iter().zip(sources::heaviest(state, layout)) {
        sources::gauges(&mut page, switch, &sources);
    }
    for (index, device) in desired.devices().enumerate() {
        device_status(&mut page, &device);
        let Some(handle) = layout.switches.get(index) else { continue };
        let (stats, counters) = (*handle.stats.borrow(), handle.counters.borrow().clone());
        switch_stats(&mut page, &device, stats);
        if is_up(&device) {
            let revision = desired.for_switch(index);
            thresholds(&mut page, &revision.plan.switches[index], packet_size);
            margins(&mut page, &revision.review, index, &device.name);
        }
        // A count that an external pipeline lacks is left out, and not shown as 0.
        let counter_details = handle.counter_details.borrow().clone();
        let has = |counter| counter_details.available.contains(counter);
        if let Some(buffer) = counters.as_ref().and_then(|switch| switch.buffer) {
            lossless::buffer(
                &mut page,
                &device.name,
                buffer,
                &desired.for_switch(index).plan.switches[index],
            );
        }
        for port in counters.iter().flat_map(|switch| &switch.ports) {
            let labels = [("switch", &*device.name), ("port", &port.port.to_string())];
            let discards = counter_details.discards.get(&port.port).copied().unwrap_or_default();
            for (_, name, value) in totals(port, discards).into_iter().filter(|row| has(row.0)) {
                page.counter(name, &labels, value);
            }
            let in_bytes = |(&depth, &times)| (u64::from(depth) * packet_size.0, times);
            let measured = counter_details.depths.get(&port.port).cloned();
            let seen = measured.unwrap_or_else(|| port.queue_depths.iter().map(in_bytes).collect());
            if has(CounterKind::Depths) {
                page.histogram(DEPTH, &labels, &bounds, &seen);
            }
            lossless::port(&mut page, labels, port, !has(CounterKind::PauseFrames));
            let only_queue = port.queues.is_empty().then_some((&0, port));
            for (id, queue) in port.queues.iter().chain(only_queue) {
                let labels = [labels[0], labels[1], ("queue", &id.to_string())];
                queue
                    .watermark
                    .iter()
                    .for_each(|it| page.gauge(WATERMARK, &labels, it.bytes as f64));
            }
            for (id, queue) in &port.queues {
                let labels = [labels[0], labels[1], ("queue", &id.to_string())];
                for (_, name, value) in queue_totals(queue).into_iter().filter(|row| has(row.0)) {
                    page.counter(name, &labels, value);
                }
                if has(CounterKind::Depths) {
                    let seen = Vec::from_iter(queue.queue_depths.iter().map(in_bytes));
                    page.histogram(QUEUE_DEPTH, &labels, &bounds, &seen);
                }
            }
        }
    }
    page
}

fn is_up(device: &Device) -> bool {
    has_revision(device, device.wanted_revision)
}

fn device_status(page: &mut Page, device: &Device) {
    let (label, [up, connected, revision]) = match device.kind() {
        Kind::Switch => ("switch", [SWITCH_UP, SWITCH_CONNECTED, SWITCH_REVISION]),
        _ => ("host", [AGENT_UP, AGENT_CONNECTED, AGENT_REVISION]),
    };
    let labels = [(label, &*device.name)];
    page.gauge(up, &labels, is_up(device).into());
    page.gauge(connected, &labels, device.connected.into());
    if device.revision != 0 {
        page.gauge(revision, &labels, device.revision as f64);
    }
}

fn switch_stats(page: &mut Page, device: &Device, switch_stats: SwitchStats) {
    let labels = [("switch", &*device.name)];
    let seconds = |time: Timestamp| time.as_millisecond() as f64 / 1e3;
    page.counter(REPAIRS, &labels, device.repairs);
    page.counter(PUSHES, &labels, switch_stats.pushes);
    page.counter(WRITES, &labels, switch_stats.writes);
    if device.connected {
        page.gauge(BACKUP, &labels, device.backup.into());
    }
    if let Some((ended, took)) = switch_stats.reconciled {
        page.gauge(RECONCILED, &labels, seconds(ended));
        if device.revision != 0 {
            page.gauge(DURATION, &labels, took.as_secs_f64());
        }
    }
    if let Some(read) = switch_stats.counters_read {
        page.gauge(READ, &labels, seconds(read));
    }
}

fn thresholds(page: &mut Page, switch: &SwitchPlan, packet_size: Bytes) {
    let bytes = |packets: Packets| (packets.0 * packet_size.0) as f64;
    for port in &switch.ports {
        let labels = [("switch", &*switch.name), ("port", &port.id.to_string())];
        page.gauge(BUFFER, &labels, bytes(port.buffer));
        if let Some(rate) = port.rate {
            page.gauge(RATE, &labels, rate.0 as f64 / 8.0);
        }
        for queue in port.data_queues().filter(|_| port.has_several_queues()) {
            let weight = port.scheduling()[queue.index()].weight().unwrap_or(0);
            page.gauge(
                WEIGHT,
                &[labels[0], labels[1], ("queue", &queue.to_string())],
                weight.into(),
            );
        }
        for class in &port.classes {
            let dscp = class.dscp.to_string();
            let labels = [labels[0], labels[1], ("dscp", &dscp), ("profile", &class.profile)];
            if let Some(ecn) = class.mechanisms.ecn {
                page.gauge(ECN_MIN, &labels, bytes(ecn.min));
                page.gauge(ECN_MAX, &labels, bytes(ecn.max));
            }
            if let Some(qcn) = class.mechanisms.qcn {
                page.gauge(QEQ, &labels, bytes(qcn.qeq));
            }
        }
    }
}

fn margins(page: &mut Page, review: &Review, switch: usize, name: &str) {
    for (port, dscp, setting) in review.on_switch(switch) {
        let (port, dscp) = (port.to_string(), dscp.to_string());
        let labels =
            [("switch", name), ("port", &port), ("dscp", &dscp), ("profile", &setting.profile)];
        page.gauge(FINDINGS, &labels, setting.findings() as f64);
        for outlook in &setting.outlooks {
            let labels = [&labels[..], &[("model", outlook.model)]].concat();
            page.gauge(MARGIN, &labels, outlook.margin);
        }
    }
}
