//! Keeps the data path and its thread in place for as long as the policy has a reaction.

mod bypass;
mod uplink;

use std::os::unix::net::UnixListener;

use anyhow::{Context, Result, anyhow, ensure};
use bypass::Bypass;
use quench_limiter::limiters::Slot;
use quench_limiter::reactions::Reactions;
use quench_linux::{Link, Netlink, clock, stacked_on};
use uplink::Uplink;

use crate::datapath::{Datapath, Pacer};
use crate::inspect;
use crate::reactor::{Reactor, Shared};

/// Dropping it ends every limit, and removes the data path.
pub struct Limiting {
    pub core: Shared,
    netlink: Netlink,
    wish: Option<Pacer>,
    capacity: Slot,
    /// Whether the policy in force has a reaction.
    is_wanted: bool,
    running: Option<Running>,
}

struct Running {
    reactor: Reactor,
    /// The index of the interface that has the data path.
    port: u32,
    egress: Bypass,
    ingress: Bypass,
    claim: Option<UnixListener>,
}

/// Keeps other agents off a port of the bridge that this one was given.
fn claim_port(interface: &Link, port: &Link) -> Result<Option<UnixListener>> {
    if port.index == interface.index { Ok(None) } else { inspect::claim_port(&port.name) }
}

impl Limiting {
    pub fn new(interface: &Link, wish: Option<Pacer>, capacity: Slot) -> Result<Self> {
        Datapath::remove_leftovers(interface)?;
        let (core, mut netlink) = (Shared::new(capacity), Netlink::open()?);
        // Whatever fails here is an error only under a policy that needs the limiters.
        if let Ok(Uplink { port, .. }) = Uplink::find(interface, &netlink.links()?)
            && let Ok(Some(_claim)) = claim_port(interface, port)
        {
            Datapath::remove_leftovers(port)?;
        }
        Ok(Self { core, netlink, wish, capacity, is_wanted: false, running: None })
    }

    /// Fails, with the cause and the fix, if the limiters cannot act.
    pub fn set(&mut self, reactions: Reactions, interface: &Link, links: &[Link]) -> Result<()> {
        if reactions.is_empty() {
            self.stop();
        } else {
            self.ensure_running(interface, links)?;
            self.is_wanted = true;
        }
        let core = &mut *self.core.lock();
        core.identity.subnets.clone_from(&reactions.subnets);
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
    /// Fails as [`set`](Self::set) does.
    pub fn check(&mut self, interface: &Link, links: &[Link]) -> Result<()> {
        if self.is_wanted { self.ensure_running(interface, links) } else { Ok(()) }
    }

    fn ensure_running(&mut self, interface: &Link, links: &[Link]) -> Result<()> {
        let Uplink { port, mac } = Uplink::find(interface, links)?;
        let addresses = self.netlink.all_addresses()?.into_iter().map(|(_, address)| address);
        let addresses = addresses.filter(|address| !address.is_loopback()).collect();
        // A bridge on a VLAN, or a macvlan, sends from an address of its own.
        let above = stacked_on(links, port.index);
        let macs = links.iter().filter(|link| above.contains(&link.index)).map(|link| link.mac);
        {
            let identity = &mut self.core.lock().identity;
            (identity.macs, identity.addresses) = (macs.collect(), addresses);
        }
        match self.damage(port) {
            Some(damage) => {
                tracing::warn!("{damage:#}; the limiters start anew");
                self.start(interface, port)
                    .with_context(|| format!("{damage:#}, and the limiters cannot start anew"))?;
            }
            None if self.running.is_none() => self.start(interface, port)?,
            None => {}
        }
        self.core.lock().datapath.as_mut().map_or(Ok(()), |datapath| datapath.set_mac(mac))?;
        self.check_bypass(port)
    }

    fn start(&mut self, interface: &Link, port: &Link) -> Result<()> {
        self.remove();
        let claim = claim_port(interface, port)?;
        let (mut datapath, reports) = Datapath::load(port, self.wish, self.capacity)?;
        if port.index != interface.index {
            tracing::info!("the limiters are on {}, a port of {}", port.name, interface.name);
        }
        let reactor = Reactor::start(self.core.clone(), port, reports)?;
        let (egress, ingress) = Default::default();
        self.running = Some(Running { reactor, port: port.index, egress, ingress, claim });
        let mut core = self.core.lock();
        let configured = datapath.configure(core.limiters.reactions());
        core.datapath = Some(datapath);
        let started = configured.and_then(|()| core.renew(clock::now()));
        // The next check builds it anew.
        started.inspect_err(|error| core.failure = Some(anyhow!("{error:#}")))
    }

    fn damage(&self, port: &Link) -> Option<anyhow::Error> {
        let running = self.running.as_ref()?;
        let mut core = self.core.lock();
        (core.failure.take())
            .or_else(|| (running.port != port.index).then(|| anyhow!("{} is new", port.name)))
            .or_else(|| {
                running.reactor.has_ended().then(|| anyhow!("the limiters' thread has ended"))
            })
            .or_else(|| core.datapath.as_mut()?.check().err())
    }

    fn check_bypass(&mut self, port: &Link) -> Result<()> {
        let core = self.core.lock();
        let (Some(running), Some(datapath)) = (&mut self.running, &core.datapath) else {
            return Ok(());
        };
        let (tally, name) = (datapath.tally(), &port.name);
        // The agent's own notifications go straight to the driver.
        let sent = port.sent_packets.saturating_sub(core.sent);
        let misses_egress = running.egress.check(sent, tally.egress_ran);
        let misses_ingress = running.ingress.check(port.received_packets, tally.ingress_ran);
        ensure!(
            !misses_egress,
            "the limiters see nothing that {name} sends, as it bypasses tc or an earlier tc program \
             takes it; send it through tc, or restart the agent so that its programs go first"
        );
        ensure!(
            !misses_ingress,
            "the limiters see no notification, as an XDP program or an earlier tc program takes all \
             that {name} receives; have that program pass packets on"
        );
        Ok(())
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
        // The thread ends first, and the claim lasts until the data path is gone.
        let _claim = self.running.take().map(|running| running.claim);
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
