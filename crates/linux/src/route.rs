//! The congestion control of routes.
//!
//! A route's `congctl` chooses the algorithm of new connections at both ends, for unmodified
//! programs. Unlike the sysctl it works in any namespace, and touches no other interface.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags,
    RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::{Link, Netlink, explain};

/// The bit of `RTAX_CC_ALGO` among a route's locks.
const ALGORITHM_LOCK: u32 = 1 << 16;

/// A unicast route.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The route as it can be written back, without its congestion control.
    message: RouteMessage,
    pub congestion_control: Option<String>,
    /// The interface of each next hop.
    interfaces: Vec<u32>,
    /// Whether one of those is down.
    broken: bool,
}

/// What a replacement finds a route by.
fn key(message: &RouteMessage) -> String {
    let header = &message.header;
    let mut destination = IpAddr::from([0; 4]);
    if header.address_family == AddressFamily::Inet6 {
        destination = IpAddr::from([0; 16]);
    }
    let (mut table, mut metric, mut source) = (header.table.into(), 0, String::new());
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(ip)) => destination = (*ip).into(),
            RouteAttribute::Destination(RouteAddress::Inet6(ip)) => destination = (*ip).into(),
            RouteAttribute::Source(RouteAddress::Inet6(ip)) => {
                source = format!(" from {ip}/{}", header.source_prefix_length);
            }
            RouteAttribute::Table(id) => table = *id,
            RouteAttribute::Priority(priority) => metric = *priority,
            _ => {}
        }
    }
    let (length, tos) = (header.destination_prefix_length, header.tos);
    format!("{destination}/{length}{source} table {table} metric {metric} tos {tos}")
}

impl Route {
    fn new(mut message: RouteMessage) -> Self {
        let (mut congestion_control, mut interfaces, mut broken) = (None, Vec::new(), false);
        // The kernel spells out the hops of a nexthop object, but takes back only its number.
        let own_hops = !message.attributes.iter().any(|a| matches!(a, RouteAttribute::NhId(_)));
        message.header.flags &= if own_hops { RouteFlags::Onlink } else { RouteFlags::empty() };
        message.attributes.retain_mut(|attribute| match attribute {
            RouteAttribute::Metrics(metrics) => {
                for metric in std::mem::take(metrics) {
                    match metric {
                        RouteMetric::CcAlgo(name) => congestion_control = Some(name),
                        other => metrics.push(other),
                    }
                }
                !metrics.is_empty()
            }
            RouteAttribute::Oif(index) => {
                interfaces.push(*index);
                own_hops
            }
            RouteAttribute::MultiPath(hops) => {
                for hop in hops {
                    interfaces.push(hop.interface_index);
                    broken |= hop.flags.contains(RouteNextHopFlags::Dead);
                    hop.flags &= RouteNextHopFlags::Onlink;
                }
                own_hops
            }
            RouteAttribute::Gateway(_)
            | RouteAttribute::Via(_)
            | RouteAttribute::Encap(_)
            | RouteAttribute::EncapType(_) => own_hops,
            attribute => !matches!(attribute, RouteAttribute::CacheInfo(_)),
        });
        Self { message, congestion_control, interfaces, broken }
    }

    /// Such as `10.0.0.0/24 table 254 metric 0 tos 0`. No two that [`Netlink::routes`] gives share it.
    pub fn key(&self) -> String {
        key(&self.message)
    }

    pub fn is_multipath(&self) -> bool {
        self.interfaces.len() > 1
    }

    /// Whether it was made with `congctl lock`, which lets no program choose another algorithm.
    pub fn is_locked(&self) -> bool {
        let locks =
            |metric: &_| matches!(metric, RouteMetric::Lock(bits) if bits & ALGORITHM_LOCK != 0);
        let mut attributes = self.message.attributes.iter();
        attributes.any(|a| matches!(a, RouteAttribute::Metrics(all) if all.iter().any(locks)))
    }

    fn add(&mut self, metric: RouteMetric) {
        for attribute in &mut self.message.attributes {
            if let RouteAttribute::Metrics(metrics) = attribute {
                return metrics.push(metric);
            }
        }
        self.message.attributes.push(RouteAttribute::Metrics(vec![metric]));
    }
}

impl Netlink {
    /// The indexes of `link`, and of the VLANs, macvlans and ipvlans that send through it.
    pub fn carried_by(&mut self, link: &Link) -> io::Result<Vec<u32>> {
        let answers = self.dump(RouteNetlinkMessage::GetLink(LinkMessage::default()))?;
        let stacked: Vec<_> = answers.iter().filter_map(upper_and_lower).collect();
        let (mut carried, mut next) = (vec![link.index], 0);
        while let Some(&index) = carried.get(next) {
            let above = stacked.iter().filter(|(_, lower)| *lower == index);
            carried.extend(above.map(|(upper, _)| upper));
            next += 1;
        }
        Ok(carried)
    }

    /// The routes with a next hop on `link` or on what it carries, in every table.
    ///
    /// Left out are those that a rewrite would harm: link-local IPv6 ones, which all interfaces
    /// share, and those that expire. So is one behind another of its key, as a rewrite would
    /// replace that other.
    pub fn routes(&mut self, link: &Link) -> io::Result<Vec<Route>> {
        let fragile = |attribute: &RouteAttribute| match attribute {
            RouteAttribute::CacheInfo(info) => info.expires != 0,
            RouteAttribute::Destination(RouteAddress::Inet6(ip)) => ip.is_unicast_link_local(),
            _ => false,
        };
        let carried = self.carried_by(link)?;
        let (mut routes, mut keys) = (Vec::new(), HashSet::new());
        for answer in self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))? {
            if let RouteNetlinkMessage::NewRoute(route) = answer
                && matches!(route.header.address_family, AddressFamily::Inet | AddressFamily::Inet6)
                && !route.header.flags.contains(RouteFlags::Cloned)
                && keys.insert(key(&route))
                && route.header.kind == RouteType::Unicast
                && !route.attributes.iter().any(fragile)
            {
                routes.push(Route::new(route));
            }
        }
        routes.retain(|route| route.interfaces.iter().any(|index| carried.contains(index)));
        Ok(routes)
    }

    /// It fails with `NetworkDown` while one of the route's interfaces is down.
    pub fn set_congestion_control(
        &mut self,
        route: &Route,
        algorithm: Option<&str>,
    ) -> io::Result<()> {
        let (name, key) = (algorithm.unwrap_or("none"), route.key());
        let mut route = route.clone();
        if let Some(name) = algorithm {
            route.add(RouteMetric::CcAlgo(name.into()));
        }
        let replaced = match route.broken {
            true => Err(io::ErrorKind::NetworkDown.into()),
            false => self.request(RouteNetlinkMessage::NewRoute(route.message), NLM_F_REPLACE),
        };
        replaced.map(drop).map_err(explain(format_args!("set congctl {name} on the route {key}")))
    }
}

/// The indexes of an interface, and of the one in this namespace that it sends through.
fn upper_and_lower(answer: &RouteNetlinkMessage) -> Option<(u32, u32)> {
    let RouteNetlinkMessage::NewLink(link) = answer else { return None };
    let (mut lower, mut stacks) = (None, false);
    for attribute in &link.attributes {
        match attribute {
            LinkAttribute::LinkNetNsId(_) => return None,
            LinkAttribute::Link(index) => lower = Some(*index),
            LinkAttribute::LinkInfo(facts) => {
                let kinds = [InfoKind::Vlan, InfoKind::MacVlan, InfoKind::IpVlan];
                stacks = kinds.into_iter().any(|kind| facts.contains(&LinkInfo::Kind(kind)));
            }
            _ => {}
        }
    }
    Some((link.header.index, lower.filter(|_| stacks)?))
}
