//! How each switch forwards: its stations and floods, and in a routed fabric its router.

use std::collections::HashMap;

use quench_units::ethernet::Mac;

use super::graph::Graph;
use super::routing::{Router, Routing};
use super::{Fabric, Mode, Pipeline, Switch};

/// How one switch forwards. One with an external pipeline has only `trusted`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Forwarding {
    /// The port that leads to each host of its segment.
    pub stations: Vec<(Mac, u16)>,
    /// The ports that get broadcast, multicast and unknown destinations.
    pub flood: Vec<u16>,
    /// The ports through which QCN notifications may come in.
    pub trusted: Vec<u16>,
    pub router: Option<Router>,
}

impl Fabric {
    /// The forwarding of each switch, in order.
    pub fn forwarding(&self) -> Vec<Forwarding> {
        let macs = self.hosts.iter().map(|host| (&*host.name, host.mac)).collect();
        let mut all: Vec<_> =
            self.switches.iter().map(|switch| alone(switch, &macs, self.forwarding)).collect();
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

/// A switch as a segment of its own. In a routed fabric, no flood goes to a port without a `peer`,
/// which may still be cabled to a switch.
fn alone(switch: &Switch, macs: &HashMap<&str, Mac>, mode: Mode) -> Forwarding {
    let mut own = Forwarding::default();
    for port in &switch.ports {
        own.trusted.extend(port.admits_notifications().then_some(port.id));
        if port.host().is_some() || (port.peer.is_none() && mode == Mode::Bridged) {
            own.flood.push(port.id);
            own.stations.extend(port.host().and_then(|host| Some((*macs.get(host)?, port.id))));
        }
    }
    own
}

/// Joins the segments, with shortest paths to hosts and a spanning tree for floods.
fn bridge(graph: &Graph, all: &mut [Forwarding]) {
    let attached: Vec<Vec<Mac>> =
        all.iter().map(|f| f.stations.iter().map(|(mac, _)| *mac).collect()).collect();
    let mut spanned = graph.unvisited();
    for (root, hosts) in attached.iter().enumerate() {
        for link in graph.tree(root, &mut spanned) {
            all[link.near].flood.push(link.near_port);
            all[link.far].flood.push(link.far_port);
        }
        if !hosts.is_empty() {
            for link in graph.tree(root, &mut graph.unvisited()) {
                all[link.far].stations.extend(hosts.iter().map(|mac| (*mac, link.far_port)));
            }
        }
    }
}
