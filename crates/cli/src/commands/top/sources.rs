//! The table of `quench top` that says which flows and hosts load each congested port.

use quench_api::v1::{FlowShare, PortSources};
use quench_yaml::printable;

pub const HEADER: [&str; 5] =
    ["congested port", "heaviest flows", "from", "flow's share", "host's share"];

/// Gives a row for each of the listed flows of the port `name`.
pub fn rows<'a>(name: &'a str, port: &'a PortSources) -> impl Iterator<Item = [String; 5]> + 'a {
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    port.flows.iter().map(move |FlowShare { host, flow, share, .. }| {
        let of_host = port.hosts.iter().find(|it| it.host == *host && !host.is_empty());
        [
            printable(name, 80),
            printable(flow, 120),
            if host.is_empty() { "-".into() } else { printable(host, 80) },
            percent(*share),
            of_host.map_or("-".into(), |it| percent(it.share)),
        ]
    })
}
