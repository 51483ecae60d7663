//! The congestion control of routes.
//!
//! A route's `congctl` chooses the algorithm of new connections at both ends. The lab sets it in its
//! own namespaces, and the agent only puts back what its first release changed.

use std::collections::HashSet;
use std::io;

use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags,
    RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::forwarding::destination;
use crate::{Link, Netlink, explain, stacked_on};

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
    let (mut table, mut metric, mut source) = (header.table.into(), 0, String::new());
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Source(RouteAddress::Inet6(ip)) => {
                source = format!(" from {ip}/{}", header.source_prefix_length);
            }
            RouteAttribute::Table(id) => table = *id,
            RouteAttribute::Priority(priority) => metric = *priority,
            _ => {}
        }
    }
    let (destination, tos) = (destination(message).unwrap_or_default(), header.tos);
    format!("{destination}{source} table {table} metric {metric} tos {tos}")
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
    /// The routes with a next hop on `link` or on what is stacked on it, in every table.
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
        let carried = stacked_on(&self.links()?, link.index);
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
