//! All that the agent changes on the host: the limiters and the TCP sender.

use std::path::PathBuf;

use anyhow::Result;
use quench_api::v1::{self, AgentSettings};
use quench_linux::{Link, Netlink};

use crate::limiting::Limiting;
use crate::reactions::Reactions;
use crate::reactor::Shared;
use crate::sender::{Census, Sender};
use crate::{Config, state};

pub struct Host {
    netlink: Netlink,
    interface: Link,
    /// The file of what the routes had.
    ledger: PathBuf,
    limiting: Limiting,
    sender: Sender,
    wanted_sender: Option<v1::Sender>,
}

impl Host {
    pub fn open(config: &Config) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let interface = netlink.link(&config.interface)?;
        let ledger = state::path(&config.state, &config.name, &config.interface, state::LEDGER);
        Ok(Self {
            limiting: Limiting::new(&interface, config.pacer, config.max_limiters)?,
            sender: Sender::new(interface.clone(), &ledger)?,
            wanted_sender: None,
            netlink,
            interface,
            ledger,
        })
    }

    pub fn core(&self) -> Shared {
        self.limiting.core.clone()
    }

    /// Applies `pending`, and mends whatever has changed under the agent.
    pub fn look_over(&mut self, pending: Option<&AgentSettings>) -> Result<Census> {
        let interface = self.netlink.link(&self.interface.name)?;
        // An interface whose driver is loaded again comes back with another index.
        if interface.index != self.interface.index {
            self.sender = Sender::new(interface.clone(), &self.ledger)?;
        }
        self.interface = interface;
        if let Some(settings) = pending {
            self.wanted_sender.clone_from(&settings.sender);
        }
        let limiting = match pending.map(Reactions::new).transpose() {
            Ok(Some(reactions)) => self.limiting.set(reactions, &self.interface),
            // Reactions that are refused leave the earlier ones in force.
            other => other.and(self.limiting.check(&self.interface)),
        };
        // Neither waits for the other to work.
        self.sender.set(self.wanted_sender.as_ref()).and(limiting)?;
        self.sender.census()
    }
}
