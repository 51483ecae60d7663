//! Applies the settings to the host's three independent parts: the rate limiters, the TCP sender and
//! the RDMA NIC.

use anyhow::Result;
use quench_api::v1::AgentSettings;
use quench_limiter::reactions::Reactions;
use quench_linux::Netlink;
use quench_service::describe;

use crate::limiting::{Limiting, SharedState};
use crate::nic::{NicParameters, Nics};
use crate::sender::{Sender, TcpStats};
use crate::state::RouteLedger;
use crate::{Config, bpf};

/// Everything that the agent changes on the host. Call [`Host::configure`] with new settings, and
/// [`Host::reconcile`] after that and periodically.
pub struct Host {
    netlink: Netlink,
    interface: String,
    limiting: Limiting,
    /// Settings whose reactions are not in force yet.
    pending: Option<AgentSettings>,
    sender: Sender,
    nic: NicParameters,
    /// The ledgers that still list routes to restore.
    ledgers: Vec<RouteLedger>,
}

/// The result of one call of [`Host::reconcile`].
#[derive(Default)]
pub struct ReconcileOutcome {
    /// Why the settings, or a part of them, are not in force.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    pub tcp_stats: TcpStats,
}

impl Host {
    pub fn open(config: &Config) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let interface = netlink.link(&config.interface)?;
        bpf::remove_abandoned_senders();
        let ledgers = RouteLedger::all(&config.state, &interface.name);
        Ok(Self {
            limiting: Limiting::new(&interface, config.pacer, config.max_limiters)?,
            pending: None,
            sender: Sender::new(config.cgroup.clone())?,
            nic: NicParameters::new(
                Nics { sysfs: config.sysfs.clone(), interface: interface.name.clone() },
                &config.state,
            ),
            // A state folder that cannot be used must not stop the agent.
            ledgers: ledgers.inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default(),
            netlink,
            interface: interface.name,
        })
    }

    pub fn limiter_state(&self) -> SharedState {
        self.limiting.state.clone()
    }

    pub fn nics(&self) -> Nics {
        self.nic.nics.clone()
    }

    pub fn nic_repairs(&self) -> u64 {
        self.nic.repairs
    }

    /// The kernel's name of the algorithm that new connections into the fabric get.
    pub fn algorithm(&self) -> Option<&str> {
        self.sender.algorithm()
    }

    /// Stores the settings. The next [`Self::reconcile`] puts them in force.
    pub fn configure(&mut self, settings: &AgentSettings) {
        self.sender.configure(settings);
        self.nic.configure(settings.nic.as_ref());
        self.pending = Some(settings.clone());
    }

    /// Applies the settings, and repairs whatever other programs have changed. A failure of one
    /// part does not affect the others.
    pub fn reconcile(&mut self) -> ReconcileOutcome {
        let mut outcome = ReconcileOutcome::default();
        // Look the interface up each time, because it gets a new index if its driver is reloaded.
        let interface = self.netlink.link(&self.interface);
        // Listing every interface is costly on a host with many containers. Only the limiters and
        // the sender need the list.
        let needs_links =
            self.pending.is_some() || self.limiting.is_enabled() || self.sender.is_enabled();
        let links = if needs_links { self.netlink.links() } else { Ok(Vec::new()) };
        let (interface, links) = match (interface, links) {
            (Ok(interface), Ok(links)) => (interface, links),
            (Err(error), _) | (_, Err(error)) => {
                return ReconcileOutcome { errors: vec![error.to_string()], ..outcome };
            }
        };
        self.ledgers.retain_mut(|ledger| {
            let restored = ledger.restore(&mut self.netlink, &interface);
            restored.inspect_err(|error| outcome.warnings.push(describe(error))).is_err()
        });
        let limiting = match self.pending.as_ref().map(Reactions::new).transpose() {
            Ok(Some(reactions)) => self.limiting.set(reactions, &interface, &links),
            // Reactions that are refused leave the earlier ones in force.
            other => other.and(self.limiting.check(&interface, &links)),
        };
        match limiting {
            Ok(()) => self.pending = None,
            Err(error) => {
                outcome.errors.push(describe(&error) + " (the limiters are not in force)")
            }
        }
        match self.sender.reconcile(&interface, links) {
            Ok(tcp_stats) => outcome.tcp_stats = tcp_stats,
            Err(error) => outcome.errors.push(describe(&error)),
        }
        let nic = self.nic.reconcile(&mut outcome.warnings);
        outcome.errors.extend(nic.err().map(|error| describe(&error)));
        outcome.warnings.append(&mut outcome.tcp_stats.warnings);
        outcome
    }
}
