//! The agent's Prometheus metrics. `make reference` lists them in the manual.

use quench_api::v1::NicCounters;
use quench_limiter::validation::Outcome;
use quench_service::metrics::{Name, Page};

use crate::datapath::Datapath;
use crate::inspect::Status;
use crate::limiting::LimiterState;
use crate::sender::TcpStats;

const REVISION: Name = ("quench_agent_revision", "The revision of the policy in force.");
const NOTIFICATIONS: Name = ("quench_agent_notifications_total", "Notifications that arrived.");
const SENT: Name = ("quench_agent_notifications_sent_total", "DCQCN notifications that were sent.");
const DROPPED_REPORTS: Name =
    ("quench_agent_shed_total", "Notifications and marks that came too fast.");
const LIMIT: Name = ("quench_agent_limit_bytes_per_second", "The rate of the slowest limiter.");
const LIMITERS: Name = ("quench_agent_limiters", "The limiters that hold traffic back now.");
const EVENTS: Name = ("quench_agent_limiter_events_total", "Wake-ups of a limiter for its cycles.");
const FULL: Name = ("quench_agent_table_full_total", "Notifications that met a crowded table.");
const REFUSED: Name = ("quench_agent_refused_packets_total", "Packets that met a full limiter.");
const CONNECTIONS: Name = ("quench_agent_tcp_connections", "Live connections on the interface.");
const ALPHA: Name = ("quench_agent_dctcp_alpha", "The latest alpha of Quench's own DCTCP.");
const NIC_MARKED: Name =
    ("quench_agent_nic_marked_packets_total", "RoCE packets that reached the NIC with a mark.");
const NIC_CNPS: Name =
    ("quench_agent_nic_cnps_total", "CNPs that the NIC has sent, handled or ignored.");
const NIC_REPAIRS: Name =
    ("quench_agent_nic_repairs_total", "Outside edits of the NIC's DCQCN that were put right.");

pub fn page(
    status: &Status,
    state: &LimiterState,
    tcp_stats: &TcpStats,
    nic: Option<NicCounters>,
) -> Page {
    let mut page = Page::default();
    page.gauge(REVISION, &[], status.revision as f64);
    if let Some(NicCounters { marked_packets, cnps_sent, cnps_handled, cnps_ignored }) = nic {
        page.counter(NIC_MARKED, &[], marked_packets);
        for (outcome, count) in
            [("sent", cnps_sent), ("handled", cnps_handled), ("ignored", cnps_ignored)]
        {
            page.counter(NIC_CNPS, &[("outcome", outcome)], count);
        }
        page.counter(NIC_REPAIRS, &[], status.nic_repairs);
    }
    for (outcome, name) in Outcome::ALL {
        page.counter(NOTIFICATIONS, &[("outcome", name)], state.notifications[outcome as usize]);
    }
    page.counter(SENT, &[], state.notifications_sent);
    let counters = state.datapath.as_ref().map(Datapath::counters).unwrap_or_default();
    page.counter(DROPPED_REPORTS, &[], counters.dropped_reports);
    page.counter(REFUSED, &[], counters.refused_packets);

    let counts = state.limiters.counts;
    page.counter(EVENTS, &[("cycle", "timer")], counts.timer_events);
    page.counter(EVENTS, &[("cycle", "bytes")], counts.byte_events);
    page.counter(FULL, &[("action", "widened")], counts.widened);
    page.counter(FULL, &[("action", "ignored")], counts.ignored);
    page.gauge(LIMITERS, &[], state.limiters.iter().len() as f64);
    if let Some(limit) = state.limiters.iter().map(|limiter| limiter.point.rate()).min() {
        page.gauge(LIMIT, &[], limit.0 as f64 / 8.0);
    }

    for (algorithm, count) in &tcp_stats.connections {
        page.gauge(CONNECTIONS, &[("algorithm", algorithm)], *count as f64);
    }
    if let Some(alpha) = tcp_stats.alpha {
        page.gauge(ALPHA, &[], alpha);
    }
    page
}
