//! A host's addresses and routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use quench_agent::Algorithm;
use quench_agent::inspect::Client;
use quench_congestion::tcp::Sender;
use quench_fabric::{Fabric, Host, Mode};
use quench_linux::{DefaultRoute, Link};
use quench_units::ethernet::Mac;

use super::{HOST_INTERFACE, Node};

/// The machine's own default may be another.
const PLAIN_TCP: &str = "cubic";

pub struct HostNode {
    pub node: Node,
    pub host: Host,
    link: Link,
    routed: bool,
    /// The kernel's name of the algorithm that a new connection with no mark gets.
    pub algorithm: String,
}

/// How a host reaches the others.
#[derive(Clone, Copy)]
pub enum Reach {
    /// Their IPv4 addresses are in its own /24, and the rest are on its link.
    Subnet,
    Link,
    Router(Mac),
}

impl Reach {
    /// For every host of a bridged fabric, and for one with no link.
    pub fn without_router(fabric: &Fabric) -> Self {
        let ipv4 = fabric.hosts.iter().flat_map(Host::ips).filter_map(|ip| match ip {
            IpAddr::V4(ip) => Some(ip.octets()),
            IpAddr::V6(_) => None,
        });
        let all: Vec<_> = ipv4.collect();
        let shared = all.iter().all(|ip| ip[..3] == all[0][..3] && !matches!(ip[3], 0 | 255));
        if shared && fabric.forwarding == Mode::Bridged { Self::Subnet } else { Self::Link }
    }
}

/// A switch has no address, so any that no host has can stand for it.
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
    pub fn new(node: Node, link: Link, host: &Host, reach: Reach) -> Result<Self> {
        for ip in host.ips() {
            let prefix_length = match (ip, reach) {
                (IpAddr::V4(_), Reach::Subnet) => 24,
                (IpAddr::V4(_), _) => 32,
                (IpAddr::V6(_), _) => 128,
            };
            node.netlink().add_address(&link, ip, prefix_length)?;
        }
        let routes = node.netlink().routes(&link)?;
        for route in routes {
            node.netlink().set_congestion_control(&route, Some(PLAIN_TCP))?;
        }
        let routed = matches!(reach, Reach::Router(_));
        let this = Self { node, host: host.clone(), link, routed, algorithm: PLAIN_TCP.into() };
        for ipv6 in this.families() {
            if let Reach::Router(mac) = reach {
                this.node.netlink().set_neighbor(&this.link, gateway(host, ipv6), mac)?;
            }
            if ipv6 || !matches!(reach, Reach::Subnet) {
                this.add_route(ipv6, PLAIN_TCP, None)?;
            }
        }
        Ok(this)
    }

    /// For each family in which it has an address, whether that is IPv6.
    fn families(&self) -> Vec<bool> {
        let has = |ipv6: &bool| self.host.ips().any(|ip| ip.is_ipv6() == *ipv6);
        [false, true].into_iter().filter(has).collect()
    }

    fn add_route(&self, ipv6: bool, congestion_control: &str, mark: Option<u32>) -> Result<()> {
        let gateway = self.routed.then(|| gateway(&self.host, ipv6));
        let route = DefaultRoute { ipv6, gateway, congestion_control, mark };
        let mut netlink = self.node.netlink();
        // Quench's reno-ecn leaves it to others to ask for ECN.
        let added = match Algorithm::family(congestion_control) == Sender::RenoEcn.algorithm() {
            true => netlink.add_default_route_with_ecn(&self.link, route),
            false => netlink.add_default_route(&self.link, route),
        };
        added.with_context(|| format!("cannot prepare {}", self.host.name))
    }

    /// Spares a flow to the address `ip` of `peer` its ARP or neighbor discovery. A request that a full
    /// queue drops would cost a second, and Linux learns only 1,024 neighbors for all namespaces together.
    pub fn add_neighbor(&self, ip: IpAddr, peer: &Host) -> Result<()> {
        if !self.routed {
            self.node.netlink().set_neighbor(&self.link, ip, peer.mac)?;
        }
        Ok(())
    }

    /// Makes the connections of sockets with this `mark` use `algorithm`, whatever the agent sets.
    pub fn reserve(&self, mark: u32, algorithm: &str) -> Result<()> {
        self.families().into_iter().try_for_each(|ipv6| self.add_route(ipv6, algorithm, Some(mark)))
    }

    /// Brings `algorithm` up to date, by asking the host's agent.
    pub fn read_algorithm(&mut self) -> Result<()> {
        let ask = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            Ok(runtime.block_on(Client::status(HOST_INTERFACE)))
        };
        let status = self.node.namespace.run(ask)?;
        let status =
            status.with_context(|| format!("cannot ask {} for its sender", self.node.name))?;
        self.algorithm = status.congestion_control.unwrap_or(PLAIN_TCP.into());
        Ok(())
    }
}
