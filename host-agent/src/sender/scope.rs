//! Works out which destinations are in the fabric, and which interfaces lead there.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use quench_api::v1;
use quench_linux::{Link, Neighbor, Netlink, NextHop, stacked_on};
use quench_units::ethernet::Mac;

/// A snapshot of the host's interfaces, addresses and routes.
#[derive(Default)]
pub struct HostNetwork {
    links: Vec<Link>,
    addresses: BTreeSet<IpAddr>,
    hops: Vec<NextHop>,
    /// The neighbors and the tunnel endpoints are read only if the host has a tunnel.
    neighbors: Vec<Neighbor>,
    endpoints: Vec<Neighbor>,
}

/// The interfaces and destinations whose connections get the sender.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// The indexes of the interfaces whose packets leave through the agent's interface.
    pub fabric_interfaces: BTreeSet<u32>,
    /// Whether each prefix is in the fabric. The longest prefix that matches an address decides.
    pub destinations: BTreeMap<IpNet, bool>,
}

/// How the host reaches a prefix. If a prefix has several routes, the greatest variant applies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    /// The prefix is on another link, or behind a tunnel that ends outside the fabric.
    Outside,
    /// The prefix is behind a router, so the controller's list of the fabric's prefixes decides.
    Routed,
    /// The prefix is on the interface's link, or behind a tunnel that ends in the fabric.
    Fabric,
    /// The prefix is one of the host's own addresses.
    Local,
}

/// Decodes the packed prefixes of the settings. Each is an address followed by a byte of length.
pub fn decode_prefixes(prefixes: &v1::Prefixes) -> Result<Vec<IpNet>> {
    fn family<const N: usize>(bytes: &[u8]) -> Result<Vec<IpNet>>
    where
        IpAddr: From<[u8; N]>,
    {
        let prefix = |bytes: &[u8]| {
            let (address, length) = bytes.split_first_chunk::<N>().context("one is cut short")?;
            ensure!(!length.is_empty(), "one has no length");
            Ok(IpNet::new((*address).into(), length[0])?.trunc())
        };
        bytes.chunks(N + 1).map(prefix).collect()
    }
    let both =
        || anyhow::Ok([family::<4>(&prefixes.ipv4)?, family::<16>(&prefixes.ipv6)?].concat());
    both().context("the fabric's prefixes cannot be read")
}

impl HostNetwork {
    pub fn read(netlink: &mut Netlink, links: Vec<Link>) -> io::Result<Self> {
        let mut network = Self {
            links,
            addresses: netlink.addresses()?.into_iter().collect(),
            hops: netlink.next_hops()?,
            ..Self::default()
        };
        if network.links.iter().any(|link| link.up && link.stacking.tunnel.is_some()) {
            network.neighbors = netlink.neighbors()?;
            network.endpoints = netlink.tunnel_endpoints()?;
        }
        Ok(network)
    }

    /// Returns the next hops that help to locate the fabric. It skips default routes, which lead
    /// out of the fabric, and the link-local prefix, which every link has.
    fn specific_hops(&self) -> impl Iterator<Item = &NextHop> {
        self.hops.iter().filter(|hop| match hop.prefix {
            IpNet::V6(prefix) if prefix.addr().is_unicast_link_local() => false,
            prefix => prefix.prefix_len() > 0,
        })
    }
}

/// Records whether the remote endpoints of the tunnels under an interface are in the fabric.
#[derive(Default)]
struct Overlay {
    /// Whether all endpoints are in the fabric. It is `None` if each route's gateway is the
    /// endpoint, as with IP in IP.
    all: Option<bool>,
    by_mac: HashMap<Mac, bool>,
}

impl Scope {
    /// `fabric` has the prefixes that the controller lists.
    pub fn new(interface: u32, fabric: &[IpNet], network: &HostNetwork) -> Self {
        let fabric_interfaces = stacked_on(&network.links, interface);
        let mut reaches =
            BTreeMap::from_iter(network.addresses.iter().map(|&ip| (ip.into(), Reach::Local)));
        for hop in network.specific_hops() {
            match (fabric_interfaces.contains(&hop.interface), hop.gateway) {
                (true, None) => add(&mut reaches, hop.prefix, Reach::Fabric),
                (true, Some(_)) => add(&mut reaches, hop.prefix, Reach::Routed),
                (false, None) => add(&mut reaches, hop.prefix, Reach::Outside),
                // Routing rules may send such a prefix through the interface all the same.
                (false, Some(_)) => {}
            }
        }
        let mut scope = Self { fabric_interfaces, destinations: destinations(fabric, &reaches) };
        let tunneled = scope.tunneled(network);
        if !tunneled.is_empty() {
            for (hop, reach) in tunneled {
                add(&mut reaches, hop.prefix, reach);
                scope.fabric_interfaces.extend((reach == Reach::Fabric).then_some(hop.interface));
            }
            scope.destinations = destinations(fabric, &reaches);
        }
        scope
    }

    fn contains(&self, address: IpAddr) -> bool {
        let mut prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        prefixes.find_map(|prefix| self.destinations.get(&prefix)) == Some(&true)
    }

    /// Returns the next hops that enter a tunnel, each with whether the tunnel ends in the fabric.
    fn tunneled(&self, network: &HostNetwork) -> Vec<(NextHop, Reach)> {
        let overlays = self.overlays(network);
        let mac_of = |neighbor: &Neighbor| ((neighbor.interface, neighbor.address), neighbor.mac);
        let macs: HashMap<_, _> = network.neighbors.iter().map(mac_of).collect();
        let classify = |hop: &NextHop| {
            let overlay = overlays.get(&hop.interface)?;
            let mac = hop.gateway.and_then(|gateway| macs.get(&(hop.interface, gateway)));
            let ends_in_fabric = (mac.and_then(|mac| overlay.by_mac.get(mac).copied()))
                .or(overlay.all)
                .unwrap_or_else(|| hop.gateway.is_some_and(|gateway| self.contains(gateway)));
            Some((*hop, if ends_in_fabric { Reach::Fabric } else { Reach::Outside }))
        };
        network.specific_hops().filter_map(classify).collect()
    }

    /// Returns an overlay, by interface index, for each tunnel and each interface stacked on one.
    /// It omits the interfaces that are stacked on the agent's.
    fn overlays(&self, network: &HostNetwork) -> HashMap<u32, Overlay> {
        let mut ends: HashMap<u32, Vec<(Option<Mac>, bool)>> = HashMap::new();
        // A VXLAN's flood list may include this host itself.
        for end in network.endpoints.iter().filter(|end| !network.addresses.contains(&end.address))
        {
            let is_in_fabric = match end.address.is_multicast() {
                true => end.underlay.is_some_and(|index| self.fabric_interfaces.contains(&index)),
                false => self.contains(end.address),
            };
            ends.entry(end.interface).or_default().push((Some(end.mac), is_in_fabric));
        }
        let mut overlays: HashMap<u32, Overlay> = HashMap::new();
        for link in &network.links {
            let Some(tunnel) = link.stacking.tunnel else { continue };
            let mut ends = ends.remove(&link.index).unwrap_or_default();
            ends.extend(tunnel.remote.map(|remote| (None, self.contains(remote))));
            for &index in stacked_on(&network.links, link.index).difference(&self.fabric_interfaces)
            {
                let overlay = overlays.entry(index).or_default();
                for &(mac, is_in_fabric) in &ends {
                    *overlay.all.get_or_insert(true) &= is_in_fabric;
                    if let Some(mac) = mac {
                        *overlay.by_mac.entry(mac).or_insert(true) &= is_in_fabric;
                    }
                }
            }
        }
        overlays
    }
}

fn add(reaches: &mut BTreeMap<IpNet, Reach>, prefix: IpNet, reach: Reach) {
    let known = reaches.entry(prefix).or_insert(reach);
    *known = reach.max(*known);
}

/// Builds the longest-prefix table. It omits each prefix whose value equals that of the prefix
/// around it.
fn destinations(fabric: &[IpNet], reaches: &BTreeMap<IpNet, Reach>) -> BTreeMap<IpNet, bool> {
    let listed: BTreeSet<IpNet> = fabric.iter().copied().collect();
    let is_in_fabric =
        |reach, is_listed| reach == Reach::Fabric || reach == Reach::Routed && is_listed;
    // In sorted order, a prefix comes after all that contain it, so those are on the stack.
    let (mut destinations, mut stack) = (BTreeMap::new(), Vec::<(IpNet, Reach, bool)>::new());
    for &prefix in BTreeSet::from_iter(listed.iter().chain(reaches.keys())) {
        while stack.pop_if(|(outer, ..)| !outer.contains(&prefix)).is_some() {}
        let (outer_reach, is_outer_listed) = stack
            .last()
            .map_or((Reach::Routed, false), |&(_, reach, is_listed)| (reach, is_listed));
        let reach = reaches.get(&prefix).copied().unwrap_or(outer_reach);
        let is_listed = is_outer_listed || listed.contains(&prefix);
        if is_in_fabric(reach, is_listed) != is_in_fabric(outer_reach, is_outer_listed) {
            destinations.insert(prefix, is_in_fabric(reach, is_listed));
        }
        stack.push((prefix, reach, is_listed));
    }
    destinations
}

#[cfg(test)]
mod tests;
