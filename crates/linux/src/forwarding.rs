//! Reads where a host sends its packets: the next hops of its routes, and its neighbors.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use quench_units::ethernet::Mac;

use crate::Netlink;

/// One next hop of a unicast route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextHop {
    pub prefix: IpNet,
    pub interface: u32,
    /// With none, the prefix is on the link.
    pub gateway: Option<IpAddr>,
}

/// An entry of the ARP or IPv6 neighbor table, or of a VXLAN's forwarding database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Neighbor {
    pub interface: u32,
    pub mac: Mac,
    /// In a forwarding database, this is the tunnel's far end.
    pub address: IpAddr,
    /// The interface that the tunnel must use to get there, as for a multicast group.
    pub underlay: Option<u32>,
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

/// The destination of an IPv4 or IPv6 route.
pub(crate) fn destination(route: &RouteMessage) -> Option<IpNet> {
    let any = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let given = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(destination) => address(destination),
        _ => None,
    });
    IpNet::new(given.unwrap_or(any), route.header.destination_prefix_length).ok()
}

fn gateway(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(gateway) => address(gateway),
        RouteAttribute::Via(RouteVia::Inet6(ip)) => Some((*ip).into()),
        _ => None,
    })
}

fn neighbor(answer: RouteNetlinkMessage) -> Option<Neighbor> {
    let RouteNetlinkMessage::NewNeighbour(entry) = answer else { return None };
    let (mut mac, mut address, mut underlay) = (None, None, None);
    for attribute in entry.attributes {
        match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok().map(Mac),
            NeighbourAttribute::IfIndex(index) => underlay = Some(index),
            NeighbourAttribute::Destination(destination) => {
                address = match destination {
                    NeighbourAddress::Inet(ip) => Some(ip.into()),
                    NeighbourAddress::Inet6(ip) => Some(ip.into()),
                    NeighbourAddress::Other(bytes) => (<[u8; 4]>::try_from(&*bytes)
                        .map(From::from))
                    .or(<[u8; 16]>::try_from(&*bytes).map(From::from))
                    .ok(),
                    _ => None,
                }
            }
            _ => {}
        }
    }
    Some(Neighbor { interface: entry.header.ifindex, mac: mac?, address: address?, underlay })
}

impl Netlink {
    /// Those of every routing table.
    pub fn next_hops(&mut self) -> io::Result<Vec<NextHop>> {
        let mut hops = Vec::new();
        for answer in self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))? {
            if let RouteNetlinkMessage::NewRoute(route) = answer
                && route.header.kind == RouteType::Unicast
                && !route.header.flags.contains(RouteFlags::Cloned)
                && let Some(prefix) = destination(&route)
            {
                let hop =
                    |interface, own: &[_]| NextHop { prefix, interface, gateway: gateway(own) };
                for attribute in &route.attributes {
                    match attribute {
                        RouteAttribute::Oif(index) => hops.push(hop(*index, &route.attributes)),
                        RouteAttribute::MultiPath(all) => {
                            hops.extend(
                                all.iter().map(|one| hop(one.interface_index, &one.attributes)),
                            );
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(hops)
    }

    /// The entries of the ARP and IPv6 neighbor tables that have been resolved.
    pub fn neighbors(&mut self) -> io::Result<Vec<Neighbor>> {
        self.neighbors_of(AddressFamily::Unspec)
    }

    /// The entries of every VXLAN's forwarding database, its default remotes included.
    pub fn tunnel_endpoints(&mut self) -> io::Result<Vec<Neighbor>> {
        self.neighbors_of(AddressFamily::Bridge)
    }

    fn neighbors_of(&mut self, family: AddressFamily) -> io::Result<Vec<Neighbor>> {
        let mut request = NeighbourMessage::default();
        request.header.family = family;
        let answers = self.dump(RouteNetlinkMessage::GetNeighbour(request))?;
        Ok(answers.into_iter().filter_map(neighbor).collect())
    }
}
