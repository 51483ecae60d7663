//! Reads, creates and configures network interfaces.

mod kind;
mod stacking;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Packets};

pub use self::kind::LinkKind;
pub use self::stacking::{Stacking, Tunnel, stacked_on};
use crate::sys::error_context;
use crate::{Namespace, Netlink};

/// A snapshot of a network interface, from [`Netlink::link`] or [`Netlink::links`].
#[derive(Debug, Clone, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: Bytes,
    pub up: bool,
    pub kind: LinkKind,
    pub sent_packets: u64,
    pub received_packets: u64,
    pub stacking: Stacking,
}

impl Link {
    /// Starts a request about this interface.
    fn message(&self) -> LinkMessage {
        let mut message = LinkMessage::default();
        message.header.index = self.index;
        message
    }
}

impl From<LinkMessage> for Link {
    fn from(message: LinkMessage) -> Self {
        let up = message.header.flags.contains(LinkFlags::Up);
        let (index, stacking) = (message.header.index, Stacking::new(&message.attributes));
        let mut link = Self { index, up, stacking, ..Self::default() };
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

/// One end of a veth pair to create.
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

    /// Creates each end directly in its own namespace, so that its name cannot clash in another.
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
        added.map(drop).map_err(error_context(format_args!("make the veth {}", near.name)))
    }

    pub fn set_up(&mut self, link: &Link) -> io::Result<()> {
        let mut message = link.message();
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        let set = self.request(RouteNetlinkMessage::SetLink(message), 0);
        set.map(drop).map_err(error_context(format_args!("bring {} up", link.name)))
    }

    /// Turns off ARP, multicast and IPv6 autoconfiguration, so that the interface sends no frames
    /// of its own. It must still be down. `queue_length` is its `txqueuelen`, which sizes the FIFOs
    /// that the kernel creates for it.
    pub fn make_internal(&mut self, link: &Link, queue_length: Packets) -> io::Result<()> {
        let mut message = link.message();
        message.header.flags = LinkFlags::Noarp;
        message.header.change_mask = LinkFlags::Noarp | LinkFlags::Multicast;
        message.attributes.push(LinkAttribute::TxQueueLen(queue_length.0 as u32));
        let set = self.request(RouteNetlinkMessage::SetLink(message.clone()), 0);
        set.map_err(error_context(format_args!("prepare {}", link.name)))?;
        let no_address = AfSpecInet6::AddrGenMode(In6AddrGenMode::None);
        message.attributes =
            vec![LinkAttribute::AfSpecUnspec(vec![AfSpecUnspec::Inet6(vec![no_address])])];
        // This fails on a kernel without IPv6, which makes no address either.
        let _ = self.request(RouteNetlinkMessage::SetLink(message), 0);
        Ok(())
    }

    /// Deletes an interface. Deleting one end of a veth pair deletes the other too.
    pub fn delete_link(&mut self, link: &Link) -> io::Result<()> {
        let deleted = self.request(RouteNetlinkMessage::DelLink(link.message()), 0);
        deleted.map(drop).map_err(error_context(format_args!("remove {}", link.name)))
    }

    /// Limits the number of segments in a GSO packet. TCP builds such packets even with offloads
    /// off.
    pub fn set_gso_segments(&mut self, link: &Link, segments: u16) -> io::Result<()> {
        let mut message = link.message();
        message.attributes.push(LinkAttribute::GsoMaxSegs(segments.into()));
        let set = self.request(RouteNetlinkMessage::SetLink(message), 0);
        set.map(drop).map_err(error_context(format_args!("limit the GSO packets of {}", link.name)))
    }
}
