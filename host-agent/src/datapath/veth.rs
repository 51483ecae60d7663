//! The veth pair on which limited packets wait. `bpf/datapath.bpf.c` shows their way.
//!
//! The interface keeps its own qdisc, and traffic that has no limiter never meets this one.

use anyhow::{Context, Result, ensure};
use quench_limiter::limiters::Slot;
use quench_linux::qdisc::{Handle, Qdisc};
use quench_linux::{Kind, Link, Namespace, Netlink, VethEnd};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Packets, Rate, Time};
use serde::{Deserialize, Serialize};

pub const QDISC: Handle = Handle { major: 1, minor: 0 };
/// The data path limits each queue by its bytes, so the qdisc's own limits are out of the way.
const ROOM: Packets = Packets(1 << 20);
/// For the FIFO of each HTB class. The kernel allows no more.
const CLASS_ROOM: Packets = Packets(0x7fff);
/// A timer that fires up to this late costs no throughput.
const BURST: Time = Time::from_micros(250);
const LARGEST_MTU: Bytes = Bytes(65_535);

/// What holds packets back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pacer {
    /// Departure times.
    Fq,
    /// A class for each limiter.
    Htb,
}

pub struct Detour {
    netlink: Netlink,
    pub splitter: Link,
    pub pacer: Link,
    pub kind: Pacer,
    /// The rate of each slot's class. A class is kept for the slot's next limiter.
    rates: Vec<Rate>,
}

fn names(interface: &Link) -> [String; 2] {
    ['s', 'p'].map(|end| format!("quench{}{end}", interface.index))
}

/// The index of the interface whose detour `link` is an end of.
pub fn served_by(link: &Link) -> Option<u32> {
    let index = link.name.strip_prefix("quench")?.strip_suffix(['s', 'p'])?;
    index.parse().ok().filter(|_| link.kind == Kind::Virtual)
}

impl Detour {
    /// Removes the one that a killed agent left.
    pub fn remove_leftover(interface: &Link, netlink: &mut Netlink) -> Result<()> {
        let left = netlink.link(&names(interface)[0]).ok();
        Ok(left.map_or(Ok(()), |splitter| netlink.delete_link(&splitter))?)
    }

    /// With no `wish`, it has `fq` if the kernel does.
    pub fn new(interface: &Link, wish: Option<Pacer>) -> Result<Self> {
        let (mut netlink, namespace) = (Netlink::open()?, &Namespace::current()?);
        let [splitter, pacer] = names(interface);
        let end = |name| VethEnd { name, namespace, mac: None };
        netlink.add_veth(&end(&splitter), &end(&pacer), LARGEST_MTU)?;
        let (splitter, pacer) = (netlink.link(&splitter)?, netlink.link(&pacer)?);
        let mut detour = Self { netlink, splitter, pacer, kind: Pacer::Htb, rates: Vec::new() };

        let Self { netlink, splitter, pacer, kind, .. } = &mut detour;
        netlink.make_internal(splitter, CLASS_ROOM)?;
        netlink.make_internal(pacer, CLASS_ROOM)?;
        netlink.set_gso_segments(splitter, 1)?;
        let mut add = |qdisc| netlink.set_qdisc(pacer, Handle::ROOT, QDISC, qdisc);
        match (wish != Some(Pacer::Htb)).then(|| add(Qdisc::Timed { limit: ROOM })) {
            Some(Ok(())) => *kind = Pacer::Fq,
            Some(Err(error)) if wish.is_some() => {
                return Err(error)
                    .context("the kernel has no fq (`modprobe sch_fq`, or leave out --pacer)");
            }
            _ => add(Qdisc::Htb { default_class: 0 })
                .context("the kernel has no HTB (`modprobe sch_htb`)")?,
        }
        netlink.set_up(splitter)?;
        netlink.set_up(pacer)?;
        // A class's burst and quantum are of the interface's frames.
        pacer.mtu = interface.mtu;
        Ok(detour)
    }

    /// Under `fq` the data path does it all.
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

    /// The bytes that wait. It fails if someone has taken the detour apart.
    pub fn backlog(&mut self) -> Result<Bytes> {
        for end in [&self.splitter, &self.pacer] {
            ensure!(self.netlink.link(&end.name)?.up, "{} is down", end.name);
        }
        Ok(self.netlink.qdisc(&self.pacer, QDISC)?.backlog)
    }
}

impl Drop for Detour {
    fn drop(&mut self) {
        // It fails if someone else has removed it.
        let _ = self.netlink.delete_link(&self.splitter);
    }
}
