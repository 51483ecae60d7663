//! The way out of a host: default routes, the rules that choose among them, and fixed neighbors.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteProtocol, RouteScope,
    RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use quench_units::ethernet::Mac;

use crate::{Link, Netlink, explain};

const RTAX_CC_ALGO: u32 = 16;
const RTAX_FEATURE_ECN: u32 = 1;
/// A default route that someone adds later comes first.
const LAST_RESORT: u32 = 4096;
/// The tables below it include the kernel's own.
const FIRST_TABLE: u32 = 256;

/// A route for all that leaves from addresses of one family.
#[derive(Debug, Clone, Copy)]
pub struct DefaultRoute<'a> {
    pub ipv6: bool,
    /// With none, every destination is on the link.
    pub gateway: Option<IpAddr>,
    pub congestion_control: &'a str,
    /// With one, the route is only for sockets with this `SO_MARK`, and its `congctl` is locked.
    pub mark: Option<u32>,
}

fn family(ipv6: bool) -> AddressFamily {
    if ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet }
}

impl Netlink {
    pub fn add_default_route(&mut self, link: &Link, route: DefaultRoute<'_>) -> io::Result<()> {
        self.add_with_features(link, route, 0)
    }

    /// The route's connections ask for ECN as RFC 3168 says, whatever their algorithm.
    pub fn add_default_route_with_ecn(
        &mut self,
        link: &Link,
        route: DefaultRoute<'_>,
    ) -> io::Result<()> {
        self.add_with_features(link, route, RTAX_FEATURE_ECN)
    }

    fn add_with_features(
        &mut self,
        link: &Link,
        route: DefaultRoute<'_>,
        features: u32,
    ) -> io::Result<()> {
        let mut message = RouteMessage::default();
        message.header.address_family = family(route.ipv6);
        message.header.protocol = RouteProtocol::Static;
        message.header.kind = RouteType::Unicast;
        let mut metrics = vec![
            RouteMetric::CcAlgo(route.congestion_control.into()),
            RouteMetric::Features(features),
        ];
        let mut table = RouteHeader::RT_TABLE_MAIN.into();
        if let Some(mark) = route.mark {
            table = FIRST_TABLE + mark;
            metrics.push(RouteMetric::Lock(1 << RTAX_CC_ALGO));
            self.add_rule(route.ipv6, mark, table)?;
        }
        message.attributes = vec![
            RouteAttribute::Table(table),
            RouteAttribute::Oif(link.index),
            RouteAttribute::Priority(LAST_RESORT),
            RouteAttribute::Metrics(metrics),
        ];
        match route.gateway {
            Some(gateway) => {
                message.header.flags.set(RouteFlags::Onlink, !route.ipv6);
                message.attributes.push(RouteAttribute::Gateway(gateway.into()));
            }
            None => message.header.scope = RouteScope::Link,
        }
        let added = self.request(RouteNetlinkMessage::NewRoute(message), NLM_F_CREATE);
        added.map(drop).map_err(explain(format_args!("add a default route through {}", link.name)))
    }

    fn add_rule(&mut self, ipv6: bool, mark: u32, table: u32) -> io::Result<()> {
        let mut message = RuleMessage::default();
        message.header.family = family(ipv6);
        message.header.action = RuleAction::ToTable;
        message.attributes = vec![RuleAttribute::FwMark(mark), RuleAttribute::Table(table)];
        let added = self.request(RouteNetlinkMessage::NewRule(message), NLM_F_CREATE);
        added.map(drop).map_err(explain("add a routing rule"))
    }

    /// Makes `address` a neighbor that is never asked for.
    pub fn set_neighbor(&mut self, link: &Link, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = NeighbourMessage::default();
        message.header.family = family(address.is_ipv6());
        message.header.ifindex = link.index;
        message.header.state = NeighbourState::Permanent;
        message.attributes = vec![
            NeighbourAttribute::Destination(address.into()),
            NeighbourAttribute::LinkLayerAddress(mac.0.into()),
        ];
        let flags = NLM_F_CREATE | NLM_F_REPLACE;
        let set = self.request(RouteNetlinkMessage::NewNeighbour(message), flags);
        set.map(drop).map_err(explain(format_args!("add the neighbor {address}")))
    }
}
