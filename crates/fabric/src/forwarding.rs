//! Computes how each switch forwards: its MAC table, its flood ports and, in a routed fabric, its
//! routes.

use std::collections::HashMap;

use quench_units::ethernet::Mac;

use super::graph::Graph;
use super::routing::{Router, Routing};
use super::{Fabric, Mode, Pipeline, Switch};

/// The forwarding state of one switch. A switch with an external pipeline has only `trusted`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Forwarding {
    /// The MAC address of each host in the switch's segment, and the port that leads to it.
    pub mac_table: Vec<(Mac, u16)>,
    /// The ports that get broadcast, multicast and unknown destinations.
    pub flood: Vec<u16>,
    /// The ports through which QCN notifications may come in.
    pub trusted: Vec<u16>,
    pub router: Option<Router>,
}

impl Fabric {
    /// Computes the forwarding state of each switch, in the fabric's order.
    pub fn forwarding(&self) -> Vec<Forwarding> {
        let macs = self.hosts.iter().map(|host| (&*host.name, host.mac)).collect();
        let mut all: Vec<_> = self
            .switches
            .iter()
            .map(|switch| local_segment(switch, &macs, self.forwarding))
            .collect();
        match self.forwarding {
            Mode::Bridged => bridge(&Graph::of(self), &mut all),
            Mode::Routed => {
                let routing = Routing::new(self);
                all.iter_mut().zip(routing.routers()).for_each(|(own, it)| own.router = Some(it));
            }
        }
        for (forwarding, switch) in all.iter_mut().zip(&self.switches) {
            forwarding.flood.sort_unstable();
            if switch.pipeline == Pipeline::External {
                let trusted = std::mem::take(&mut forwarding.trusted);
                *forwarding = Forwarding { trusted, ..Forwarding::default() };
            }
        }
        all
    }
}

/// Computes a switch's state for its own hosts alone. In a routed fabric, floods skip a port
/// without a `peer`, because it may still be cabled to a switch.
fn local_segment(switch: &Switch, macs: &HashMap<&str, Mac>, mode: Mode) -> Forwarding {
    let mut own = Forwarding::default();
    for port in &switch.ports {
        own.trusted.extend(port.admits_notifications().then_some(port.id));
        if port.host().is_some() || (port.peer.is_none() && mode == Mode::Bridged) {
            own.flood.push(port.id);
            own.mac_table.extend(port.host().and_then(|host| Some((*macs.get(host)?, port.id))));
        }
    }
    own
}

/// Joins the segments, with shortest paths to hosts and a spanning tree for floods.
fn bridge(graph: &Graph, all: &mut [Forwarding]) {
    let attached: Vec<Vec<Mac>> =
        all.iter().map(|f| f.mac_table.iter().map(|(mac, _)| *mac).collect()).collect();
    let mut spanned = graph.unvisited();
    for (root, hosts) in attached.iter().enumerate() {
        for link in graph.tree(root, &mut spanned) {
            all[link.near].flood.push(link.near_port);
            all[link.far].flood.push(link.far_port);
        }
        if !hosts.is_empty() {
            for link in graph.tree(root, &mut graph.unvisited()) {
                all[link.far].mac_table.extend(hosts.iter().map(|mac| (*mac, link.far_port)));
            }
        }
    }
}
