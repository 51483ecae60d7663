//! Keeps the data path and its event loop running for as long as the policy has a reaction.

mod bypass;
mod event_loop;
mod state;
mod uplink;

use std::os::unix::net::UnixListener;

use anyhow::{Context, Result, anyhow, ensure};
use quench_limiter::limiters::Slot;
use quench_limiter::reactions::Reactions;
use quench_linux::{Link, Netlink, clock, stacked_on};

use self::bypass::BypassDetector;
use self::event_loop::EventLoop;
pub use self::state::{LimiterState, SharedState};
use self::uplink::Uplink;
use crate::datapath::{Datapath, Pacer};
use crate::interface_lock;

/// The host's rate limiters. Call [`Limiting::set`] with new reactions, and [`Limiting::check`]
/// periodically. Dropping it lifts every limit, and removes the data path.
pub struct Limiting {
    pub state: SharedState,
    netlink: Netlink,
    requested_pacer: Option<Pacer>,
    capacity: Slot,
    is_enabled: bool,
    running: Option<Running>,
}

struct Running {
    event_loop: EventLoop,
    /// The index of the interface that has the data path.
    port: u32,
    egress: BypassDetector,
    ingress: BypassDetector,
    port_lock: Option<UnixListener>,
}

/// Keeps other agents off a port of the bridge that this one was given.
fn lock_port(interface: &Link, port: &Link) -> Result<Option<UnixListener>> {
    if port.index == interface.index { Ok(None) } else { interface_lock::lock_port(&port.name) }
}

impl Limiting {
    pub fn new(interface: &Link, requested_pacer: Option<Pacer>, capacity: Slot) -> Result<Self> {
        let (state, mut netlink) = (SharedState::new(capacity), Netlink::open()?);
        Datapath::remove_stale(interface, &mut netlink)?;
        // Failures to find or lock the port are ignored here. They matter only once a policy has a
        // reaction.
        if let Ok(Uplink { port, .. }) = Uplink::find(interface, &netlink.links()?)
            && let Ok(Some(_port_lock)) = lock_port(interface, port)
        {
            Datapath::remove_stale(port, &mut netlink)?;
        }
        Ok(Self { state, netlink, requested_pacer, capacity, is_enabled: false, running: None })
    }

    /// Whether the policy in force has a reaction.
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Puts `reactions` in force. If the limiters cannot work, the error gives the cause and the
    /// fix.
    pub fn set(&mut self, reactions: Reactions, interface: &Link, links: &[Link]) -> Result<()> {
        if reactions.is_empty() {
            self.stop();
        } else {
            self.ensure_running(interface, links)?;
            self.is_enabled = true;
        }
        let state = &mut *self.state.lock();
        state.identity.subnets.clone_from(&reactions.subnets);
        if let Some(datapath) = &mut state.datapath {
            let set = state.limiters.set_reactions(reactions, datapath);
            let configured = set.and_then(|()| datapath.configure(state.limiters.reactions()));
            state.publish_trace();
            // Recording the failure makes the next check rebuild the data path.
            configured.inspect_err(|error| state.failure = Some(anyhow!("{error:#}")))?;
        }
        Ok(())
    }

    /// Updates the host's addresses, and rebuilds the data path if it is broken. It fails as
    /// [`Self::set`] does.
    pub fn check(&mut self, interface: &Link, links: &[Link]) -> Result<()> {
        if self.is_enabled { self.ensure_running(interface, links) } else { Ok(()) }
    }

    fn ensure_running(&mut self, interface: &Link, links: &[Link]) -> Result<()> {
        let Uplink { port, mac } = Uplink::find(interface, links)?;
        let addresses = self.netlink.addresses()?.into_iter();
        let addresses = addresses.filter(|address| !address.is_loopback()).collect();
        // A bridge on a VLAN, or a macvlan, sends from an address of its own.
        let above = stacked_on(links, port.index);
        let macs = links.iter().filter(|link| above.contains(&link.index)).map(|link| link.mac);
        {
            let identity = &mut self.state.lock().identity;
            (identity.macs, identity.addresses) = (macs.collect(), addresses);
        }
        match self.fault(port) {
            Some(fault) => {
                tracing::warn!("{fault:#}; the limiters start anew");
                self.start(interface, port)
                    .with_context(|| format!("{fault:#}, and the limiters cannot start anew"))?;
            }
            None if self.running.is_none() => self.start(interface, port)?,
            None => {}
        }
        self.state.lock().datapath.as_mut().map_or(Ok(()), |datapath| datapath.set_mac(mac))?;
        self.check_bypass(port)
    }

    fn start(&mut self, interface: &Link, port: &Link) -> Result<()> {
        self.tear_down();
        let port_lock = lock_port(interface, port)?;
        let (mut datapath, reports) = Datapath::load(port, self.requested_pacer, self.capacity)?;
        if port.index != interface.index {
            tracing::info!("the limiters are on {}, a port of {}", port.name, interface.name);
        }
        let event_loop = EventLoop::start(self.state.clone(), port, reports)?;
        let (egress, ingress) = Default::default();
        self.running = Some(Running { event_loop, port: port.index, egress, ingress, port_lock });
        let mut state = self.state.lock();
        let configured = datapath.configure(state.limiters.reactions());
        state.datapath = Some(datapath);
        let started = configured.and_then(|()| state.renew_lease(clock::now()));
        // Recording the failure makes the next check rebuild the data path.
        started.inspect_err(|error| state.failure = Some(anyhow!("{error:#}")))
    }

    /// Returns the reason why the running data path must be rebuilt, if there is one.
    fn fault(&self, port: &Link) -> Option<anyhow::Error> {
        let running = self.running.as_ref()?;
        let mut state = self.state.lock();
        (state.failure.take())
            .or_else(|| (running.port != port.index).then(|| anyhow!("{} is new", port.name)))
            .or_else(|| {
                running.event_loop.has_ended().then(|| anyhow!("the limiters' thread has ended"))
            })
            .or_else(|| state.datapath.as_mut()?.check().err())
    }

    fn check_bypass(&mut self, port: &Link) -> Result<()> {
        let state = self.state.lock();
        let (Some(running), Some(datapath)) = (&mut self.running, &state.datapath) else {
            return Ok(());
        };
        let (counters, name) = (datapath.counters(), &port.name);
        // The agent's own notifications bypass tc, so they must not count as missed packets.
        let sent = port.sent_packets.saturating_sub(state.notifications_sent);
        let misses_egress = running.egress.check(sent, counters.egress_heartbeat);
        let misses_ingress =
            running.ingress.check(port.received_packets, counters.ingress_heartbeat);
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
        self.is_enabled = false;
        {
            let state = &mut *self.state.lock();
            if let Some(datapath) = &mut state.datapath {
                let _ = state.limiters.set_reactions(Reactions::default(), datapath);
                state.publish_trace();
            }
        }
        self.tear_down();
    }

    fn tear_down(&mut self) {
        // Stop the event loop first, and hold the port's lock until the data path is gone.
        let _port_lock = self.running.take().map(|running| running.port_lock);
        let datapath = {
            let mut state = self.state.lock();
            state.limiters.forget();
            state.failure = None;
            state.datapath.take()
        };
        drop(datapath);
    }
}

impl Drop for Limiting {
    fn drop(&mut self) {
        self.stop();
    }
}
