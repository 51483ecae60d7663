//! Interfaces and their addresses.

mod kind;
mod stacking;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

pub use kind::Kind;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Packets};
pub use stacking::{Stacking, Tunnel, stacked_on};

use crate::{Namespace, Netlink, explain};

#[derive(Debug, Clone, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: Bytes,
    pub up: bool,
    /// Whether it is up and has a carrier.
    pub running: bool,
    pub kind: Kind,
    pub sent_packets: u64,
    pub received_packets: u64,
    pub stacking: Stacking,
}

impl From<LinkMessage> for Link {
    fn from(message: LinkMessage) -> Self {
        let running = message.header.flags.contains(LinkFlags::Up | LinkFlags::Running);
        let up = message.header.flags.contains(LinkFlags::Up);
        let (index, stacking) = (message.header.index, Stacking::new(&message.attributes));
        let mut link = Self { index, up, running, stacking, ..Self::default() };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Address(bytes) => {
                    link.mac = Mac(bytes.try_into().unwrap_or_default())
                }
                LinkAttribute::Mtu(mtu) => link.mtu = Bytes(mtu.into()),
                LinkAttribute::Stats64(counts) => {
                    (link.sent_packets, link.received_packets) =
                        (counts.tx_packets, counts.rx_packets)
                }
                LinkAttribute::LinkInfo(all) => {
                    let kind = all.iter().find_map(|info| match info {
                        LinkInfo::Kind(kind) => Some(kind.into()),
                        _ => None,
                    });
                    link.kind = kind.unwrap_or_default();
                }
                _ => {}
            }
        }
        link
    }
}

/// One end of a veth pair that is to be made.
pub struct VethEnd<'a> {
    pub name: &'a str,
    pub namespace: &'a Namespace,
    pub mac: Option<Mac>,
}

impl VethEnd<'_> {
    fn message(&self, mtu: Bytes) -> LinkMessage {
        let mut message = LinkMessage::default();
        message.attributes = vec![
            LinkAttribute::IfName(self.name.into()),
            LinkAttribute::NetNsFd(self.namespace.as_fd().as_raw_fd()),
            LinkAttribute::Mtu(mtu.0 as u32),
            LinkAttribute::NumTxQueues(1),
            LinkAttribute::NumRxQueues(1),
        ];
        message.attributes.extend(self.mac.map(|mac| LinkAttribute::Address(mac.0.into())));
        message
    }
}

impl Netlink {
    pub fn link(&mut self, name: &str) -> io::Result<Link> {
        let mut message = LinkMessage::default();
        message.attributes.push(LinkAttribute::IfName(name.into()));
        let missing = || {
            io::Error::new(
                io::ErrorKind::NotFound,
                format!("there is no interface `{name}`; `ip link` lists them"),
            )
        };
        let answers =
            self.request(RouteNetlinkMessage::GetLink(message), 0).map_err(|_| missing())?;
        let Some(RouteNetlinkMessage::NewLink(found)) = answers.into_iter().next() else {
            return Err(missing());
        };
        Ok(found.into())
    }

    pub fn links(&mut self) -> io::Result<Vec<Link>> {
        let link = |answer| match answer {
            RouteNetlinkMessage::NewLink(found) => Some(found.into()),
            _ => None,
        };
        let answers = self.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()))?;
        Ok(answers.into_iter().filter_map(link).collect())
    }

    /// Makes each end straight in its own namespace, so that no name can clash anywhere else.
    pub fn add_veth(
        &mut self,
        near: &VethEnd<'_>,
        far: &VethEnd<'_>,
        mtu: Bytes,
    ) -> io::Result<()> {
        let mut message = near.message(mtu);
        let peer = InfoData::Veth(InfoVeth::Peer(far.message(mtu)));
        message.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(peer),
        ]));
        let added = self.request(RouteNetlinkMessage::NewLink(message), NLM_F_CREATE | NLM_F_EXCL);
        added.map(drop).map_err(explain(format_args!("make the veth {}", near.name)))
    }

    pub fn set_up(&mut self, link: &Link) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = link.index;
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        let set = self.request(RouteNetlinkMessage::SetLink(message), 0);
        set.map(drop).map_err(explain(format_args!("bring {} up", link.name)))
    }

    /// Keeps an interface that is still down from ever sending frames of its own, and gives the
    /// FIFOs that the kernel makes for it room for `queue`.
    pub fn make_internal(&mut self, link: &Link, queue: Packets) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = link.index;
        message.header.flags = LinkFlags::Noarp;
        message.header.change_mask = LinkFlags::Noarp | LinkFlags::Multicast;
        message.attributes.push(LinkAttribute::TxQueueLen(queue.0 as u32));
        let set = self.request(RouteNetlinkMessage::SetLink(message.clone()), 0);
        set.map_err(explain(format_args!("prepare {}", link.name)))?;
        let no_address = AfSpecInet6::AddrGenMode(In6AddrGenMode::None);
        message.attributes =
            vec![LinkAttribute::AfSpecUnspec(vec![AfSpecUnspec::Inet6(vec![no_address])])];
        // This fails on a kernel without IPv6, which makes no address either.
        let _ = self.request(RouteNetlinkMessage::SetLink(message), 0);
        Ok(())
    }

    /// A veth takes its peer with it.
    pub fn delete_link(&mut self, link: &Link) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = link.index;
        let deleted = self.request(RouteNetlinkMessage::DelLink(message), 0);
        deleted.map(drop).map_err(explain(format_args!("remove {}", link.name)))
    }

    /// Limits the segments that TCP puts in one packet, as it does even with offloads off.
    pub fn set_gso_segments(&mut self, link: &Link, segments: u16) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = link.index;
        message.attributes.push(LinkAttribute::GsoMaxSegs(segments.into()));
        let set = self.request(RouteNetlinkMessage::SetLink(message), 0);
        set.map(drop).map_err(explain(format_args!("limit the GSO packets of {}", link.name)))
    }

    /// Adds an address that can be used at once.
    pub fn add_address(
        &mut self,
        link: &Link,
        address: IpAddr,
        prefix_length: u8,
    ) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family =
            if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        message.header.prefix_len = prefix_length;
        message.header.index = link.index;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        let added =
            self.request(RouteNetlinkMessage::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL);
        added.map(drop).map_err(explain(format_args!("give {} the address {address}", link.name)))
    }

    /// Each address of this host, after the index of its interface.
    pub fn all_addresses(&mut self) -> io::Result<Vec<(u32, IpAddr)>> {
        let own = |answer| {
            let RouteNetlinkMessage::NewAddress(found) = answer else { return None };
            let (mut local, mut address) = (None, None);
            for attribute in found.attributes {
                match attribute {
                    AddressAttribute::Local(ip) => local = Some(ip),
                    AddressAttribute::Address(ip) => address = Some(ip),
                    _ => {}
                }
            }
            // Where there are both, the second is that of a point-to-point peer.
            Some((found.header.index, local.or(address)?))
        };
        let answers = self.dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()))?;
        Ok(answers.into_iter().filter_map(own).collect())
    }
}
