//! The veth pair on which rate-limited packets are queued. `bpf/datapath.bpf.c` shows their path.
//!
//! Using a veth lets the interface keep its own qdisc, and traffic without a limiter never passes
//! through the pacing qdisc.

use anyhow::{Context, Result, ensure};
use quench_limiter::limiters::Slot;
use quench_linux::qdisc::{Handle, Qdisc};
use quench_linux::{Link, LinkKind, Namespace, Netlink, VethEnd};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Packets, Rate, Time};
use serde::{Deserialize, Serialize};

pub const QDISC: Handle = Handle { major: 1, minor: 0 };
/// The data path limits each queue in bytes, so the qdisc's own limit is set too high to matter.
const QDISC_LIMIT: Packets = Packets(1 << 20);
/// The limit of each HTB class's FIFO. The kernel allows no more.
const CLASS_LIMIT: Packets = Packets(0x7fff);
/// A timer that fires up to this late costs no throughput.
const BURST: Time = Time::from_micros(250);
const MAX_MTU: Bytes = Bytes(65_535);

/// The qdisc that paces limited packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pacer {
    /// `fq`, which releases each packet at the departure time that the data path gives it.
    Fq,
    /// HTB, with a class for each limiter.
    Htb,
}

/// The veth pair of one interface. Dropping it deletes the pair.
pub struct PacingVeth {
    netlink: Netlink,
    /// The end that segments GSO packets.
    pub splitter: Link,
    /// The end that has the pacing qdisc.
    pub pacer: Link,
    pub kind: Pacer,
    /// The rate of each slot's class. A class is kept for the slot's next limiter.
    rates: Vec<Rate>,
}

fn names(interface: &Link) -> [String; 2] {
    ['s', 'p'].map(|end| format!("quench{}{end}", interface.index))
}

/// If `link` is an end of an agent's veth pair, returns the index of the interface that it serves.
pub fn owner_index(link: &Link) -> Option<u32> {
    let index = link.name.strip_prefix("quench")?.strip_suffix(['s', 'p'])?;
    index.parse().ok().filter(|_| link.kind == LinkKind::Virtual)
}

impl PacingVeth {
    /// Removes the pair that a killed agent left for `interface`.
    pub fn remove_stale(interface: &Link, netlink: &mut Netlink) -> Result<()> {
        let stale = netlink.link(&names(interface)[0]).ok();
        Ok(stale.map_or(Ok(()), |splitter| netlink.delete_link(&splitter))?)
    }

    /// Creates the pair. Without a `requested_pacer`, it uses `fq` if the kernel has it, and
    /// otherwise HTB.
    pub fn new(interface: &Link, requested_pacer: Option<Pacer>) -> Result<Self> {
        let (mut netlink, namespace) = (Netlink::open()?, &Namespace::current()?);
        let [splitter, pacer] = names(interface);
        let end = |name| VethEnd { name, namespace, mac: None };
        netlink.add_veth(&end(&splitter), &end(&pacer), MAX_MTU)?;
        let (splitter, pacer) = (netlink.link(&splitter)?, netlink.link(&pacer)?);
        let mut veth = Self { netlink, splitter, pacer, kind: Pacer::Htb, rates: Vec::new() };

        let Self { netlink, splitter, pacer, kind, .. } = &mut veth;
        netlink.make_internal(splitter, CLASS_LIMIT)?;
        netlink.make_internal(pacer, CLASS_LIMIT)?;
        netlink.set_gso_segments(splitter, 1)?;
        let mut add = |qdisc| netlink.set_qdisc(pacer, Handle::ROOT, QDISC, qdisc);
        match (requested_pacer != Some(Pacer::Htb)).then(|| add(Qdisc::Fq { limit: QDISC_LIMIT })) {
            Some(Ok(())) => *kind = Pacer::Fq,
            Some(Err(error)) if requested_pacer.is_some() => {
                return Err(error)
                    .context("the kernel has no fq (`modprobe sch_fq`, or leave out --pacer)");
            }
            _ => add(Qdisc::Htb { default_class: 0 })
                .context("the kernel has no HTB (`modprobe sch_htb`)")?,
        }
        netlink.set_up(splitter)?;
        netlink.set_up(pacer)?;
        // An HTB class's burst and quantum must be sized for the interface's frames, not the
        // veth's.
        pacer.mtu = interface.mtu;
        Ok(veth)
    }

    /// Sets the rate of a slot's HTB class. With `fq` it does nothing, as the data path does the
    /// pacing.
    pub fn set_rate(&mut self, slot: Slot, rate: Rate) -> Result<()> {
        let index = usize::from(slot);
        if self.kind == Pacer::Htb && self.rates.get(index) != Some(&rate) {
            let burst = frame_size(self.pacer.mtu) + rate.bytes_in(BURST);
            self.netlink.set_htb_class(
                &self.pacer,
                Handle { minor: slot, ..QDISC },
                rate,
                burst,
            )?;
            self.rates.resize(self.rates.len().max(index + 1), Rate(0));
            self.rates[index] = rate;
        }
        Ok(())
    }

    /// Returns the queued bytes. It fails if an end is down, or if the pair or its qdisc has been
    /// removed.
    pub fn backlog(&mut self) -> Result<Bytes> {
        for end in [&self.splitter, &self.pacer] {
            ensure!(self.netlink.link(&end.name)?.up, "{} is down", end.name);
        }
        Ok(self.netlink.qdisc(&self.pacer, QDISC)?.backlog)
    }
}

impl Drop for PacingVeth {
    fn drop(&mut self) {
        // This fails if another program has already deleted the pair.
        let _ = self.netlink.delete_link(&self.splitter);
    }
}
