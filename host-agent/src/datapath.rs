//! Loads, configures and removes the rate limiters' BPF data path, which is `bpf/datapath.bpf.c`.

mod maps;
mod programs;
mod reports;
mod veth;

use std::time::{Duration, Instant};
use std::{array, mem, thread};

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::{Array, HashMap, MapData};
use quench_congestion::flow::Flow;
use quench_limiter::limiters::{Limit, QueueState, RateEnforcer, Slot};
use quench_limiter::reactions::Reactions;
use quench_limiter::traffic::Traffic;
use quench_linux::{Link, Netlink};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Time};

pub use self::maps::Counters;
use self::programs::TcPrograms;
pub use self::reports::{Report, Reports};
pub use self::veth::Pacer;
use self::veth::PacingVeth;
use crate::bpf::take_map;

const OBJECT: &[u8] = aya::include_bytes_aligned!("../bpf/compiled/datapath.bpf.o");
/// The highest slot number, as a packet carries its limiter's slot in 15 bits.
pub const MAX_LIMITERS: Slot = 0x7fff;

/// The loaded data path of one interface. The limiters drive it through [`RateEnforcer`]. Dropping
/// it undoes all its changes to the host.
pub struct Datapath {
    // Fields are dropped in order. The programs must go first, or they would redirect packets to a
    // veth that has been deleted.
    programs: TcPrograms,
    veth: PacingVeth,
    /// The agent's copy of the one entry of `settings_map`.
    settings: maps::Settings,
    /// How many keys of each [`maps::kind`] are in `slots`.
    keys_by_kind: [usize; 4],
    settings_map: Array<MapData, maps::Settings>,
    counters: Array<MapData, Counters>,
    slots: HashMap<MapData, maps::Key, u32>,
    allowances: HashMap<MapData, maps::Key, [u64; 2]>,
    limits: Array<MapData, maps::Limit>,
    queues: Array<MapData, maps::Queue>,
}

impl Datapath {
    /// Removes the filters and the veth pair that a killed agent left for `interface`.
    pub fn remove_stale(interface: &Link, netlink: &mut Netlink) -> Result<()> {
        TcPrograms::remove_stale(interface, netlink)?;
        PacingVeth::remove_stale(interface, netlink)
    }

    /// Whether `link` is an end of any agent's veth pair.
    pub fn is_own_veth(link: &Link) -> bool {
        veth::owner_index(link).is_some()
    }

    /// Removes the veth pairs that killed agents left for interfaces that have since been deleted.
    pub fn remove_orphans(netlink: &mut Netlink) -> Result<()> {
        let links = netlink.links()?;
        let owners = links.iter().filter_map(veth::owner_index);
        for index in owners.filter(|index| links.iter().all(|link| link.index != *index)) {
            PacingVeth::remove_stale(&Link { index, ..Link::default() }, netlink)?;
        }
        Ok(())
    }

    /// Loads and attaches the data path. It passes all traffic until [`Self::set_lease_end`] is
    /// called.
    pub fn load(
        interface: &Link,
        requested_pacer: Option<Pacer>,
        capacity: Slot,
    ) -> Result<(Self, Reports)> {
        Self::remove_stale(interface, &mut Netlink::open()?)?;
        let mut loader = EbpfLoader::new();
        for name in ["limits", "queues"] {
            loader.map_max_entries(name, u32::from(capacity) + 1);
        }
        // The limiters for new flows may have as many destinations as the table has limiters.
        loader.map_max_entries("slots", 2 * u32::from(capacity) + 1);
        let loaded = loader.btf(None).load(OBJECT);
        let mut object = loaded.context(
            "the limiters do not load (they need CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, and Linux 6.1)",
        )?;
        TcPrograms::load(&mut object)?;
        let veth = PacingVeth::new(interface, requested_pacer)?;
        let reports = Reports(take_map(&mut object, "reports")?);
        let datapath = Self {
            settings: maps::Settings {
                lease_end: 0,
                dcqcn_dscps: 0,
                dcqcn_intervals: [0; 64],
                classes: [0; 64],
                key_kinds: 0,
                interface: interface.index,
                splitter: veth.splitter.index,
                pacer: veth.pacer.index,
                htb: if veth.kind == Pacer::Htb { veth::QDISC.into() } else { 0 },
                mac: interface.mac.0,
                padding: [0; 6],
            },
            keys_by_kind: [0; 4],
            settings_map: take_map(&mut object, "settings")?,
            counters: take_map(&mut object, "tally")?,
            slots: take_map(&mut object, "slots")?,
            allowances: take_map(&mut object, "allowances")?,
            limits: take_map(&mut object, "limits")?,
            queues: take_map(&mut object, "queues")?,
            programs: TcPrograms::attach(object, interface, &veth)?,
            veth,
        };
        Ok((datapath, reports))
    }

    pub fn pacer(&self) -> Pacer {
        self.veth.kind
    }

    pub fn counters(&self) -> Counters {
        self.counters.get(&0, 0).unwrap_or_default()
    }

    pub fn configure(&mut self, reactions: &Reactions) -> Result<()> {
        let intervals: [_; 64] = array::from_fn(|dscp| reactions.interval(dscp as u8));
        self.settings.dcqcn_dscps =
            intervals.iter().rfold(0, |bits, one| bits << 1 | u64::from(one.is_some()));
        self.settings.dcqcn_intervals =
            intervals.map(|one| one.unwrap_or_default().0.try_into().unwrap_or(u32::MAX));
        self.settings.classes =
            array::from_fn(|dscp| maps::class_number(reactions.class(dscp as u8)));
        self.write_settings()
    }

    /// Sets the address that the host sends from. The data path drops the notifications to this
    /// address once it has reported them.
    pub fn set_mac(&mut self, mac: Mac) -> Result<()> {
        self.settings.mac = mac.0;
        self.write_settings()
    }

    /// Sets the time after which the data path lets all traffic through.
    pub fn set_lease_end(&mut self, end: Time) -> Result<()> {
        self.settings.lease_end = end.0;
        self.write_settings()
    }

    /// Fails if another program has removed or disabled a part of the data path.
    pub fn check(&mut self) -> Result<()> {
        self.programs.check()?;
        self.veth.backlog().map(drop)
    }

    fn write_settings(&mut self) -> Result<()> {
        Ok(self.settings_map.set(0, self.settings, 0)?)
    }

    fn count_key(&mut self, traffic: &Traffic, change: isize) -> Result<()> {
        let live = &mut self.keys_by_kind[maps::kind(traffic)];
        *live = live.saturating_add_signed(change);
        let key_kinds =
            self.keys_by_kind.iter().rfold(0, |bits, live| bits << 1 | u32::from(*live != 0));
        if mem::replace(&mut self.settings.key_kinds, key_kinds) == key_kinds {
            Ok(())
        } else {
            self.write_settings()
        }
    }
}

impl RateEnforcer for Datapath {
    fn open(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.queues.set(slot.into(), maps::Queue::default(), 0)?;
        self.set(slot, limit)
    }

    fn set(&mut self, slot: Slot, limit: Limit) -> Result<()> {
        self.veth.set_rate(slot, limit.rate)?;
        Ok(self.limits.set(slot.into(), maps::Limit::from(limit), 0)?)
    }

    fn bind(&mut self, traffic: &Traffic, slot: Slot) -> Result<()> {
        self.slots.insert(maps::Key::from(traffic), u32::from(slot), 0)?;
        self.count_key(traffic, 1)
    }

    fn unbind(&mut self, traffic: &Traffic) -> Result<()> {
        self.slots.remove(&traffic.into())?;
        self.count_key(traffic, -1)
    }

    fn renew_allowance(&mut self, flow: Flow) {
        // There is no entry if the flow has used none of its allowance.
        let _ = self.allowances.remove(&(&Traffic::Flow(flow)).into());
    }

    fn queue_state(&mut self, slot: Slot) -> Result<QueueState> {
        let queue = self.queues.get(&slot.into(), 0)?;
        let (sent, new_flows) = (Bytes(queue.dequeued), queue.new_flows.max(queue.joined));
        Ok(QueueState { sent, backlog: Bytes(queue.enqueued) - sent, new_flows })
    }

    /// Nothing is freed, because the slot's next limiter reuses its queue.
    fn close(&mut self, _: Slot) {}
}

/// Waits briefly for the queued packets to leave.
impl Drop for Datapath {
    fn drop(&mut self) {
        let deadline = Instant::now() + Duration::from_millis(500);
        let _ = self.set_lease_end(Time(0));
        while self.veth.backlog().is_ok_and(|bytes| bytes.0 != 0) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
    }
}
