//! Adds default routes, and the policy routing rules that choose among them.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteProtocol, RouteScope,
    RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};

use crate::address::family;
use crate::route::ALGORITHM_LOCK;
use crate::sys::error_context;
use crate::{Link, Netlink};

const RTAX_FEATURE_ECN: u32 = 1;
/// The metric is high, so that a default route that someone adds later takes precedence.
const DEFAULT_ROUTE_METRIC: u32 = 4096;
/// The routing table of mark 0. Lower numbers include the kernel's own tables.
const FIRST_TABLE: u32 = 256;

/// A default route for one address family.
#[derive(Debug, Clone, Copy)]
pub struct DefaultRoute<'a> {
    pub ipv6: bool,
    /// Without a gateway, every destination is treated as on-link.
    pub gateway: Option<IpAddr>,
    pub congestion_control: &'a str,
    /// If this is set, the route applies only to sockets with this `SO_MARK`, and its `congctl` is
    /// locked.
    pub mark: Option<u32>,
    /// Whether connections negotiate ECN (RFC 3168), whatever their congestion control.
    pub ecn: bool,
}

impl Netlink {
    pub fn add_default_route(&mut self, link: &Link, route: DefaultRoute<'_>) -> io::Result<()> {
        let mut message = RouteMessage::default();
        message.header.address_family = family(route.ipv6);
        message.header.protocol = RouteProtocol::Static;
        message.header.kind = RouteType::Unicast;
        let mut metrics = vec![
            RouteMetric::CcAlgo(route.congestion_control.into()),
            RouteMetric::Features(if route.ecn { RTAX_FEATURE_ECN } else { 0 }),
        ];
        let mut table = RouteHeader::RT_TABLE_MAIN.into();
        if let Some(mark) = route.mark {
            table = FIRST_TABLE + mark;
            metrics.push(RouteMetric::Lock(ALGORITHM_LOCK));
            self.add_rule(route.ipv6, mark, table)?;
        }
        message.attributes = vec![
            RouteAttribute::Table(table),
            RouteAttribute::Oif(link.index),
            RouteAttribute::Priority(DEFAULT_ROUTE_METRIC),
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
        added
            .map(drop)
            .map_err(error_context(format_args!("add a default route through {}", link.name)))
    }

    fn add_rule(&mut self, ipv6: bool, mark: u32, table: u32) -> io::Result<()> {
        let mut message = RuleMessage::default();
        message.header.family = family(ipv6);
        message.header.action = RuleAction::ToTable;
        message.attributes = vec![RuleAttribute::FwMark(mark), RuleAttribute::Table(table)];
        let added = self.request(RouteNetlinkMessage::NewRule(message), NLM_F_CREATE);
        added.map(drop).map_err(error_context("add a routing rule"))
    }
}
