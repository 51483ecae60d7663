//! Sets the policy's sender (its TCP congestion control) on the connections into the fabric, and
//! checks that they use it. A cgroup `sock_ops` program sets it on each connection, so no route
//! changes.

mod cgroup;
mod programs;
mod scope;

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use quench_api::v1::{self, AgentSettings};
use quench_linux::{Link, Namespace, Netlink};

pub use self::cgroup::{SenderCgroup, choose_cgroup};
use self::programs::Programs;
use self::scope::{HostNetwork, Scope};
use crate::Algorithm;

const UNKNOWN: &str = "the controller asks for an unknown sender; upgrade the agent";

/// The host's TCP sender. Call [`Sender::configure`] with new settings, and [`Sender::reconcile`]
/// after that and periodically.
pub struct Sender {
    netlink: Netlink,
    cgroup: SenderCgroup,
    wanted: Option<v1::Sender>,
    /// The fabric's prefixes. The settings that release 0.1.0 stored have none.
    prefixes: Option<Result<Vec<IpNet>>>,
    /// Fields are dropped in order. The programs must go first, so that they never name an
    /// algorithm that has been unregistered.
    programs: Option<Programs>,
    algorithm: Option<Algorithm>,
}

/// Statistics of the established TCP connections into the fabric.
#[derive(Debug, Clone, Default)]
pub struct TcpStats {
    /// How many connections into the fabric use each algorithm.
    pub connections: BTreeMap<String, u64>,
    /// The latest alpha, if the sender is Quench's own DCTCP.
    pub alpha: Option<f64>,
    pub warnings: Vec<String>,
}

impl Sender {
    pub fn new(cgroup: SenderCgroup) -> Result<Self> {
        let netlink = Netlink::open()?;
        Ok(Self { netlink, cgroup, wanted: None, prefixes: None, programs: None, algorithm: None })
    }

    /// Stores the settings. The next [`Self::reconcile`] puts them in force.
    pub fn configure(&mut self, settings: &AgentSettings) {
        self.wanted.clone_from(&settings.sender);
        self.prefixes = settings.prefixes.as_ref().map(scope::decode_prefixes);
    }

    /// Whether the settings have a sender.
    pub fn is_enabled(&self) -> bool {
        self.wanted.is_some()
    }

    /// The kernel's name of the algorithm that new connections get.
    pub fn algorithm(&self) -> Option<&str> {
        let attached = self.programs.as_ref().filter(|programs| programs.is_attached());
        attached.and(self.algorithm.as_ref()).map(Algorithm::name)
    }

    /// Applies the sender to the host's current routes, and restores whatever other programs have
    /// removed.
    pub fn reconcile(&mut self, interface: &Link, links: Vec<Link>) -> Result<TcpStats> {
        let Some(wanted) = &self.wanted else {
            (self.programs, self.algorithm) = (None, None);
            return Ok(TcpStats::default());
        };
        let wanted = wanted.sender().context(UNKNOWN)?;
        let host = (Namespace::current()?.id()?, interface.index);
        let steps = || {
            let is_kept = match &mut self.algorithm {
                Some(algorithm) => algorithm.exists() && algorithm.retune(wanted)?,
                None => false,
            };
            // Keep the old algorithm registered until the program names the new one.
            let _old = match is_kept {
                true => None,
                // Release 0.1.0 derived an algorithm's name from the host alone. The extra string
                // gives a different name, so that a route in a route ledger does not pick up this
                // algorithm.
                false => self.algorithm.replace(Algorithm::provide(wanted, (host, "sock_ops"))?),
            };
            self.update_programs(host, links)
        };
        let connections = steps()
            .with_context(|| format!("the sender {} is not in force", wanted.algorithm()))?;
        Ok(self.tcp_stats(&connections, wanted.algorithm()))
    }

    /// Updates the programs and their maps, and returns the algorithm of each established
    /// connection.
    fn update_programs(&mut self, host: (u64, u32), links: Vec<Link>) -> Result<Vec<String>> {
        let cgroup = self.cgroup.clone()?;
        let fabric = match &self.prefixes {
            None => &[][..],
            Some(Ok(prefixes)) => prefixes,
            Some(Err(error)) => bail!("{error:#}"),
        };
        let scope = Scope::new(host.1, fabric, &HostNetwork::read(&mut self.netlink, links)?);
        // If a map cannot be written, the programs are dropped, and the next pass loads them again.
        let mut programs = self.programs.take().map_or_else(Programs::load, Ok)?;
        programs.set_scope(scope)?;
        self.algorithm.iter().try_for_each(|algorithm| programs.set_algorithm(algorithm, host))?;
        let programs = self.programs.insert(programs);
        programs.ensure_attached(&cgroup)?;
        programs.connections().context("cannot list the connections")
    }

    fn tcp_stats(&self, connections: &[String], wanted: &str) -> TcpStats {
        let alpha = self.algorithm.as_ref().and_then(Algorithm::latest_alpha);
        let mut tcp_stats = TcpStats { alpha, ..TcpStats::default() };
        for name in connections {
            *tcp_stats.connections.entry(Algorithm::family(name).into()).or_default() += 1;
        }
        let others: Vec<_> = tcp_stats
            .connections
            .keys()
            .map(String::as_str)
            .filter(|name| *name != wanted)
            .collect();
        if !others.is_empty() {
            tcp_stats.warnings.push(format!(
                "some connections use {} and not {wanted}: they began before the policy, chose \
                 their own algorithm, have a peer that refused ECN, or are outside --cgroup",
                others.join(" and ")
            ));
        }
        if self.prefixes.is_none() {
            tcp_stats.warnings.push(
                "the settings do not list the fabric's addresses, so the sender applies only on \
                 the interface's own link; upgrade the controller, and apply a policy"
                    .into(),
            );
        }
        tcp_stats
    }
}
