//! The ARP and IPv6 neighbor tables, and the forwarding databases of VXLAN interfaces.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use quench_units::ethernet::Mac;

use crate::address::family;
use crate::sys::error_context;
use crate::{Link, Netlink};

/// An entry of the ARP or IPv6 neighbor table, or of a VXLAN's forwarding database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Neighbor {
    pub interface: u32,
    pub mac: Mac,
    /// In a forwarding database, this is the tunnel's remote endpoint.
    pub address: IpAddr,
    /// The interface through which the tunnel must reach `address`, as is set for a multicast
    /// group.
    pub underlay: Option<u32>,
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

    /// Adds a permanent neighbor entry, so that the kernel never has to resolve `address`.
    pub fn set_neighbor(&mut self, link: &Link, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = NeighbourMessage::default();
        message.header.family = family(address.is_ipv6());
        message.header.ifindex = link.index;
        message.header.state = NeighbourState::Permanent;
        message.attributes = vec![
            NeighbourAttribute::Destination(address.into()),
            NeighbourAttribute::LinkLayerAddress(mac.0.into()),
        ];
        let flags = NLM_F_CREATE | NLM_F_REPLACE;
        let set = self.request(RouteNetlinkMessage::NewNeighbour(message), flags);
        set.map(drop).map_err(error_context(format_args!("add the neighbor {address}")))
    }
}
