//! Configures a host's addresses, routes and neighbors.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use quench_agent::Algorithm;
use quench_agent::inspect::Client;
use quench_congestion::sender::Sender;
use quench_fabric::{Fabric, Host, Mode};
use quench_linux::{DefaultRoute, Link};
use quench_units::ethernet::Mac;

use super::{HOST_INTERFACE, Node};

/// Routes name this algorithm explicitly, because the machine's default may be another.
const DEFAULT_ALGORITHM: &str = "cubic";

pub struct HostNode {
    pub node: Node,
    pub host: Host,
    link: Link,
    routed: bool,
    /// The kernel's name for the congestion control that a new connection with no socket mark gets.
    pub algorithm: String,
}

/// How a host reaches the others.
#[derive(Clone, Copy)]
pub enum Routing {
    /// The other hosts' IPv4 addresses are in this host's /24, and their IPv6 addresses are
    /// on-link.
    SameSubnet,
    /// Every address is on-link, through a default route with no gateway.
    OnLink,
    /// The default route leads to the switch that has this MAC address.
    Router(Mac),
}

impl Routing {
    /// Chooses the routing for the hosts of a bridged fabric, and for a host that has no link.
    pub fn without_router(fabric: &Fabric) -> Self {
        let ipv4 = fabric.hosts.iter().flat_map(Host::ips).filter_map(|ip| match ip {
            IpAddr::V4(ip) => Some(ip.octets()),
            IpAddr::V6(_) => None,
        });
        let all: Vec<_> = ipv4.collect();
        let shared = all.iter().all(|ip| ip[..3] == all[0][..3] && !matches!(ip[3], 0 | 255));
        if shared && fabric.forwarding == Mode::Bridged { Self::SameSubnet } else { Self::OnLink }
    }
}

/// Picks an address for the host's gateway. A switch has none, so any that the host does not have
/// will do.
fn gateway(host: &Host, ipv6: bool) -> IpAddr {
    let mut free = (1..=u8::MAX).map(|last| Ipv4Addr::new(169, 254, 0, last).into());
    match ipv6 {
        true => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1).into(),
        false => {
            free.find(|ip| host.ips().all(|own| own != *ip)).expect("a host has few addresses")
        }
    }
}

impl HostNode {
    pub fn new(node: Node, link: Link, host: &Host, routing: Routing) -> Result<Self> {
        for ip in host.ips() {
            let prefix_length = match (ip, routing) {
                (IpAddr::V4(_), Routing::SameSubnet) => 24,
                (IpAddr::V4(_), Routing::OnLink | Routing::Router(_)) => 32,
                (IpAddr::V6(_), _) => 128,
            };
            node.netlink().add_address(&link, ip, prefix_length)?;
        }
        let routes = node.netlink().routes(&link)?;
        for route in routes {
            node.netlink().set_congestion_control(&route, Some(DEFAULT_ALGORITHM))?;
        }
        let routed = matches!(routing, Routing::Router(_));
        let this =
            Self { node, host: host.clone(), link, routed, algorithm: DEFAULT_ALGORITHM.into() };
        for ipv6 in this.families() {
            if let Routing::Router(mac) = routing {
                this.node.netlink().set_neighbor(&this.link, gateway(host, ipv6), mac)?;
            }
            if ipv6 || !matches!(routing, Routing::SameSubnet) {
                this.add_route(ipv6, DEFAULT_ALGORITHM, None)?;
            }
        }
        Ok(this)
    }

    /// Lists the address families that the host has, with `true` for IPv6.
    fn families(&self) -> Vec<bool> {
        let has = |ipv6: &bool| self.host.ips().any(|ip| ip.is_ipv6() == *ipv6);
        [false, true].into_iter().filter(has).collect()
    }

    fn add_route(&self, ipv6: bool, congestion_control: &str, mark: Option<u32>) -> Result<()> {
        let gateway = self.routed.then(|| gateway(&self.host, ipv6));
        // Quench's reno-ecn does not request ECN itself, so the route must.
        let ecn = Algorithm::family(congestion_control) == Sender::RenoEcn.algorithm();
        let route = DefaultRoute { ipv6, gateway, congestion_control, mark, ecn };
        let added = self.node.netlink().add_default_route(&self.link, route);
        added.with_context(|| format!("cannot prepare {}", self.host.name))
    }

    /// Adds a static neighbor entry for the address `ip` of `peer`, so that a flow needs no ARP or
    /// neighbor discovery. A request that a full queue drops would cost a second, and Linux learns
    /// only 1,024 neighbors for all namespaces together.
    pub fn add_neighbor(&self, ip: IpAddr, peer: &Host) -> Result<()> {
        if !self.routed {
            self.node.netlink().set_neighbor(&self.link, ip, peer.mac)?;
        }
        Ok(())
    }

    /// Makes the connections of sockets with this `mark` use `algorithm`, whatever the agent sets.
    pub fn route_marked_sockets(&self, mark: u32, algorithm: &str) -> Result<()> {
        self.families().into_iter().try_for_each(|ipv6| self.add_route(ipv6, algorithm, Some(mark)))
    }

    /// Updates `algorithm` by asking the host's agent.
    pub fn read_algorithm(&mut self) -> Result<()> {
        let ask = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            Ok(runtime.block_on(Client::status(HOST_INTERFACE)))
        };
        let status = self.node.namespace.run(ask)?;
        let status =
            status.with_context(|| format!("cannot ask {} for its sender", self.node.name))?;
        self.algorithm = status.congestion_control.unwrap_or(DEFAULT_ALGORITHM.into());
        Ok(())
    }
}
