//! The eBPF data path of `bpf/datapath.bpf.c`, from its loading to its removal.

mod detour;
mod hooks;
mod maps;

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::{Array, HashMap, MapData, RingBuf};
use detour::Detour;
pub use detour::Pacer;
use hooks::Hooks;
pub use maps::{Report, Tally};
use quench_congestion::flow::Flow;
use quench_limiter::limiters::{Limit, Load, RateEnforcer, Slot};
use quench_limiter::reactions::Reactions;
use quench_limiter::traffic::Traffic;
use quench_linux::{Link, Netlink};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Time};

use crate::bpf::take_map;

const OBJECT: &[u8] = aya::include_bytes_aligned!("../bpf/compiled/datapath.bpf.o");
/// A packet carries its slot in 15 bits.
pub const MOST_LIMITERS: Slot = 0x7fff;

/// Dropping it undoes all that it did to the host.
pub struct Datapath {
    // The programs go before the detour, so that none sends a packet into nothing.
    hooks: Hooks,
    detour: Detour,
    given: maps::Settings,
    /// The keys of each kind that `slots` has.
    by_kind: [usize; 4],
    settings: Array<MapData, maps::Settings>,
    tally: Array<MapData, Tally>,
    slots: HashMap<MapData, maps::Key, u32>,
    allowances: HashMap<MapData, maps::Key, [u64; 2]>,
    limits: Array<MapData, maps::Limit>,
    queues: Array<MapData, maps::Queue>,
}

/// What the data path has to tell.
pub struct Reports(RingBuf<MapData>);

impl Datapath {
    /// Removes what a killed agent left.
    pub fn remove_leftovers(interface: &Link) -> Result<()> {
        let netlink = &mut Netlink::open()?;
        Hooks::remove_leftovers(interface, netlink)?;
        Detour::remove_leftover(interface, netlink)
    }

    /// Whether `link` is a part of some agent's data path.
    pub fn owns(link: &Link) -> bool {
        detour::served_by(link).is_some()
    }

    /// Removes what a killed agent left for an interface that has gone since.
    pub fn remove_orphans() -> Result<()> {
        let netlink = &mut Netlink::open()?;
        let links = netlink.links()?;
        let served = links.iter().filter_map(detour::served_by);
        for index in served.filter(|index| links.iter().all(|link| link.index != *index)) {
            Detour::remove_leftover(&Link { index, ..Link::default() }, netlink)?;
        }
        Ok(())
    }

    /// It does nothing until it has a lease.
    pub fn load(interface: &Link, wish: Option<Pacer>, capacity: Slot) -> Result<(Self, Reports)> {
        Self::remove_leftovers(interface)?;
        let mut loader = EbpfLoader::new();
        for name in ["limits", "queues"] {
            loader.map_max_entries(name, u32::from(capacity) + 1);
        }
        // The limiters for new flows may have as many destinations as the table has limiters.
        loader.map_max_entries("slots", 2 * u32::from(capacity) + 1);
        let loaded = loader.btf(None).load(OBJECT);
        let mut programs = loaded.context(
            "the limiters do not load (they need CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, and Linux 6.1)",
        )?;
        Hooks::verify(&mut programs)?;
        let (detour, maps) = (Detour::new(interface, wish)?, &mut programs);
        let reports = Reports(take_map(maps, "reports")?);
        let datapath = Self {
            given: maps::Settings {
                lease: 0,
                dcqcn: 0,
                interval: [0; 64],
                classes: [0; 64],
                kinds: 0,
                interface: interface.index,
                splitter: detour.splitter.index,
                pacer: detour.pacer.index,
                htb: if detour.kind == Pacer::Htb { detour::QDISC.into() } else { 0 },
                mac: interface.mac.0,
                padding: [0; 6],
            },
            by_kind: [0; 4],
            settings: take_map(maps, "settings")?,
            tally: take_map(maps, "tally")?,
            slots: take_map(maps, "slots")?,
            allowances: take_map(maps, "allowances")?,
            limits: take_map(maps, "limits")?,
            queues: take_map(maps, "queues")?,
            hooks: Hooks::attach(programs, interface, &detour)?,
            detour,
        };
        Ok((datapath, reports))
    }

    pub fn pacer(&self) -> Pacer {
        self.detour.kind
    }

    pub fn tally(&self) -> Tally {
        self.tally.get(&0, 0).unwrap_or_default()
    }

    pub fn configure(&mut self, reactions: &Reactions) -> Result<()> {
        let intervals: [_; 64] = std::array::from_fn(|dscp| reactions.interval(dscp as u8));
        self.given.dcqcn =
            intervals.iter().rfold(0, |bits, one| bits << 1 | u64::from(one.is_some()));
        self.given.interval =
            intervals.map(|one| one.unwrap_or_default().0.try_into().unwrap_or(u32::MAX));
        self.given.classes =
            std::array::from_fn(|dscp| maps::class_number(reactions.class(dscp as u8)));
        self.publish()
    }

    /// The address that the host sends from. Notifications for it go no further than the agent.
    pub fn set_mac(&mut self, mac: Mac) -> Result<()> {
        self.given.mac = mac.0;
        self.publish()
    }

    /// Past this time the data path lets everything through.
    pub fn lease_until(&mut self, end: Time) -> Result<()> {
        self.given.lease = end.0;
        self.publish()
    }

    /// Fails if someone has taken it apart.
    pub fn check(&mut self) -> Result<()> {
        self.hooks.check()?;
        self.detour.backlog().map(drop)
    }

    fn publish(&mut self) -> Result<()> {
        Ok(self.settings.set(0, self.given, 0)?)
    }

    fn count(&mut self, traffic: &Traffic, change: isize) -> Result<()> {
        let live = &mut self.by_kind[maps::kind(traffic)];
        *live = live.saturating_add_signed(change);
        let kinds = self.by_kind.iter().rfold(0, |bits, live| bits << 1 | u32::from(*live != 0));
        if std::mem::replace(&mut self.given.kinds, kinds) == kinds {
            Ok(())
        } else {
            self.publish()
        }
    }
}

impl RateEnforcer for Datapath {
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.queues.set(slot.into(), maps::Queue::default(), 0)?;
        self.set(slot, limit)
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.detour.set_rate(slot, limit.rate)?;
        Ok(self.limits.set(slot.into(), maps::Limit::from(limit), 0)?)
    }

    fn bind(&mut self, traffic: &Traffic, slot: Slot) -> Result<()> {
        self.slots.insert(maps::Key::from(traffic), u32::from(slot), 0)?;
        self.count(traffic, 1)
    }

    fn unbind(&mut self, traffic: &Traffic) -> Result<()> {
        self.slots.remove(&traffic.into())?;
        self.count(traffic, -1)
    }

    fn renew_allowance(&mut self, flow: Flow) {
        // It fails if the flow has used none.
        let _ = self.allowances.remove(&(&Traffic::Flow(flow)).into());
    }

    fn load(&mut self, slot: Slot) -> Result<Load> {
        let queue = self.queues.get(&slot.into(), 0)?;
        let (sent, new_flows) = (Bytes(queue.left), queue.new_flows.max(queue.joined));
        Ok(Load { sent, backlog: Bytes(queue.entered) - sent, new_flows })
    }

    /// The queue stays for the slot's next limiter.
    fn close(&mut self, _: Slot) {}
}

/// Gives what still waits a moment to leave.
impl Drop for Datapath {
    fn drop(&mut self) {
        let patience = Instant::now() + Duration::from_millis(500);
        let _ = self.lease_until(Time(0));
        while self.detour.backlog().is_ok_and(|bytes| bytes.0 != 0) && Instant::now() < patience {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Iterator for Reports {
    type Item = Report;

    /// The next that is there already.
    fn next(&mut self) -> Option<Report> {
        loop {
            if let Some(report) = Report::parse(&self.0.next()?) {
                return Some(report);
            }
        }
    }
}

impl AsFd for Reports {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
