//! The IP addresses of interfaces.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::sys::error_context;
use crate::{Link, Netlink};

pub(crate) fn family(is_ipv6: bool) -> AddressFamily {
    if is_ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet }
}

impl Netlink {
    /// Adds an address without duplicate address detection, so that it can be used at once.
    pub fn add_address(
        &mut self,
        link: &Link,
        address: IpAddr,
        prefix_length: u8,
    ) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(address.is_ipv6());
        message.header.prefix_len = prefix_length;
        message.header.index = link.index;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        let added =
            self.request(RouteNetlinkMessage::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL);
        added
            .map(drop)
            .map_err(error_context(format_args!("give {} the address {address}", link.name)))
    }

    /// Returns the addresses of all interfaces in this namespace.
    pub fn addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        let local_address = |answer| {
            let RouteNetlinkMessage::NewAddress(found) = answer else { return None };
            let (mut local, mut address) = (None, None);
            for attribute in found.attributes {
                match attribute {
                    AddressAttribute::Local(ip) => local = Some(ip),
                    AddressAttribute::Address(ip) => address = Some(ip),
                    _ => {}
                }
            }
            // If both attributes are present, `Address` is the peer of a point-to-point link.
            local.or(address)
        };
        let answers = self.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()))?;
        Ok(answers.into_iter().filter_map(local_address).collect())
    }
}
