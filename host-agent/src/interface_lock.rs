//! Keeps two agents off the same interface. Each lock is a listening Unix socket, by which clients
//! also find the agent.
//!
//! The socket's name is abstract, so it belongs to the network namespace, as the interface does,
//! and disappears with the process. Any user can bind an abstract name. Each name therefore ends in
//! a random number, which nobody can bind first, and only the sockets of trusted users count as
//! locks.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use anyhow::{Context, Result, ensure};
use quench_linux::{Link, socket_owner};
use quench_service::User;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// The interface that an agent was given.
    Interface,
    /// The bridge port to which the agent of a bridge has attached its limiters.
    Port,
}

impl Kind {
    fn prefix(self) -> &'static str {
        match self {
            Self::Interface => "quench-agent",
            Self::Port => "quench-port",
        }
    }
}

/// A socket named `PREFIX/INTERFACE/NUMBER`.
struct Lock {
    kind: Kind,
    interface: String,
    name: String,
}

impl Lock {
    fn parse(name: String) -> Option<Self> {
        let mut parts = name.split('/');
        let (prefix, interface) = (parts.next()?, parts.next()?.into());
        let kind = [Kind::Interface, Kind::Port].into_iter().find(|it| it.prefix() == prefix)?;
        Some(Self { kind, interface, name })
    }

    /// Lists the locks that trusted users hold in this network namespace.
    fn all() -> io::Result<Vec<Self>> {
        let mut trust_by_user = HashMap::new();
        let trusted =
            socket_owner::of_abstract_listeners()?.into_iter().filter_map(|(name, uid)| {
                let (lock, user) = (Self::parse(name)?, User::new(uid).ok()?);
                trust_by_user
                    .entry(user)
                    .or_insert_with(|| user.is_trusted_blocking())
                    .then_some(lock)
            });
        Ok(trusted.collect())
    }
}

fn bind(kind: Kind, interface: &str) -> io::Result<(UnixListener, String)> {
    let name = format!("{}/{interface}/{:016x}", kind.prefix(), RandomState::new().hash_one(()));
    Ok((UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?, name))
}

/// Returns the kinds of the `locks` on `interface`, other than the one called `own_name`.
///
/// The caller must bind its own lock before it lists `locks`, so that of two agents that start
/// together at least one sees the other.
fn conflicts(locks: &[Lock], interface: &str, own_name: &str) -> Vec<Kind> {
    let others = locks.iter().filter(|it| it.interface == interface && it.name != own_name);
    others.map(|it| it.kind).collect()
}

/// Locks `interface`, and returns the socket on which the agent serves its status.
pub fn lock(interface: &str) -> Result<tokio::net::UnixListener> {
    let (listener, name) = bind(Kind::Interface, interface)?;
    let others = conflicts(&Lock::all()?, interface, &name);
    ensure!(
        !others.contains(&Kind::Port),
        "another agent runs on the bridge of {interface}; stop it first"
    );
    ensure!(others.is_empty(), "another agent runs on {interface}; stop it first");
    listener.set_nonblocking(true)?;
    Ok(listener.try_into()?)
}

/// Tries to lock each of `links`, and lists the host's sockets only once. An entry is `None` if an
/// agent runs on that interface or on its bridge.
pub fn try_lock_each(links: &[Link]) -> Result<Vec<Option<UnixListener>>> {
    let bound = links.iter().map(|link| bind(Kind::Interface, &link.name));
    let bound = bound.collect::<io::Result<Vec<_>>>()?;
    let locks = Lock::all()?;
    let keep_if_free = |(link, (listener, name)): (&Link, (UnixListener, String))| {
        conflicts(&locks, &link.name, &name).is_empty().then_some(listener)
    };
    Ok(links.iter().zip(bound).map(keep_if_free).collect())
}

/// Locks a port of the bridge that this agent has locked. Nothing is served on the socket. Returns
/// `None` while the agent of another bridge, which the port has left, still holds the port.
pub fn lock_port(port: &str) -> Result<Option<UnixListener>> {
    let (listener, name) = bind(Kind::Port, port)?;
    let others = conflicts(&Lock::all()?, port, &name);
    ensure!(
        !others.contains(&Kind::Interface),
        "another agent runs on {port}; stop one of the two"
    );
    Ok(others.is_empty().then_some(listener))
}

/// Lists the interfaces of this network namespace that have an agent.
pub fn interfaces() -> Result<Vec<String>> {
    let agents = Lock::all()?.into_iter().filter(|it| it.kind == Kind::Interface);
    let mut names: Vec<_> = agents.map(|it| it.interface).collect();
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// The abstract name on which the agent of `interface` listens.
pub fn socket_name(interface: &str) -> Result<String> {
    let is_wanted = |it: &Lock| it.kind == Kind::Interface && it.interface == interface;
    let found = Lock::all()?.into_iter().find(is_wanted).map(|it| it.name);
    found.with_context(|| format!("no agent runs on {interface}"))
}
