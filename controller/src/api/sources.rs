//! Says who loads each congested port, for the observation and for Prometheus.

use std::cell::OnceCell;

use quench_api::v1::PortSources;
use quench_fabric::Switch;
use quench_service::metrics::{Name, Page};

use crate::desired::layout::Layout;
use crate::samples::HostIndex;
use crate::state::LeaderState;

const PORT_INFO: Name =
    ("quench_port_info", "Always 1. Its labels give the port's peer and name, for joins.");
const SOURCE_SHARE: Name = (
    "quench_port_source_share",
    "A host's part of the bytes that the congested port got in the last 5 s. Only the \
     five heaviest hosts of a congested port have one. Senders that the fabric lacks have no `host`.",
);

/// Gives the heaviest sources of the congested ports of each switch, in the fabric's order.
pub fn heaviest(state: &LeaderState, layout: &Layout) -> Vec<Vec<PortSources>> {
    let (now, hosts) = (state.now(), OnceCell::new());
    let hosts = || hosts.get_or_init(|| HostIndex::new(&layout.fabric));
    layout.switches.iter().map(|switch| switch.samples.borrow().heaviest(now, hosts)).collect()
}

pub fn gauges(page: &mut Page, switch: &Switch, sources: &[PortSources]) {
    for port in &switch.ports {
        let peer = port.peer.as_ref().map(ToString::to_string).unwrap_or_default();
        let (id, name) = (port.id.to_string(), port.name.as_deref().unwrap_or_default());
        let labels = [("switch", &*switch.name), ("port", &id), ("peer", &peer), ("name", name)];
        page.gauge(PORT_INFO, &labels, 1.0);
    }
    for port in sources {
        let id = port.port.to_string();
        for it in &port.hosts {
            let labels = [("switch", &*switch.name), ("port", &id), ("host", &it.host)];
            page.gauge(SOURCE_SHARE, &labels, it.share);
        }
    }
}
