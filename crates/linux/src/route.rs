//! Reads and sets the congestion control (`congctl`) of routes.
//!
//! A route's `congctl` chooses the algorithm of new connections, both outgoing and accepted. The
//! lab sets it in its own namespaces. The agent only restores the routes that release 0.1.0
//! changed.

use std::collections::HashSet;
use std::io;

use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags,
    RouteType,
};

use crate::next_hop::destination;
use crate::sys::error_context;
use crate::{Link, Netlink, stacked_on};

/// The bit of `RTAX_CC_ALGO` among a route's locks.
pub(crate) const ALGORITHM_LOCK: u32 = 1 << 16;

/// A unicast route.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The route in a form that can be written back, without its congestion control.
    message: RouteMessage,
    pub congestion_control: Option<String>,
    /// The interface of each next hop.
    interfaces: Vec<u32>,
    /// Whether one of the next hops is down.
    has_dead_hop: bool,
}

/// Formats the fields by which the kernel finds the route to replace.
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
        let (mut congestion_control, mut interfaces, mut has_dead_hop) = (None, Vec::new(), false);
        // For a route with a nexthop object, the kernel lists the object's hops, but accepts only
        // its id when the route is written back.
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
                    has_dead_hop |= hop.flags.contains(RouteNextHopFlags::Dead);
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
        Self { message, congestion_control, interfaces, has_dead_hop }
    }

    /// Identifies the route, as in `10.0.0.0/24 table 254 metric 0 tos 0`. The key is unique among
    /// the routes that [`Netlink::routes`] returns.
    pub fn key(&self) -> String {
        key(&self.message)
    }

    /// Whether the route has `congctl lock`, which keeps programs from choosing another algorithm.
    pub fn is_locked(&self) -> bool {
        let locks =
            |metric: &_| matches!(metric, RouteMetric::Lock(bits) if bits & ALGORITHM_LOCK != 0);
        let mut attributes = self.message.attributes.iter();
        attributes.any(|a| matches!(a, RouteAttribute::Metrics(all) if all.iter().any(locks)))
    }

    fn add_metric(&mut self, metric: RouteMetric) {
        for attribute in &mut self.message.attributes {
            if let RouteAttribute::Metrics(metrics) = attribute {
                return metrics.push(metric);
            }
        }
        self.message.attributes.push(RouteAttribute::Metrics(vec![metric]));
    }
}

impl Netlink {
    /// Returns the routes, from every table, that have a next hop on `link` or on an interface
    /// stacked on it.
    ///
    /// It omits the routes that a rewrite would harm: link-local IPv6 routes, which all interfaces
    /// share, and routes that expire. It also omits a route that has the same key as an earlier
    /// one, because a rewrite would replace the earlier one.
    pub fn routes(&mut self, link: &Link) -> io::Result<Vec<Route>> {
        let is_unsafe_to_rewrite = |attribute: &RouteAttribute| match attribute {
            RouteAttribute::CacheInfo(info) => info.expires != 0,
            RouteAttribute::Destination(RouteAddress::Inet6(ip)) => ip.is_unicast_link_local(),
            _ => false,
        };
        let stacked = stacked_on(&self.links()?, link.index);
        let (mut routes, mut keys) = (Vec::new(), HashSet::new());
        for route in self.dump_routes()? {
            if keys.insert(key(&route))
                && route.header.kind == RouteType::Unicast
                && !route.attributes.iter().any(is_unsafe_to_rewrite)
            {
                routes.push(Route::new(route));
            }
        }
        routes.retain(|route| route.interfaces.iter().any(|index| stacked.contains(index)));
        Ok(routes)
    }

    /// Replaces the route's `congctl`. It fails with `NetworkDown` while one of the route's
    /// interfaces is down.
    pub fn set_congestion_control(
        &mut self,
        route: &Route,
        algorithm: Option<&str>,
    ) -> io::Result<()> {
        let (name, key) = (algorithm.unwrap_or("none"), route.key());
        let mut route = route.clone();
        if let Some(name) = algorithm {
            route.add_metric(RouteMetric::CcAlgo(name.into()));
        }
        let replaced = match route.has_dead_hop {
            true => Err(io::ErrorKind::NetworkDown.into()),
            false => self.request(RouteNetlinkMessage::NewRoute(route.message), NLM_F_REPLACE),
        };
        replaced
            .map(drop)
            .map_err(error_context(format_args!("set congctl {name} on the route {key}")))
    }
}
