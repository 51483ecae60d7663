//! The agent's `/metrics`. `docs/metrics.md` lists them.

use quench_service::metrics::{Name, Page};

use crate::reactor::Statistics;
use crate::sender::Census;

const REVISION: Name = ("quench_agent_revision", "The revision of the policy in force.");
const NOTIFICATIONS: Name = ("quench_agent_notifications_total", "Notifications that arrived.");
const LIMIT: Name = ("quench_agent_limit_bytes_per_second", "The limiter's rate, while it limits.");
const LIMITERS: Name = ("quench_agent_limiters", "The limiters that hold traffic back now.");
const CONNECTIONS: Name = ("quench_agent_tcp_connections", "Live connections on the interface.");
const ALPHA: Name = ("quench_agent_dctcp_alpha", "The latest alpha of Quench's own DCTCP.");

pub fn page(revision: u64, statistics: Statistics, census: &Census) -> Page {
    let mut page = Page::default();
    page.gauge(REVISION, &[], revision as f64);
    let Statistics { accepted, malformed, unmatched, limit } = statistics;
    for (outcome, count) in
        [("accepted", accepted), ("malformed", malformed), ("unmatched", unmatched)]
    {
        page.counter(NOTIFICATIONS, &[("outcome", outcome)], count);
    }
    page.gauge(LIMITERS, &[], f64::from(limit.is_some()));
    if let Some(limit) = limit {
        page.gauge(LIMIT, &[], limit.0 as f64 / 8.0);
    }
    for (algorithm, count) in &census.connections {
        page.gauge(CONNECTIONS, &[("algorithm", algorithm)], *count as f64);
    }
    if let Some(alpha) = census.alpha {
        page.gauge(ALPHA, &[], alpha);
    }
    page
}
