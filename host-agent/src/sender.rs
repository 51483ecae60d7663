//! Gives an interface's TCP connections the policy's sender, and checks that they have it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use quench_api::v1::{self, Ratio};
use quench_linux::{Link, Namespace, Netlink, Route, tcp};

use crate::Algorithm;

const UNKNOWN: &str = "the controller asks for an unknown sender; upgrade the agent";

pub struct Sender {
    netlink: Netlink,
    link: Link,
    /// The agent's own connections, which begin before it has a policy.
    controllers: Vec<SocketAddr>,
    current: Option<(v1::Sender, Algorithm)>,
    /// The routes that were changed, as they were before.
    originals: Vec<Route>,
}

/// What the live connections show.
#[derive(Debug, Clone, Default)]
pub struct Census {
    /// How many connections use each algorithm.
    pub connections: BTreeMap<String, u64>,
    pub alpha: Option<f64>,
    pub warning: String,
}

impl Sender {
    pub fn new(link: Link, controllers: Vec<SocketAddr>) -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            link,
            controllers,
            current: None,
            originals: Vec::new(),
        })
    }

    /// With `None`, the routes go back to what they were.
    pub fn set(&mut self, wanted: Option<&v1::Sender>) -> Result<()> {
        let Some(wanted) = wanted else {
            self.restore()?;
            self.current = None;
            return Ok(());
        };
        let g = wanted.g.and_then(Ratio::fraction);
        let kept = match (&self.current, g) {
            (Some((current, _)), _) if current == wanted => true,
            (Some((_, algorithm)), Some(g)) => algorithm.set_gain(g)?,
            _ => false,
        };
        match &mut self.current {
            Some((current, _)) if kept => *current = wanted.clone(),
            _ => {
                let owner = (Namespace::current()?.id()?, self.link.index);
                let algorithm = Algorithm::provide(wanted.sender().context(UNKNOWN)?, owner)?;
                // The old algorithm lives until no route names it.
                let _old = self.current.replace((wanted.clone(), algorithm));
                return self.sweep();
            }
        }
        self.sweep()
    }

    /// Sets the algorithm of every route through the interface, new ones included.
    pub fn sweep(&mut self) -> Result<()> {
        let Some((_, algorithm)) = &self.current else { return Ok(()) };
        let routes = self.netlink.routes(&self.link)?;
        self.originals.retain(|original| routes.iter().any(|route| route.is_same(original)));
        for route in routes.into_iter().filter(|route| !route.is_locked()) {
            if route.congestion_control.as_deref() != Some(algorithm.name()) {
                self.netlink.set_congestion_control(&route, Some(algorithm.name()))?;
                if !self.originals.iter().any(|original| original.is_same(&route)) {
                    self.originals.push(route);
                }
            }
        }
        Ok(())
    }

    fn restore(&mut self) -> Result<()> {
        for route in self.netlink.routes(&self.link)? {
            if let Some(original) = self.originals.iter().find(|original| original.is_same(&route))
            {
                self.netlink
                    .set_congestion_control(&route, original.congestion_control.as_deref())?;
            }
        }
        self.originals.clear();
        Ok(())
    }

    pub fn census(&mut self) -> Result<Census> {
        let mut census = Census::default();
        let Some((wanted, algorithm)) = &self.current else { return Ok(census) };
        let addresses = self.netlink.addresses(&self.link)?;
        for connection in tcp::connections()? {
            let (local, remote) = (connection.local.ip(), connection.remote);
            let crosses = addresses.contains(&local) && !addresses.contains(&remote.ip());
            if crosses && !self.controllers.contains(&remote) {
                let name = Algorithm::family(&connection.algorithm).into();
                *census.connections.entry(name).or_default() += 1;
            }
        }
        let others: Vec<_> =
            census.connections.keys().filter(|name| **name != wanted.algorithm).cloned().collect();
        if !others.is_empty() {
            census.warning = format!(
                "some connections use {} and not {}: they began before the policy, chose their \
                 own algorithm, or have a peer that refused ECN",
                others.join(" and "),
                wanted.algorithm
            );
        }
        census.alpha = algorithm.latest_alpha();
        Ok(census)
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Err(error) = self.restore() {
            tracing::warn!("{error:#}");
        }
    }
}
