//! Describes which interfaces send their packets through which others.

use std::collections::BTreeSet;
use std::net::IpAddr;

use netlink_packet_route::link::{
    InfoData, InfoGeneve, InfoGre, InfoGre6, InfoIpTunnel, InfoKind, LinkAttribute, LinkInfo,
};

use super::Link;

/// An interface's relations to the others in its namespace.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stacking {
    /// The interface that a VLAN, macvlan or ipvlan sends through.
    pub lower: Option<u32>,
    /// The bridge, bond or VRF of which the interface is a port.
    pub master: Option<u32>,
    pub tunnel: Option<Tunnel>,
    /// Whether this is an internal interface of Open vSwitch. All its bridges and ports share one
    /// master.
    pub is_open_vswitch: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tunnel {
    /// The remote endpoint. If there is none, a forwarding database or each route names it.
    pub remote: Option<IpAddr>,
}

/// Returns `None` if the interface is not a tunnel.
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
        let (mut stacking, mut is_upper, mut is_in_other_namespace) =
            (Self::default(), false, false);
        for attribute in attributes {
            match attribute {
                LinkAttribute::Link(index) => stacking.lower = Some(*index),
                LinkAttribute::Controller(index) => stacking.master = Some(*index),
                LinkAttribute::LinkNetNsId(_) => is_in_other_namespace = true,
                LinkAttribute::LinkInfo(infos) => {
                    let kinds = [InfoKind::Vlan, InfoKind::MacVlan, InfoKind::IpVlan];
                    is_upper = kinds.into_iter().any(|kind| infos.contains(&LinkInfo::Kind(kind)));
                    let open_vswitch = LinkInfo::Kind(InfoKind::Other("openvswitch".into()));
                    stacking.is_open_vswitch = infos.contains(&open_vswitch);
                    stacking.tunnel = infos.iter().find_map(|info| match info {
                        LinkInfo::Data(data) => tunnel(data),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        stacking.lower = stacking.lower.filter(|_| is_upper && !is_in_other_namespace);
        stacking.tunnel = stacking.tunnel.filter(|_| !is_in_other_namespace);
        stacking
    }
}

/// Returns the index `bottom`, and the indexes of all `links` that send through that interface: its
/// bridge or bond, its VLANs, macvlans and ipvlans, and theirs in turn.
pub fn stacked_on(links: &[Link], bottom: u32) -> BTreeSet<u32> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![bottom]);
    while let Some(index) = pending.pop() {
        if found.insert(index)
            && let Some(current) = links.iter().find(|link| link.index == index)
        {
            let is_above = |link: &&Link| {
                link.stacking.lower == Some(index)
                    || link.stacking.is_open_vswitch && current.stacking.is_open_vswitch
            };
            pending.extend(links.iter().filter(is_above).map(|link| link.index));
            pending.extend(current.stacking.master);
        }
    }
    found
}
