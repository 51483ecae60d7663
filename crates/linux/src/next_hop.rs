//! Reads the next hops of the host's routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::Netlink;

/// One next hop of a unicast route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextHop {
    pub prefix: IpNet,
    pub interface: u32,
    /// Without a gateway, the prefix is on-link.
    pub gateway: Option<IpAddr>,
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

impl Netlink {
    /// Returns the IPv4 and IPv6 routes of every table, without the kernel's cached clones.
    pub(crate) fn dump_routes(&mut self) -> io::Result<impl Iterator<Item = RouteMessage> + use<>> {
        let answers = self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))?;
        Ok(answers.into_iter().filter_map(|answer| {
            let RouteNetlinkMessage::NewRoute(route) = answer else { return None };
            let header = &route.header;
            let is_ip = matches!(header.address_family, AddressFamily::Inet | AddressFamily::Inet6);
            (is_ip && !header.flags.contains(RouteFlags::Cloned)).then_some(route)
        }))
    }

    /// Returns the next hops of the unicast routes in every routing table.
    pub fn next_hops(&mut self) -> io::Result<Vec<NextHop>> {
        let mut hops = Vec::new();
        for route in self.dump_routes()? {
            if route.header.kind == RouteType::Unicast
                && let Some(prefix) = destination(&route)
            {
                let hop = |interface, attributes: &[_]| NextHop {
                    prefix,
                    interface,
                    gateway: gateway(attributes),
                };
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
}
