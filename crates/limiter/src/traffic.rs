//! Describes the traffic that one limiter slows.

use std::fmt;
use std::net::IpAddr;

use quench_congestion::flow::{Flow, Scope};
use quench_congestion::qcn::PointId;
use quench_policy::DscpSet;
use quench_units::ethernet::Mac;

/// DSCPs that the policy treats alike. Bit n stands for DSCP n.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Class(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Traffic {
    Flow(Flow),
    /// Frames that are not IP, by EtherType and destination.
    Frames(u16, Mac),
    Destination(IpAddr, Class),
    Class(Class),
    /// The flows to a destination that have no limiter of their own, within their allowance.
    NewFlowsTo(IpAddr, Class),
    /// The new flows to all the destinations that a congestion point has sampled.
    NewFlowsThrough(PointId, Class),
}

impl Traffic {
    /// The `per` of a policy that asks for such a limiter.
    pub fn scope(&self) -> Scope {
        match self {
            Self::Flow(_) | Self::Frames(..) => Scope::Flow,
            Self::NewFlowsTo(..) | Self::NewFlowsThrough(..) => Scope::Flow,
            Self::Destination(..) => Scope::Destination,
            Self::Class(_) => Scope::Class,
        }
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flow(flow) => flow.fmt(f),
            Self::Frames(ethertype, to) => write!(f, "ethertype {ethertype:#06x} > {to}"),
            Self::Destination(to, class) => write!(f, "dscp {} > {to}", DscpSet(class.0)),
            Self::Class(class) => write!(f, "dscp {}", DscpSet(class.0)),
            Self::NewFlowsTo(to, class) => write!(f, "new flows, dscp {} > {to}", DscpSet(class.0)),
            Self::NewFlowsThrough(_, class) => write!(f, "new flows, dscp {}", DscpSet(class.0)),
        }
    }
}
