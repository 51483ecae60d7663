//! One reading of `quench top`, which is what a fabric did between two observations.

use std::collections::{BTreeMap, HashMap};

use quench_api::deadlock::Deadlock;
use quench_api::v1::BufferUse;
use quench_api::v1::{Limiter, LinkStatus, Observation, PortSources, QueueFacts};
use quench_results::{PfcFigures, PortFigures};
use quench_units::Rate;
use quench_yaml::{names, printable};
use serde::Serialize;

use super::sources;
use crate::{format, output};

/// The number of lines that the title, the headers and the gaps take.
const NON_TABLE_LINES: usize = 8;

#[derive(Serialize)]
pub struct Reading {
    revision: u64,
    /// The ports whose links have failed come first, and then the most loaded.
    ports: Vec<Port>,
    /// The hosts whose agents answered.
    hosts: Vec<Host>,
    /// The switches, and the agents that the policy needs, that did not answer.
    silent: Vec<String>,
    /// The memory of each switch that has a shared buffer or a lossless queue, in bytes.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    buffers: BTreeMap<String, BufferUse>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    deadlocks: Vec<Deadlock>,
}

#[derive(Serialize)]
struct Port {
    #[serde(flatten)]
    figures: PortFigures,
    /// `down`, `recovering` or `drained`, if the port's link is any of those.
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<String>,
    span_s: f64,
    buffer_packets: u64,
    /// Qeq, or else the depth above which every packet is marked.
    target_packets: Option<u64>,
    /// The same for each queue, by id, if the policy gives the port several.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    queue_target_packets: BTreeMap<u32, u64>,
    /// Whether the queue's `p99` and `max` are a watermark, and its other figures are not known.
    #[serde(skip_serializing_if = "quench_yaml::is_default")]
    has_watermarks: bool,
    /// Who loads the port, if it is congested.
    #[serde(skip_serializing_if = "Option::is_none")]
    sources: Option<PortSources>,
}

#[derive(Serialize)]
struct Host {
    name: String,
    notifications: u64,
    limiters: u32,
    slowest: Vec<Limiter>,
}

/// Gives the state of each port, as SWITCH:PORT, whose link has failed or is drained.
fn link_states(links: &LinkStatus) -> HashMap<&str, &str> {
    let trunks = links.exceptions.iter().filter(|link| link.drained || link.has_failed());
    let trunks = trunks.flat_map(|link| {
        let state = if link.has_failed() { &*link.state } else { "drained" };
        link.ends.iter().map(move |end| (&**end, state))
    });
    trunks.chain(links.hosts_down.iter().map(|link| (&*link.port, "down"))).collect()
}

impl Reading {
    pub fn new(earlier: &Observation, now: &Observation, links: &LinkStatus) -> Self {
        let link_states = link_states(links);
        let ports = now.ports_since(earlier).into_iter().map(|(switch, port, window)| {
            let peer = Some(port.peer.clone()).filter(|peer| !peer.is_empty());
            let name = format!("{}:{}", switch.name, port.port);
            let target = |it: &QueueFacts| Some((it.queue, it.qeq_packets.or(it.mark_packets)?));
            Port {
                sources: switch.sources.iter().find(|it| it.port == port.port).cloned(),
                has_watermarks: window.watermark().is_some(),
                queue_target_packets: port.queues.iter().filter_map(target).collect(),
                link: link_states.get(&*name).map(|&state| state.into()),
                figures: PortFigures::new(name, peer, port.rate_bps.map(Rate), &window),
                span_s: window.span().as_secs_f64(),
                buffer_packets: port.buffer_packets,
                target_packets: port.qeq_packets.or(port.mark_packets),
            }
        });
        let mut ports = Vec::from_iter(ports);
        let has_failed = |port: &Port| port.link.as_ref().is_some_and(|state| state != "drained");
        ports.sort_by(|a, b| {
            has_failed(b).cmp(&has_failed(a)).then_with(|| b.figures.compare_load(&a.figures))
        });
        let hosts = now.hosts_since(earlier).into_iter().map(|(host, activity)| Host {
            name: host.name.clone(),
            notifications: activity.accepted,
            limiters: activity.limiters,
            slowest: activity.slowest,
        });
        let silent = now.silent().cloned().collect();
        let buffers = now
            .switches
            .iter()
            .filter_map(|it| Some((it.name.clone(), it.counters.as_ref()?.buffer?)));
        let (buffers, deadlocks) = (buffers.collect(), now.deadlocks());
        Self { revision: now.revision, ports, hosts: hosts.collect(), silent, buffers, deadlocks }
    }

    /// Describes the fullest switch and any deadlock, and lists at most `rows` of the ports that pause
    /// or are paused. It is empty for a fabric without shared buffers and lossless queues.
    fn lossless_text(&self, rows: usize) -> String {
        let Some((switch, buffer)) = self.buffers.iter().max_by_key(|(_, it)| it.used_bytes) else {
            return String::new();
        };
        let size = |bytes: u64| format!("{:.1} KB", bytes as f64 / 1e3);
        let mut text = format!(
            "\nThe fullest buffer is {switch}'s, with {} in use and a peak of {}.",
            size(buffer.used_bytes),
            size(buffer.peak_bytes)
        );
        text.extend(
            self.deadlocks.iter().take(rows).map(|deadlock| format!("\n{}.", deadlock.cause())),
        );
        let ports = self.ports.iter().filter_map(|port| Some((port, port.figures.pfc.as_deref()?)));
        let share = |pfc: &PfcFigures| pfc.pausing_share.max(pfc.paused_share);
        let mut ports = Vec::from_iter(ports.filter(|(_, pfc)| share(pfc) > 0.0));
        ports.sort_by(|a, b| share(b.1).total_cmp(&share(a.1)));
        let row = |(port, pfc): &(&Port, &PfcFigures)| {
            let [pausing, paused] =
                [pfc.pausing_share, pfc.paused_share].map(|it| format!("{:.0}%", 100.0 * it));
            let (peer, rate) = (
                port.figures.peer.clone().unwrap_or_default(),
                pfc.pauses_sent as f64 / port.span_s,
            );
            [
                port.figures.port.clone(),
                peer,
                format!("{rate:.0}"),
                pausing,
                paused,
                size(pfc.headroom_peak_bytes),
            ]
        };
        if !ports.is_empty() {
            let header = ["port", "to", "pauses/s", "pausing", "paused", "peak headroom"];
            text += &format!("\n\n{}", output::table(header, 2, ports.iter().take(rows).map(row)));
        }
        text
    }

    /// Formats the reading in about this many `lines`. If not everything fits, the heaviest flows
    /// get a third of them, and the limiters a third of the rest.
    pub fn to_text(&self, lines: usize) -> String {
        let lossless = self.lossless_text((lines / 6).max(1));
        let lines = lines.saturating_sub(lossless.matches('\n').count());
        let each = self.hosts.iter().flat_map(|host| host.slowest.iter().map(move |it| (host, it)));
        let mut slowest = Vec::from_iter(each);
        slowest.sort_by_key(|(_, limiter)| limiter.rate_bps);
        let congested =
            self.ports.iter().filter_map(|it| Some((&it.figures, it.sources.as_ref()?)));
        let max_flows = lines.saturating_sub(NON_TABLE_LINES) / 3;
        let per_port = (max_flows / congested.clone().count().max(1)).max(1);
        let flows = congested.flat_map(|(port, it)| sources::rows(&port.port, it).take(per_port));
        let flows = Vec::from_iter(flows.take(max_flows));
        let flow_lines = if flows.is_empty() { 0 } else { flows.len() + 2 };
        let room = lines.saturating_sub(NON_TABLE_LINES + flow_lines).max(3);
        let rows = self
            .ports
            .iter()
            .flat_map(|port| port.figures.with_queues().map(move |figures| (port, figures)));
        let mut rows = Vec::from_iter(rows);
        slowest.truncate((room / 3).max(room.saturating_sub(rows.len())));
        rows.truncate(room - slowest.len());
        let live: u64 = self.hosts.iter().map(|host| u64::from(host.limiters)).sum();

        let mut title = format!(
            "Revision {}. {} of {} ports, and {} of {live} limiters on {} hosts.",
            self.revision,
            rows.iter().filter(|(_, figures)| figures.queue.is_none()).count(),
            self.ports.len(),
            slowest.len(),
            self.hosts.len()
        );
        if !self.silent.is_empty() {
            let silent = printable(&names::list(&self.silent), 300);
            title += &format!("\nNo answer from {silent}; `quench doctor` says why.");
        }
        title += &lossless;
        let header = [
            "port",
            "to",
            "Mb/s",
            "use",
            "queue",
            "p99",
            "target",
            "marks/s",
            "QCN/s",
            "drops/s",
            "protect/s",
        ];
        let mut parts =
            vec![title, output::table(header, 2, rows.iter().map(|(port, it)| port.row(it)))];
        parts.extend((!flows.is_empty()).then(|| output::table(sources::HEADER, 3, flows)));
        let row = |(host, it): &(&Host, &Limiter)| {
            let [host, traffic, point] =
                [&host.name, &it.traffic, &it.point].map(|text| printable(text, 120));
            [host, traffic, point, format::rate(it.rate_bps)]
        };
        let header = ["host", "limited traffic", "by", "rate"];
        parts.extend((live > 0).then(|| output::table(header, 3, slowest.iter().map(row))));
        parts.join("\n\n")
    }
}

impl Port {
    /// Formats the figures of the port, or those of one of its queues.
    fn row(&self, it: &PortFigures) -> [String; 11] {
        let target = match it.queue {
            None => self.target_packets,
            // Without several queues in the policy, queue 0 has all the data.
            Some(0) if self.queue_target_packets.is_empty() => self.target_packets,
            Some(queue) => self.queue_target_packets.get(&queue).copied(),
        };
        let state = self.link.as_ref().filter(|_| it.queue.is_none()).map(|it| format!(" ({it})"));
        let each_second = |count: u64| format!("{:.0}", count as f64 / self.span_s);
        [
            printable(&it.name(), 80),
            printable(it.peer.as_deref().unwrap_or("-"), 80) + &state.unwrap_or_default(),
            format!("{:.1}", it.throughput_bps as f64 / 1e6),
            it.rate_bps.map_or("-".into(), |_| format!("{:.0}%", 100.0 * it.utilization)),
            if self.has_watermarks { "-".into() } else { format!("{:.1}", it.queue_packets.mean) },
            format!("{}{}", if self.has_watermarks { "peak " } else { "" }, it.queue_packets.p99),
            target.map_or("-".into(), |target| target.to_string()),
            each_second(it.marks),
            each_second(it.notifications),
            each_second(it.drops),
            each_second(it.protection_drops),
        ]
    }
}
