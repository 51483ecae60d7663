//! Computes how each switch forwards: its MAC table, its flood ports and, in a routed fabric, its
//! routes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use quench_units::ethernet::Mac;

use super::bridging::Bridging;
use super::graph::{Graph, Link};
use super::routing::{Router, Routing};
use super::{Fabric, FabricView, LinkSet, Mode, Pipeline, Port, Switch};

/// The forwarding state of one switch. A switch with an external pipeline has only `trusted`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Forwarding {
    /// The MAC address of each host in the switch's segment, and the port that leads to it.
    pub mac_table: Vec<(Mac, u16)>,
    /// The ports that get broadcast, multicast and unknown destinations outside any VLAN.
    pub flood: Vec<u16>,
    /// Each VLAN of the segment, and this switch's access ports in it.
    pub vlans: BTreeMap<u16, Vec<u16>>,
    /// The links of the spanning tree. They are among `flood`, and carry every VLAN too.
    pub tree: BTreeSet<u16>,
    /// The links to switches that follow the same tree, and so never flood outside it.
    pub bridged_trunks: BTreeSet<u16>,
    /// The addresses for which `router` answers ARP and neighbor discovery.
    pub gateway: Vec<IpAddr>,
    /// The ports through which QCN notifications may come in.
    pub trusted: Vec<u16>,
    pub router: Option<Router>,
}

impl Fabric {
    /// Computes the forwarding state of each switch while all links work.
    pub fn forwarding(&self) -> Vec<Forwarding> {
        self.without(&LinkSet::new()).forwarding()
    }

    /// Computes each switch's state for its own hosts alone.
    pub(crate) fn segments(&self) -> Vec<Forwarding> {
        let macs = self.hosts.iter().map(|host| (&*host.name, host.mac)).collect();
        let mut all =
            Vec::from_iter(self.switches.iter().map(|it| segment(it, &macs, self.forwarding)));
        if self.forwarding == Mode::Bridged {
            let vlans = BTreeSet::from_iter(self.ports().filter_map(|(_, port)| port.vlan));
            for (own, links) in all.iter_mut().zip(Graph::of(self).0) {
                vlans.iter().for_each(|&vlan| _ = own.vlans.entry(vlan).or_default());
                let is_managed =
                    |link: &&Link| self.switches[link.far].pipeline == Pipeline::Quench;
                own.bridged_trunks =
                    links.iter().filter(is_managed).map(|it| it.near_port).collect();
            }
        }
        all
    }
}

impl FabricView<'_> {
    /// Computes the forwarding state of each switch, in the fabric's order.
    pub fn forwarding(self) -> Vec<Forwarding> {
        let mut all = self.fabric.segments();
        match self.fabric.forwarding {
            Mode::Bridged => {
                let bridging = Bridging::new(self, &all);
                for (switch, own) in all.iter_mut().enumerate() {
                    let toward = |home| Some(bridging.exit(switch, home)?.port);
                    bridging.join(own, toward, &bridging.tree[switch]);
                }
            }
            Mode::Routed => {
                let routing = Routing::new(self);
                all.iter_mut().zip(routing.routers()).for_each(|(own, it)| own.router = Some(it));
            }
        }
        for (forwarding, switch) in all.iter_mut().zip(&self.fabric.switches) {
            if switch.pipeline == Pipeline::External {
                let trusted = std::mem::take(&mut forwarding.trusted);
                *forwarding = Forwarding { trusted, ..Forwarding::default() };
            }
        }
        all
    }
}

impl Switch {
    /// Gives the ports that lead to hosts. In a bridged fabric, a port without a `peer` may lead to
    /// hosts that the file does not list. A routed fabric leaves such a port out, because it may
    /// still be cabled to a switch.
    pub fn edge_ports(&self, mode: Mode) -> impl Iterator<Item = &Port> {
        let is_edge = move |port: &&Port| {
            port.host().is_some() || (port.peer.is_none() && mode == Mode::Bridged)
        };
        self.ports.iter().filter(is_edge)
    }
}

fn segment(switch: &Switch, macs: &HashMap<&str, Mac>, mode: Mode) -> Forwarding {
    let mut own = Forwarding { gateway: switch.gateway.clone(), ..Forwarding::default() };
    own.trusted.extend(switch.ports.iter().filter(|it| it.admits_notifications()).map(|it| it.id));
    for port in switch.edge_ports(mode) {
        port.vlan.map_or(&mut own.flood, |vlan| own.vlans.entry(vlan).or_default()).push(port.id);
        own.mac_table.extend(port.host().and_then(|host| Some((*macs.get(host)?, port.id))));
    }
    own.flood.sort_unstable();
    own
}
