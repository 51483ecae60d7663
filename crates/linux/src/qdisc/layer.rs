//! The kinds of interface, which decide what a filter on one of them sees.

use std::io;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage};

use crate::{Link, Netlink, explain};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    Bridge,
    /// A bond or a team.
    Bond,
    /// A veth, a netkit or a tap, which usually leads to a container or a virtual machine.
    Virtual,
    /// An Ethernet tunnel, whose packets leave through another interface.
    Tunnel,
    /// A dummy or an ifb, which leads nowhere.
    Dummy,
    /// Hardware, or a VLAN or the like over it.
    #[default]
    Other,
}

/// An interface as a place for filters.
#[derive(Debug, Clone, Default)]
pub struct Layer {
    pub link: Link,
    pub kind: Kind,
    pub sent_packets: u64,
}

impl From<&InfoKind> for Kind {
    fn from(kind: &InfoKind) -> Self {
        match kind {
            InfoKind::Bridge => Self::Bridge,
            InfoKind::Bond | InfoKind::Team => Self::Bond,
            InfoKind::Veth | InfoKind::Netkit | InfoKind::Tun => Self::Virtual,
            InfoKind::Vxlan | InfoKind::Geneve | InfoKind::GreTap | InfoKind::GreTap6 => {
                Self::Tunnel
            }
            InfoKind::Dummy | InfoKind::Ifb => Self::Dummy,
            _ => Self::Other,
        }
    }
}

fn layer(answer: RouteNetlinkMessage) -> Option<Layer> {
    let RouteNetlinkMessage::NewLink(message) = answer else { return None };
    let mut layer = Layer::default();
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::Stats64(counts) => layer.sent_packets = counts.tx_packets,
            LinkAttribute::LinkInfo(all) => {
                for info in all {
                    if let LinkInfo::Kind(kind) = info {
                        layer.kind = kind.into();
                    }
                }
            }
            _ => {}
        }
    }
    Some(Layer { link: message.into(), ..layer })
}

impl Netlink {
    pub fn layer(&mut self, index: u32) -> io::Result<Layer> {
        let mut message = LinkMessage::default();
        message.header.index = index;
        let answers = self.request(RouteNetlinkMessage::GetLink(message), 0);
        let found = answers.and_then(|answers| {
            answers.into_iter().find_map(layer).ok_or(io::ErrorKind::NotFound.into())
        });
        found.map_err(explain(format_args!("read the interface with the index {index}")))
    }

    pub fn layers(&mut self) -> io::Result<Vec<Layer>> {
        let answers = self.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()));
        let answers = answers.map_err(explain("list the interfaces"))?;
        Ok(answers.into_iter().filter_map(layer).collect())
    }
}
