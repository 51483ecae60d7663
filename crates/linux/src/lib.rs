//! The parts of Linux that Quench drives, with no need for `ip`, `tc` or `ethtool`.
//! This crate is internal to Quench, and its API may change in any release.
//!
//! A socket stays in the network namespace in which it was opened, whichever thread uses it.

pub mod cgroup;
pub mod clock;
mod forwarding;
mod gateway;
mod link;
mod namespace;
mod netlink;
pub mod offload;
mod packet;
pub mod process;
pub mod qdisc;
mod route;
pub mod socket_owner;
pub mod tcp;

use std::io;
use std::os::fd::AsRawFd;

pub use cgroup::Cgroup;
pub use forwarding::{Neighbor, NextHop};
pub use gateway::DefaultRoute;
pub use link::{Kind, Link, Stacking, Tunnel, VethEnd, stacked_on};
pub use namespace::Namespace;
pub use netlink::Netlink;
pub use packet::{FrameSender, Frames, PacketSocket, wait_for_input};
pub use route::Route;

/// Puts what was being done in front of an error, and keeps its kind.
fn explain(doing: impl std::fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot {doing}: {error}"))
}

/// The result of a system call that returns -1 on failure.
fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// For the options that neither `socket2` nor `nix` has. `value` holds no pointer.
#[allow(unsafe_code)]
fn set_option<T>(
    socket: &impl AsRawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: T,
) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel only reads `length` bytes at `pointer`, which are those of `value`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })
}
