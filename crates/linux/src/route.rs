//! The congestion control of routes.
//!
//! A route's `congctl` chooses the algorithm of new connections at both ends, for unmodified
//! programs. Unlike the sysctl it works in any namespace, and touches no other interface.

use std::io;

use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::{Link, Netlink, explain};

/// The bit of `RTAX_CC_ALGO` among a route's locks.
const ALGORITHM_LOCK: u32 = 1 << 16;

/// A unicast route through one interface.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The route as it can be written back, without its congestion control.
    message: RouteMessage,
    pub congestion_control: Option<String>,
}

impl Route {
    fn new(mut message: RouteMessage) -> Self {
        let mut congestion_control = None;
        message.header.flags &= RouteFlags::Onlink;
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
            attribute => !matches!(attribute, RouteAttribute::CacheInfo(_)),
        });
        Self { message, congestion_control }
    }

    /// Whether it was made with `congctl lock`, which lets no program choose another algorithm.
    pub fn is_locked(&self) -> bool {
        let locks =
            |metric: &_| matches!(metric, RouteMetric::Lock(bits) if bits & ALGORITHM_LOCK != 0);
        let mut attributes = self.message.attributes.iter();
        attributes.any(|a| matches!(a, RouteAttribute::Metrics(all) if all.iter().any(locks)))
    }

    /// The same route, to be written back with `congctl lock`.
    pub fn locked(mut self) -> Self {
        self.add(RouteMetric::Lock(ALGORITHM_LOCK));
        self
    }

    fn add(&mut self, metric: RouteMetric) {
        for attribute in &mut self.message.attributes {
            if let RouteAttribute::Metrics(metrics) = attribute {
                return metrics.push(metric);
            }
        }
        self.message.attributes.push(RouteAttribute::Metrics(vec![metric]));
    }

    /// Whether the two differ in nothing but their congestion control.
    pub fn is_same(&self, other: &Self) -> bool {
        self.message == other.message
    }
}

impl Netlink {
    /// The routes through `link`, in every table. Left out are those that a rewrite would harm:
    /// link-local IPv6 ones, which all interfaces share, and those that expire.
    pub fn routes(&mut self, link: &Link) -> io::Result<Vec<Route>> {
        let fragile = |attribute: &RouteAttribute| match attribute {
            RouteAttribute::CacheInfo(info) => info.expires != 0,
            RouteAttribute::Destination(netlink_packet_route::route::RouteAddress::Inet6(ip)) => {
                ip.is_unicast_link_local()
            }
            _ => false,
        };
        let mut routes = Vec::new();
        for answer in self.dump(RouteNetlinkMessage::GetRoute(RouteMessage::default()))? {
            if let RouteNetlinkMessage::NewRoute(route) = answer
                && matches!(route.header.address_family, AddressFamily::Inet | AddressFamily::Inet6)
                && route.header.kind == RouteType::Unicast
                && route.attributes.contains(&RouteAttribute::Oif(link.index))
                && !route.attributes.iter().any(fragile)
            {
                routes.push(Route::new(route));
            }
        }
        Ok(routes)
    }

    pub fn set_congestion_control(
        &mut self,
        route: &Route,
        algorithm: Option<&str>,
    ) -> io::Result<()> {
        let mut route = route.clone();
        if let Some(name) = algorithm {
            route.add(RouteMetric::CcAlgo(name.into()));
        }
        let replaced = self.request(RouteNetlinkMessage::NewRoute(route.message), NLM_F_REPLACE);
        replaced.map(drop).map_err(explain(format_args!(
            "set a route's congctl to {}",
            algorithm.unwrap_or("none")
        )))
    }
}
