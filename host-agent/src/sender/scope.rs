//! Works out which destinations are in the fabric, and which interfaces lead there.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use quench_api::v1;
use quench_linux::{Link, Neighbor, Netlink, NextHop, stacked_on};
use quench_units::ethernet::Mac;

/// What the kernel says of the host's network.
#[derive(Default)]
pub struct Network {
    links: Vec<Link>,
    addresses: BTreeSet<IpAddr>,
    hops: Vec<NextHop>,
    /// These two are read only if there is a tunnel.
    neighbors: Vec<Neighbor>,
    endpoints: Vec<Neighbor>,
}

/// Where the sender applies.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// The indexes of the interfaces whose packets leave by the agent's.
    pub carriers: BTreeSet<u32>,
    /// An address is in the fabric if the longest of these prefixes that holds it says so.
    pub destinations: BTreeMap<IpNet, bool>,
}

/// What a route says of its prefix. Of several for one prefix, the greatest counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Path {
    /// It is on another link, or behind a tunnel that ends outside the fabric.
    Outside,
    /// It is behind a router, so the fabric's own prefixes decide.
    Routed,
    /// It is on the interface's link, or behind a tunnel that ends in the fabric.
    Fabric,
    /// It is one of the host's addresses.
    Local,
}

pub fn unpack(prefixes: &v1::Prefixes) -> Result<Vec<IpNet>> {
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

impl Network {
    pub fn read(netlink: &mut Netlink, links: Vec<Link>) -> io::Result<Self> {
        let mut network = Self {
            links,
            addresses: netlink.all_addresses()?.into_iter().map(|(_, address)| address).collect(),
            hops: netlink.next_hops()?,
            ..Self::default()
        };
        if network.links.iter().any(|link| link.up && link.stacking.tunnel.is_some()) {
            network.neighbors = netlink.neighbors()?;
            network.endpoints = netlink.tunnel_endpoints()?;
        }
        Ok(network)
    }

    /// A default route leads out of the fabric, and every link has the same link-local prefix.
    fn specific_hops(&self) -> impl Iterator<Item = &NextHop> {
        self.hops.iter().filter(|hop| match hop.prefix {
            IpNet::V6(prefix) if prefix.addr().is_unicast_link_local() => false,
            prefix => prefix.prefix_len() > 0,
        })
    }
}

/// Whether the far ends of the tunnels under an interface are in the fabric.
#[derive(Default)]
struct Overlay {
    /// For all ends together. It is `None` if each route's gateway is the end, as with IP in IP.
    all: Option<bool>,
    by_mac: HashMap<Mac, bool>,
}

impl Scope {
    /// `fabric` has the prefixes that the controller lists.
    pub fn new(interface: u32, fabric: &[IpNet], network: &Network) -> Self {
        let carriers = stacked_on(&network.links, interface);
        let mut paths =
            BTreeMap::from_iter(network.addresses.iter().map(|&ip| (ip.into(), Path::Local)));
        for hop in network.specific_hops() {
            match (carriers.contains(&hop.interface), hop.gateway) {
                (true, None) => add(&mut paths, hop.prefix, Path::Fabric),
                (true, Some(_)) => add(&mut paths, hop.prefix, Path::Routed),
                (false, None) => add(&mut paths, hop.prefix, Path::Outside),
                // Routing rules may send such a prefix through the interface all the same.
                (false, Some(_)) => {}
            }
        }
        let mut scope = Self { carriers, destinations: destinations(fabric, &paths) };
        let tunneled = scope.tunneled(network);
        if !tunneled.is_empty() {
            for (hop, path) in tunneled {
                add(&mut paths, hop.prefix, path);
                scope.carriers.extend((path == Path::Fabric).then_some(hop.interface));
            }
            scope.destinations = destinations(fabric, &paths);
        }
        scope
    }

    fn contains(&self, address: IpAddr) -> bool {
        let mut prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        prefixes.find_map(|prefix| self.destinations.get(&prefix)) == Some(&true)
    }

    /// The next hops that enter a tunnel, each with where that ends.
    fn tunneled(&self, network: &Network) -> Vec<(NextHop, Path)> {
        let overlays = self.overlays(network);
        let mac_of = |neighbor: &Neighbor| ((neighbor.interface, neighbor.address), neighbor.mac);
        let macs: HashMap<_, _> = network.neighbors.iter().map(mac_of).collect();
        let judge = |hop: &NextHop| {
            let overlay = overlays.get(&hop.interface)?;
            let mac = hop.gateway.and_then(|gateway| macs.get(&(hop.interface, gateway)));
            let ends_in_fabric = (mac.and_then(|mac| overlay.by_mac.get(mac).copied()))
                .or(overlay.all)
                .unwrap_or_else(|| hop.gateway.is_some_and(|gateway| self.contains(gateway)));
            Some((*hop, if ends_in_fabric { Path::Fabric } else { Path::Outside }))
        };
        network.specific_hops().filter_map(judge).collect()
    }

    /// Each tunnel, and each interface that is stacked on one and not on the agent's interface.
    fn overlays(&self, network: &Network) -> HashMap<u32, Overlay> {
        let mut ends: HashMap<u32, Vec<(Option<Mac>, bool)>> = HashMap::new();
        // A list of all hosts that a VXLAN floods to may have this one too.
        for end in network.endpoints.iter().filter(|end| !network.addresses.contains(&end.address))
        {
            let is_in_fabric = match end.address.is_multicast() {
                true => end.underlay.is_some_and(|index| self.carriers.contains(&index)),
                false => self.contains(end.address),
            };
            ends.entry(end.interface).or_default().push((Some(end.mac), is_in_fabric));
        }
        let mut overlays: HashMap<u32, Overlay> = HashMap::new();
        for link in &network.links {
            let Some(tunnel) = link.stacking.tunnel else { continue };
            let mut ends = ends.remove(&link.index).unwrap_or_default();
            ends.extend(tunnel.remote.map(|remote| (None, self.contains(remote))));
            for &index in stacked_on(&network.links, link.index).difference(&self.carriers) {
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

fn add(paths: &mut BTreeMap<IpNet, Path>, prefix: IpNet, path: Path) {
    let known = paths.entry(prefix).or_insert(path);
    *known = path.max(*known);
}

/// Gives only the prefixes that say something else than the next shorter one.
fn destinations(fabric: &[IpNet], paths: &BTreeMap<IpNet, Path>) -> BTreeMap<IpNet, bool> {
    let listed: BTreeSet<IpNet> = fabric.iter().copied().collect();
    let is_in_fabric = |path, is_listed| path == Path::Fabric || path == Path::Routed && is_listed;
    // In this order a prefix comes after those that hold it, which are then on the stack.
    let (mut destinations, mut stack) = (BTreeMap::new(), Vec::<(IpNet, Path, bool)>::new());
    for &prefix in BTreeSet::from_iter(listed.iter().chain(paths.keys())) {
        while stack.pop_if(|(outer, ..)| !outer.contains(&prefix)).is_some() {}
        let (outer_path, is_outer_listed) =
            stack.last().map_or((Path::Routed, false), |&(_, path, is_listed)| (path, is_listed));
        let path = paths.get(&prefix).copied().unwrap_or(outer_path);
        let is_listed = is_outer_listed || listed.contains(&prefix);
        if is_in_fabric(path, is_listed) != is_in_fabric(outer_path, is_outer_listed) {
            destinations.insert(prefix, is_in_fabric(path, is_listed));
        }
        stack.push((prefix, path, is_listed));
    }
    destinations
}

#[cfg(test)]
mod tests;
