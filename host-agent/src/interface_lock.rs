//! The names of the agents' sockets, which also keep a second agent off an interface.
//!
//! A name is abstract, so it belongs to the network namespace, as the interface does, and ends with
//! the process. Any user can take an abstract name. So each ends in a random number, which nobody can
//! take first, and only the sockets of trusted users count.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use anyhow::{Context, Result, ensure};
use quench_linux::socket_owner;
use quench_service::User;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// The interface that an agent was given.
    Interface,
    /// The port that has the limiters of an agent that was given a bridge.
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
struct Claim {
    kind: Kind,
    interface: String,
    name: String,
}

impl Claim {
    fn parse(name: String) -> Option<Self> {
        let mut parts = name.split('/');
        let (prefix, interface) = (parts.next()?, parts.next()?.into());
        let kind = [Kind::Interface, Kind::Port].into_iter().find(|it| it.prefix() == prefix)?;
        Some(Self { kind, interface, name })
    }

    /// Those of this network namespace that trusted users hold.
    fn all() -> io::Result<Vec<Self>> {
        let mut verdicts = HashMap::new();
        let trusted =
            socket_owner::of_abstract_listeners()?.into_iter().filter_map(|(name, uid)| {
                let (claim, user) = (Self::parse(name)?, User::new(uid).ok()?);
                verdicts.entry(user).or_insert_with(|| user.is_trusted_blocking()).then_some(claim)
            });
        Ok(trusted.collect())
    }
}

/// Also gives the kinds of the other claims on `interface`. It binds before it looks, so that of two
/// agents that start together at least one sees the other.
fn bind(kind: Kind, interface: &str) -> Result<(UnixListener, Vec<Kind>)> {
    let name = format!("{}/{interface}/{:016x}", kind.prefix(), RandomState::new().hash_one(()));
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    let others =
        Claim::all()?.into_iter().filter(|it| it.interface == interface && it.name != name);
    Ok((listener, others.map(|it| it.kind).collect()))
}

/// The agent's socket, or `None` if another agent has the interface or its bridge.
pub fn try_claim(interface: &str) -> Result<Option<UnixListener>> {
    let (listener, others) = bind(Kind::Interface, interface)?;
    Ok(others.is_empty().then_some(listener))
}

/// Fails where [`try_claim`] gives nothing.
pub fn claim(interface: &str) -> Result<tokio::net::UnixListener> {
    let (listener, others) = bind(Kind::Interface, interface)?;
    ensure!(
        !others.contains(&Kind::Port),
        "another agent runs on the bridge of {interface}; stop it first"
    );
    ensure!(others.is_empty(), "another agent runs on {interface}; stop it first");
    listener.set_nonblocking(true)?;
    Ok(listener.try_into()?)
}

/// Claims a port of the claimed bridge. Nothing is served there. It gives `None` while the agent of
/// another bridge, which the port has left, still has it.
pub fn claim_port(port: &str) -> Result<Option<UnixListener>> {
    let (listener, others) = bind(Kind::Port, port)?;
    ensure!(
        !others.contains(&Kind::Interface),
        "another agent runs on {port}; stop one of the two"
    );
    Ok(others.is_empty().then_some(listener))
}

/// Those of this network namespace that have an agent.
pub fn interfaces() -> Result<Vec<String>> {
    let agents = Claim::all()?.into_iter().filter(|it| it.kind == Kind::Interface);
    let mut names: Vec<_> = agents.map(|it| it.interface).collect();
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// The abstract name on which the agent of `interface` listens.
pub fn socket_name(interface: &str) -> Result<String> {
    let is_wanted = |it: &Claim| it.kind == Kind::Interface && it.interface == interface;
    let found = Claim::all()?.into_iter().find(is_wanted).map(|it| it.name);
    found.with_context(|| format!("no agent runs on {interface}"))
}
