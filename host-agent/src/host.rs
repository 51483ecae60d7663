//! All that the agent changes on the host: the limiters and the TCP sender.

use std::net::SocketAddr;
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
    senders: Senders,
    limiting: Limiting,
    sender: Sender,
    wanted_sender: Option<v1::Sender>,
}

/// What it takes to make the sender of an interface.
struct Senders {
    controllers: Vec<SocketAddr>,
    ledger: PathBuf,
}

impl Senders {
    fn open(&self, interface: &Link) -> Result<Sender> {
        let mut sender = Sender::new(interface.clone(), self.controllers.clone())?;
        sender.remember_in(&self.ledger).map(|()| sender)
    }
}

impl Host {
    pub fn open(config: &Config) -> Result<Self> {
        let mut netlink = Netlink::open()?;
        let interface = netlink.link(&config.interface)?;
        let addresses = config.controllers.addresses.iter();
        let senders = Senders {
            controllers: addresses.filter_map(|one| one.to_string().parse().ok()).collect(),
            ledger: state::path(&config.state, &config.name, &config.interface, "routes"),
        };
        Ok(Self {
            limiting: Limiting::new(&interface, config.pacer, config.max_limiters)?,
            sender: senders.open(&interface)?,
            wanted_sender: None,
            netlink,
            interface,
            senders,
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
            self.sender = self.senders.open(&interface)?;
        }
        self.interface = interface;
        let limiting = match pending {
            Some(settings) => {
                self.wanted_sender.clone_from(&settings.sender);
                Reactions::new(settings).and_then(|new| self.limiting.set(new, &self.interface))
            }
            None => self.limiting.check(&self.interface),
        };
        // Neither waits for the other to work.
        self.sender.set(self.wanted_sender.as_ref()).and(limiting)?;
        self.sender.census()
    }
}
