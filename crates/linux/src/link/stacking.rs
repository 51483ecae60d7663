//! How interfaces send through one another.

use std::collections::BTreeSet;
use std::net::IpAddr;

use netlink_packet_route::link::{
    InfoData, InfoGeneve, InfoGre, InfoGre6, InfoIpTunnel, InfoKind, LinkAttribute, LinkInfo,
};

use super::Link;

/// An interface's place among the others of its namespace.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stacking {
    /// The interface that a VLAN, macvlan or ipvlan sends through.
    pub lower: Option<u32>,
    /// The bridge, bond or VRF that it is a port of.
    pub master: Option<u32>,
    pub tunnel: Option<Tunnel>,
    /// Whether it is one of Open vSwitch's own. Its bridges and all their ports have one master.
    pub is_open_vswitch: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tunnel {
    /// With none, a forwarding database or each route names the far end.
    pub remote: Option<IpAddr>,
}

/// `None` for what is no tunnel.
fn tunnel(data: &InfoData) -> Option<Tunnel> {
    let remote: Option<IpAddr> = match data {
        InfoData::Vxlan(_) => None,
        InfoData::Geneve(all) => all.iter().find_map(|one| match *one {
            InfoGeneve::Remote(ip) => Some(ip.into()),
            InfoGeneve::Remote6(ip) => Some(ip.into()),
            _ => None,
        }),
        InfoData::IpTunnel(all) => all.iter().find_map(|one| match *one {
            InfoIpTunnel::Remote(ip) => Some(ip),
            _ => None,
        }),
        InfoData::GreTun(all) | InfoData::GreTap(all) => all.iter().find_map(|one| match *one {
            InfoGre::Remote(ip) => Some(ip.into()),
            _ => None,
        }),
        InfoData::GreTun6(all) | InfoData::GreTap6(all) => all.iter().find_map(|one| match *one {
            InfoGre6::Remote(ip) => Some(ip.into()),
            _ => None,
        }),
        _ => return None,
    };
    Some(Tunnel { remote: remote.filter(|ip| !ip.is_unspecified()) })
}

impl Stacking {
    pub(super) fn new(attributes: &[LinkAttribute]) -> Self {
        let (mut stacking, mut is_upper, mut sends_elsewhere) = (Self::default(), false, false);
        for attribute in attributes {
            match attribute {
                LinkAttribute::Link(index) => stacking.lower = Some(*index),
                LinkAttribute::Controller(index) => stacking.master = Some(*index),
                LinkAttribute::LinkNetNsId(_) => sends_elsewhere = true,
                LinkAttribute::LinkInfo(facts) => {
                    let kinds = [InfoKind::Vlan, InfoKind::MacVlan, InfoKind::IpVlan];
                    is_upper = kinds.into_iter().any(|kind| facts.contains(&LinkInfo::Kind(kind)));
                    let open_vswitch = LinkInfo::Kind(InfoKind::Other("openvswitch".into()));
                    stacking.is_open_vswitch = facts.contains(&open_vswitch);
                    stacking.tunnel = facts.iter().find_map(|fact| match fact {
                        LinkInfo::Data(data) => tunnel(data),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        stacking.lower = stacking.lower.filter(|_| is_upper && !sends_elsewhere);
        stacking.tunnel = stacking.tunnel.filter(|_| !sends_elsewhere);
        stacking
    }
}

/// The index `bottom`, and those of all of `links` that send through that interface: its bridge or
/// bond, its VLANs, macvlans and ipvlans, and theirs in turn.
pub fn stacked_on(links: &[Link], bottom: u32) -> BTreeSet<u32> {
    let (mut found, mut waiting) = (BTreeSet::new(), vec![bottom]);
    while let Some(index) = waiting.pop() {
        if found.insert(index)
            && let Some(own) = links.iter().find(|link| link.index == index)
        {
            let is_above = |link: &&Link| {
                link.stacking.lower == Some(index)
                    || link.stacking.is_open_vswitch && own.stacking.is_open_vswitch
            };
            waiting.extend(links.iter().filter(is_above).map(|link| link.index));
            waiting.extend(own.stacking.master);
        }
    }
    found
}
