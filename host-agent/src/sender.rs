//! Gives the policy's sender to the TCP connections that go into the fabric, and checks that they
//! have it. A cgroup `sock_ops` program does so for each connection, and no route changes.

mod ledger;
mod programs;
mod scope;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
pub use ledger::Ledger;
use programs::Programs;
use quench_api::v1::{self, AgentSettings};
use quench_linux::{Cgroup, Link, Namespace, Netlink};
use scope::{Network, Scope};

use crate::Algorithm;

const UNKNOWN: &str = "the controller asks for an unknown sender; upgrade the agent";
const IN_CONTAINER: &str = "the agent has the host's network but a container's cgroups; give it \
                            the host's cgroup and PID namespaces";
/// Only the machine's first network namespace has this file.
const INITIAL_NAMESPACE_ONLY: &str = "/proc/sys/net/core/netdev_max_backlog";

/// A cgroup, or why there is none. That is an error only under a policy that has a sender.
pub type SenderCgroup = Result<Cgroup, Arc<io::Error>>;

/// The cgroup whose sockets get the sender: the one that is `named`, or else `root`. It fails only
/// if the name is wrong.
pub fn choose_cgroup(root: &SenderCgroup, named: Option<&Path>) -> io::Result<SenderCgroup> {
    let Ok(root) = root else { return Ok(root.clone()) };
    Ok(match named {
        Some(name) => Ok(root.descendant(name)?),
        None if root.is_machine_root() || !Path::new(INITIAL_NAMESPACE_ONLY).exists() => {
            Ok(root.clone())
        }
        None => Err(Arc::new(io::Error::other(IN_CONTAINER))),
    })
}

pub struct Sender {
    netlink: Netlink,
    cgroup: SenderCgroup,
    wanted: Option<v1::Sender>,
    /// They are absent from the settings of the first release.
    prefixes: Option<Result<Vec<IpNet>>>,
    /// The programs go first, so that they never name an algorithm that has gone.
    programs: Option<Programs>,
    algorithm: Option<Algorithm>,
}

/// What the live connections show.
#[derive(Debug, Clone, Default)]
pub struct Census {
    /// How many connections into the fabric use each algorithm.
    pub connections: BTreeMap<String, u64>,
    pub alpha: Option<f64>,
    pub warnings: Vec<String>,
}

impl Sender {
    pub fn new(cgroup: SenderCgroup) -> Result<Self> {
        let netlink = Netlink::open()?;
        Ok(Self { netlink, cgroup, wanted: None, prefixes: None, programs: None, algorithm: None })
    }

    /// The next [`Self::reconcile`] puts these in force.
    pub fn configure(&mut self, settings: &AgentSettings) {
        self.wanted.clone_from(&settings.sender);
        self.prefixes = settings.prefixes.as_ref().map(scope::unpack);
    }

    /// The kernel's name of the algorithm that new connections get.
    pub fn algorithm(&self) -> Option<&str> {
        let attached = self.programs.as_ref().filter(|programs| programs.is_attached());
        attached.and(self.algorithm.as_ref()).map(Algorithm::name)
    }

    /// Follows the host's routes, and replaces whatever has been removed under the agent.
    pub fn reconcile(&mut self, interface: &Link, links: Vec<Link>) -> Result<Census> {
        let Some(wanted) = &self.wanted else {
            (self.programs, self.algorithm) = (None, None);
            return Ok(Census::default());
        };
        let wanted = wanted.sender().context(UNKNOWN)?;
        let host = (Namespace::current()?.id()?, interface.index);
        let steps = || {
            let is_kept = match &mut self.algorithm {
                Some(algorithm) => algorithm.exists() && algorithm.retune(wanted)?,
                None => false,
            };
            // The old algorithm lives until the program names the new one.
            let _old = match is_kept {
                true => None,
                // The first release named its algorithms by the host alone, and a route that it
                // left behind would come to use one of the same name.
                false => self.algorithm.replace(Algorithm::provide(wanted, (host, "sock_ops"))?),
            };
            self.update_programs(host, links)
        };
        let connections = steps()
            .with_context(|| format!("the sender {} is not in force", wanted.algorithm()))?;
        Ok(self.census(&connections, wanted.algorithm()))
    }

    /// Brings the programs up to date, and gives the algorithm of each live connection.
    fn update_programs(&mut self, host: (u64, u32), links: Vec<Link>) -> Result<Vec<String>> {
        let cgroup = self.cgroup.clone()?;
        let fabric = match &self.prefixes {
            None => &[][..],
            Some(Ok(prefixes)) => prefixes,
            Some(Err(error)) => bail!("{error:#}"),
        };
        let scope = Scope::new(host.1, fabric, &Network::read(&mut self.netlink, links)?);
        // If a map cannot be written, the next pass loads them anew.
        let mut programs = self.programs.take().map_or_else(Programs::load, Ok)?;
        programs.set_scope(scope)?;
        self.algorithm.iter().try_for_each(|algorithm| programs.set_algorithm(algorithm, host))?;
        let programs = self.programs.insert(programs);
        programs.ensure_attached(&cgroup)?;
        programs.connections().context("cannot list the connections")
    }

    fn census(&self, connections: &[String], wanted: &str) -> Census {
        let alpha = self.algorithm.as_ref().and_then(Algorithm::latest_alpha);
        let mut census = Census { alpha, ..Census::default() };
        for name in connections {
            *census.connections.entry(Algorithm::family(name).into()).or_default() += 1;
        }
        let others: Vec<_> =
            census.connections.keys().map(String::as_str).filter(|name| *name != wanted).collect();
        if !others.is_empty() {
            census.warnings.push(format!(
                "some connections use {} and not {wanted}: they began before the policy, chose \
                 their own algorithm, have a peer that refused ECN, or are outside --cgroup",
                others.join(" and ")
            ));
        }
        if self.prefixes.is_none() {
            census.warnings.push(
                "the settings do not list the fabric's addresses, so the sender applies only on \
                 the interface's own link; upgrade the controller, and apply a policy"
                    .into(),
            );
        }
        census
    }
}
