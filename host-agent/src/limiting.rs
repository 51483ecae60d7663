//! Keeps the data path and its thread in place for as long as the policy has a reaction.

use anyhow::{Result, anyhow, ensure};
use quench_congestion::ethernet::Mac;
use quench_linux::{Link, Netlink, clock};

use crate::datapath::{Datapath, Pacer};
use crate::hearing::Identity;
use crate::limiters::Slot;
use crate::reactions::Reactions;
use crate::reactor::{Reactor, Shared};

/// Dropping it ends every limit, and removes the data path.
pub struct Limiting {
    pub core: Shared,
    netlink: Netlink,
    wish: Option<Pacer>,
    capacity: Slot,
    /// Whether the policy in force has a reaction.
    is_wanted: bool,
    /// The thread, and the index of its interface.
    running: Option<(Reactor, u32)>,
}

impl Limiting {
    pub fn new(interface: &Link, wish: Option<Pacer>, capacity: Slot) -> Result<Self> {
        Datapath::remove_leftovers(interface)?;
        let (core, netlink) = (Shared::new(capacity), Netlink::open()?);
        Ok(Self { core, netlink, wish, capacity, is_wanted: false, running: None })
    }

    pub fn set(&mut self, reactions: Reactions, interface: &Link) -> Result<()> {
        if reactions.is_empty() {
            self.stop();
        } else {
            self.ensure_running(interface)?;
            self.is_wanted = true;
        }
        let core = &mut *self.core.lock();
        if let Some(datapath) = &mut core.datapath {
            let set = core.limiters.set_reactions(reactions, datapath);
            let configured = set.and_then(|()| datapath.configure(core.limiters.reactions()));
            core.tell();
            // The next check builds it anew.
            configured.inspect_err(|error| core.failure = Some(anyhow!("{error:#}")))?;
        }
        Ok(())
    }

    /// Follows the host's addresses, and builds the data path anew if it has been damaged.
    pub fn check(&mut self, interface: &Link) -> Result<()> {
        if self.is_wanted { self.ensure_running(interface) } else { Ok(()) }
    }

    fn ensure_running(&mut self, interface: &Link) -> Result<()> {
        let name = &interface.name;
        ensure!(interface.mac != Mac::default(), "{name} is not Ethernet; correct --interface");
        let addresses = self.netlink.all_addresses()?.into_iter().map(|(_, address)| address);
        let addresses = addresses.filter(|address| !address.is_loopback()).collect();
        self.core.lock().identity = Identity { mac: interface.mac, addresses };
        match self.damage(interface) {
            Some(damage) => tracing::warn!("{damage:#}; the limiters start anew"),
            None if self.running.is_some() => return Ok(()),
            None => {}
        }
        self.remove();
        let (mut datapath, reports) = Datapath::load(interface, self.wish, self.capacity)?;
        let reactor = Reactor::start(self.core.clone(), interface, reports)?;
        self.running = Some((reactor, interface.index));
        let mut core = self.core.lock();
        let configured = datapath.configure(core.limiters.reactions());
        core.datapath = Some(datapath);
        configured.and_then(|()| core.renew(clock::now()))
    }

    fn damage(&self, interface: &Link) -> Option<anyhow::Error> {
        let (reactor, index) = self.running.as_ref()?;
        let mut core = self.core.lock();
        (core.failure.take())
            .or_else(|| (*index != interface.index).then(|| anyhow!("{} is new", interface.name)))
            .or_else(|| reactor.has_ended().then(|| anyhow!("the limiters' thread has ended")))
            .or_else(|| core.datapath.as_mut()?.check().err())
    }

    /// Lets every queue drain at the link's rate, and then removes the data path.
    fn stop(&mut self) {
        self.is_wanted = false;
        {
            let core = &mut *self.core.lock();
            if let Some(datapath) = &mut core.datapath {
                let _ = core.limiters.set_reactions(Reactions::default(), datapath);
                core.tell();
            }
        }
        self.remove();
    }

    fn remove(&mut self) {
        self.running = None;
        let datapath = {
            let mut core = self.core.lock();
            core.limiters.forget();
            core.failure = None;
            core.datapath.take()
        };
        drop(datapath);
    }
}

impl Drop for Limiting {
    fn drop(&mut self) {
        self.stop();
    }
}
