//! Wrappers for the Linux interfaces that Quench uses, so that it needs no `ip`, `tc` or `ethtool`.
//!
//! A socket stays in the network namespace in which it was opened, whichever thread uses it.

mod address;
pub mod cgroup;
pub mod clock;
mod dcb;
mod default_route;
mod link;
pub mod memory;
mod namespace;
mod neighbor;
mod netlink;
mod next_hop;
pub mod offload;
mod packet;
mod poll;
pub mod process;
pub mod qdisc;
mod route;
pub mod socket_owner;
mod sys;
pub mod tcp;

pub use cgroup::Cgroup;
pub use dcb::Dcb;
pub use default_route::DefaultRoute;
pub use link::{Link, LinkKind, Stacking, Tunnel, VethEnd, stacked_on};
pub use namespace::Namespace;
pub use neighbor::Neighbor;
pub use netlink::Netlink;
pub use next_hop::NextHop;
pub use packet::{FrameFilter, FrameSender, PacketSocket};
pub use poll::wait_for_input;
pub use route::Route;
