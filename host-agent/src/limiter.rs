//! The rate limiter in the kernel: an HTB class over a token bucket that never holds anything back.
//!
//! HTB keeps its tokens when its rate changes, where TBF would grant a new burst each time. But HTB
//! sends a 64 KB GSO packet whole. The TBF is there because it splits what exceeds its burst.

use anyhow::{Result, bail};
use quench_congestion::units::{Bytes, Packets, Rate, Time};
use quench_linux::qdisc::{Attached, Handle, Qdisc};
use quench_linux::{Link, Netlink};

/// The numbers mark the qdiscs as Quench's, also to an agent that starts after a crash.
const HTB: Handle = Handle { major: 0x7163, minor: 0 };
const CLASS: Handle = Handle { minor: 1, ..HTB };
const SPLITTER: Handle = Handle { major: 0x7164, minor: 0 };
const PLACEHOLDER: Handle = Handle { major: 0x7165, minor: 0 };

const UNLIMITED: Rate = Rate::from_mbps(4_000_000);
/// More than a socket queues by default, so that senders are held back and lose nothing.
const BACKLOG: Bytes = Bytes(4 << 20);
/// A timer that fires up to this late costs no throughput.
const SLACK: Time = Time::from_micros(250);
/// The Ethernet header and two tags.
const FRAME_OVERHEAD: Bytes = Bytes(22);

pub struct Limiter {
    netlink: Netlink,
    link: Link,
    parent: Handle,
    /// The rate in force, once the qdiscs are there.
    rate: Option<Rate>,
}

impl Limiter {
    /// Touches nothing yet, but for removing a limiter that a killed agent left.
    pub fn new(link: Link, parent: Handle) -> Result<Self> {
        let mut limiter = Self { netlink: Netlink::open()?, link, parent, rate: None };
        if limiter.occupant()?.is_some_and(|qdisc| qdisc.handle == HTB) {
            limiter.remove()?;
        }
        Ok(limiter)
    }

    fn occupant(&mut self) -> Result<Option<Attached>> {
        Ok(self.netlink.qdiscs(&self.link)?.into_iter().find(|qdisc| qdisc.parent == self.parent))
    }

    /// Adds the qdiscs, with no limit, unless they are there.
    pub fn install(&mut self) -> Result<()> {
        // The splitter drops a frame that exceeds its burst, so it must follow the MTU.
        let mtu = self.netlink.link(&self.link.name)?.mtu;
        let fits = std::mem::replace(&mut self.link.mtu, mtu) == mtu;
        match self.occupant()? {
            Some(own) if own.handle == HTB && self.rate.is_some() && fits => return Ok(()),
            Some(other) if ![0, HTB.major, PLACEHOLDER.major].contains(&other.handle.major) => {
                bail!(
                    "{} has a {} qdisc where the limiter would go; remove it, or name a class \
                     under it with --parent",
                    self.link.name,
                    other.kind
                )
            }
            Some(own) if own.handle == HTB => self.remove()?,
            _ => {}
        }
        let htb = Qdisc::Htb { default_class: CLASS.minor };
        self.netlink.set_qdisc(&self.link, self.parent, HTB, htb)?;
        self.rate = Some(Rate(0));
        let burst = self.link.mtu + FRAME_OVERHEAD;
        let splitter = Qdisc::TokenBucket { rate: UNLIMITED, burst, limit: BACKLOG };
        let completed = self
            .set_rate(None)
            .and_then(|()| Ok(self.netlink.set_qdisc(&self.link, CLASS, SPLITTER, splitter)?));
        completed.or_else(|error| self.remove().and(Err(error)))
    }

    pub fn is_installed(&self) -> bool {
        self.rate.is_some()
    }

    pub fn set_rate(&mut self, limit: Option<Rate>) -> Result<()> {
        let rate = limit.unwrap_or(UNLIMITED);
        if self.rate.is_some_and(|current| current != rate) {
            let burst = self.link.mtu + FRAME_OVERHEAD + rate.bytes_in(SLACK);
            self.netlink.set_htb_class(&self.link, CLASS, rate, burst)?;
            self.rate = Some(rate);
        }
        Ok(())
    }

    /// The bytes that have passed, and those that wait.
    pub fn counts(&mut self) -> Result<(Bytes, Bytes)> {
        let qdisc = self.netlink.qdisc(&self.link, HTB)?;
        Ok((qdisc.sent, qdisc.backlog))
    }

    fn remove(&mut self) -> Result<()> {
        self.rate = None;
        Ok(match self.parent {
            Handle::ROOT => self.netlink.delete_qdisc(&self.link, self.parent, HTB),
            // Some classes drop everything once their qdisc is deleted.
            parent => {
                let fifo = Qdisc::Fifo { limit: Packets(1000) };
                self.netlink.set_qdisc(&self.link, parent, PLACEHOLDER, fifo)
            }
        }?)
    }
}

impl Drop for Limiter {
    fn drop(&mut self) {
        let is_there = self.occupant().is_ok_and(|qdisc| qdisc.is_some_and(|q| q.handle == HTB));
        if is_there && let Err(error) = self.remove() {
            tracing::warn!("{error:#}");
        }
    }
}
