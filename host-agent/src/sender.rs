//! Gives an interface's TCP connections the policy's sender, and checks that they have it.

mod ledger;
mod routes;

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result};
use quench_api::v1;
use quench_linux::{Link, Namespace, Netlink, tcp};
use routes::Routes;

use crate::{Algorithm, bpf};

const UNKNOWN: &str = "the controller asks for an unknown sender; upgrade the agent";

pub struct Sender {
    netlink: Netlink,
    link: Link,
    current: Option<Algorithm>,
    routes: Routes,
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
    /// It removes the algorithms that killed agents left, and takes over the routes of the last.
    /// What the routes had is kept in the file `ledger`.
    pub fn new(link: Link, ledger: &Path) -> Result<Self> {
        bpf::remove_leftovers();
        Ok(Self { netlink: Netlink::open()?, link, current: None, routes: Routes::open(ledger)? })
    }

    /// With `None`, the routes go back to what they were.
    pub fn set(&mut self, wanted: Option<&v1::Sender>) -> Result<()> {
        let Some(wanted) = wanted else {
            let restored = self.restore();
            self.current = None;
            return restored;
        };
        let wanted = wanted.sender().context(UNKNOWN)?;
        if let Some(algorithm) = &mut self.current
            && algorithm.retune(wanted)?
        {
            return self.sweep();
        }
        let owner = (Namespace::current()?.id()?, self.link.index);
        // The old algorithm lives until no route names it.
        let _old = self.current.replace(Algorithm::provide(wanted, owner)?);
        self.sweep()
    }

    /// Sets the algorithm of every route through the interface, new ones included.
    fn sweep(&mut self) -> Result<()> {
        let Some(algorithm) = &self.current else { return Ok(()) };
        self.routes.give(&mut self.netlink, &self.link, algorithm.name())
    }

    fn restore(&mut self) -> Result<()> {
        let current = self.current.as_ref().map(Algorithm::name);
        self.routes.restore(&mut self.netlink, &self.link, current)
    }

    /// It leaves out the agent's own connections, which begin before it has a policy.
    pub fn census(&mut self) -> Result<Census> {
        let mut census = Census::default();
        let Some(algorithm) = &self.current else { return Ok(census) };
        let (wanted, carried) =
            (algorithm.sender().algorithm(), self.netlink.carried_by(&self.link)?);
        let all = self.netlink.all_addresses()?.into_iter();
        let addresses: HashSet<_> =
            all.filter(|(index, _)| carried.contains(index)).map(|(_, address)| address).collect();
        for connection in tcp::connections()? {
            let (local, remote) = (connection.local.ip(), connection.remote.ip());
            if addresses.contains(&local) && !addresses.contains(&remote) {
                let name = Algorithm::family(&connection.algorithm).into();
                *census.connections.entry(name).or_default() += 1;
            }
        }
        let others: Vec<_> =
            census.connections.keys().filter(|name| *name != wanted).cloned().collect();
        if !others.is_empty() {
            census.warning = format!(
                "some connections use {} and not {wanted}: they began before the policy, chose their \
                 own algorithm, or have a peer that refused ECN",
                others.join(" and ")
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
