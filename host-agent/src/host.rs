//! All that the agent changes on the host: the limiters and the TCP sender.

use anyhow::Result;
use quench_api::v1::AgentSettings;
use quench_limiter::reactions::Reactions;
use quench_linux::Netlink;
use quench_service::describe;

use crate::limiting::Limiting;
use crate::reactor::Shared;
use crate::sender::{Census, Ledger, Sender};
use crate::{Config, bpf};

pub struct Host {
    netlink: Netlink,
    interface: String,
    limiting: Limiting,
    /// Settings whose reactions are not in force yet.
    pending: Option<AgentSettings>,
    sender: Sender,
    /// Those whose routes have not all been put back yet.
    ledgers: Vec<Ledger>,
}

/// How one pass over the host went.
#[derive(Default)]
pub struct Health {
    /// Why the settings, or a part of them, are not in force.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    pub census: Census,
}

impl Host {
    pub fn open(config: &Config) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let interface = netlink.link(&config.interface)?;
        bpf::remove_abandoned_senders();
        let ledgers = Ledger::all(&config.state, &interface.name);
        Ok(Self {
            limiting: Limiting::new(&interface, config.pacer, config.max_limiters)?,
            pending: None,
            sender: Sender::new(config.cgroup.clone())?,
            // A state folder that cannot be used must not stop the agent.
            ledgers: ledgers.inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default(),
            netlink,
            interface: interface.name,
        })
    }

    pub fn core(&self) -> Shared {
        self.limiting.core.clone()
    }

    /// The kernel's name of the algorithm that new connections into the fabric get.
    pub fn algorithm(&self) -> Option<&str> {
        self.sender.algorithm()
    }

    /// The next [`Self::reconcile`] puts these in force.
    pub fn configure(&mut self, settings: &AgentSettings) {
        self.sender.configure(settings);
        self.pending = Some(settings.clone());
    }

    /// Applies the settings, and mends whatever has changed under the agent. The limiters and the
    /// sender each work whether or not the other does.
    pub fn reconcile(&mut self) -> Health {
        let mut health = Health::default();
        // An interface whose driver is loaded again comes back with another index.
        let interface = self.netlink.link(&self.interface);
        let (interface, links) = match (interface, self.netlink.links()) {
            (Ok(interface), Ok(links)) => (interface, links),
            (Err(error), _) | (_, Err(error)) => {
                return Health { errors: vec![error.to_string()], ..health };
            }
        };
        self.ledgers.retain_mut(|ledger| {
            let restored = ledger.restore(&mut self.netlink, &interface);
            restored.inspect_err(|error| health.warnings.push(describe(error))).is_err()
        });
        let limiting = match self.pending.as_ref().map(Reactions::new).transpose() {
            Ok(Some(reactions)) => self.limiting.set(reactions, &interface, &links),
            // Reactions that are refused leave the earlier ones in force.
            other => other.and(self.limiting.check(&interface, &links)),
        };
        match limiting {
            Ok(()) => self.pending = None,
            Err(error) => health.errors.push(describe(&error) + " (the limiters are not in force)"),
        }
        match self.sender.reconcile(&interface, links) {
            Ok(census) => health.census = census,
            Err(error) => health.errors.push(describe(&error)),
        }
        health.warnings.append(&mut health.census.warnings);
        health
    }
}
