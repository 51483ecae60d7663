//! Reads a switch's counters, and turns the cells of `telemetry.p4` into depths and drops.

mod ids;
mod totals;

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result};
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::{CounterData, CounterEntry, Entity, Index};
use quench_api::v1::{PortCounters, SwitchCounters};
use quench_congestion::ethernet::frame_size;
use quench_congestion::units::{Bytes, Time};
use quench_policy::fabric::{MAX_BUFFER, Port, Switch};

pub use self::ids::Counter;
use self::ids::Counter::*;
use self::ids::Ids;
use self::totals::{Rising, Totals};
use crate::p4runtime::Session;

/// For how long a port must be idle before what did not leave it counts as dropped.
pub const SETTLING: Duration = Duration::from_millis(500);

const GAP_CELLS: i64 = 64;
const DEPTH_CELLS: i64 = 512;
const EXACT_BINS: i64 = 256;

/// The bin that counts `depth`.
fn bin_of(depth: u64) -> i64 {
    match depth.checked_ilog2().and_then(|log| log.checked_sub(8)) {
        None => depth as i64,
        Some(doublings) => 240 + 16 * i64::from(doublings) + (depth >> (4 + doublings)) as i64,
    }
}

/// The depth in the middle of `bin`.
fn depth_of(bin: i64) -> u32 {
    if bin < EXACT_BINS {
        return bin as u32;
    }
    let (doublings, top) = ((bin - EXACT_BINS) / 16, 16 + bin % 16);
    ((2 * top + 1) << (3 + doublings)) as u32
}

/// The cells of a gap whose digit is not 0, each with what one count of it stands for.
fn gap_cells() -> impl Iterator<Item = (i64, u64)> {
    let cell = |cell: i64| (cell, ((cell % 16) << (4 * (cell / 16))) as u64);
    (0..GAP_CELLS).map(cell).filter(|(_, weight)| *weight != 0)
}

/// A port's drops. A gap shows only once a later packet leaves, so the drops at the end of a burst
/// are found another way: when the port is idle, all that was offered and did not leave was dropped.
#[derive(Default)]
struct Drops {
    total: u64,
    /// The packets offered and dequeued, and when they were first seen at these values.
    last: (u64, u64),
    since: Time,
}

impl Drops {
    /// `patience` is more than any packet takes to leave.
    fn update(&mut self, offered: u64, dequeued: u64, gaps: u64, now: Time, patience: Time) -> u64 {
        if offered < self.last.0 {
            *self = Self::default();
        }
        if (offered, dequeued) != self.last {
            (self.last, self.since) = ((offered, dequeued), now);
        } else if now - self.since >= patience {
            self.total = self.total.max(offered.saturating_sub(dequeued));
        }
        self.total = self.total.max(gaps);
        self.total
    }

    fn is_settled(&self) -> bool {
        self.last.0 <= self.last.1 + self.total
    }
}

/// What a reading has besides the API's counters.
#[derive(Default)]
pub struct Supplement {
    /// The counters that the switch's program has.
    pub ids: Ids,
    pub discards: HashMap<u32, Discards>,
}

/// The frames that arrived at a port and were dropped in ingress.
#[derive(Clone, Copy, Default)]
pub struct Discards {
    pub refused: u64,
    pub unroutable: u64,
}

#[derive(Default)]
pub struct Reader {
    ports: HashMap<u16, Memory>,
    /// From when readings are given out.
    shown_from: Option<Time>,
}

/// What is kept of a port from one reading to the next.
#[derive(Default)]
struct Memory {
    drops: Drops,
    /// The last bin that it can have counted in. It takes one reading of all bins to know, since
    /// the buffer may once have been larger.
    last_bin: Option<i64>,
    totals: Totals,
    refused: Rising,
    unroutable: Rising,
}

struct Cells(HashMap<(u32, i64), CounterData>, Ids);

impl Cells {
    async fn read(&mut self, session: &mut Session, cells: Vec<(Counter, i64)>) -> Result<()> {
        let entity = |(counter, index)| {
            let counter_id = self.1.of(counter)?;
            let index = Some(Index { index });
            Some(Entity::from(Kind::CounterEntry(CounterEntry { counter_id, index, data: None })))
        };
        let found = session.read(cells.into_iter().filter_map(entity).collect()).await;
        for entity in found.context("cannot read the counters")? {
            if let Some(Kind::CounterEntry(cell)) = entity.entity
                && cell.data.is_some_and(|data| data.packet_count != 0)
            {
                let key = (cell.counter_id, cell.index.unwrap_or_default().index);
                self.0.insert(key, cell.data.unwrap_or_default());
            }
        }
        Ok(())
    }

    fn is_used(&self, port: &Port) -> bool {
        self.get(Offered, port.id.into()).0 != 0
    }

    /// The packets and the bytes.
    fn get(&self, counter: Counter, index: i64) -> (u64, u64) {
        let data = self.1.of(counter).and_then(|id| self.0.get(&(id, index)));
        let data = data.copied().unwrap_or_default();
        (data.packet_count as u64, data.byte_count as u64)
    }
}

impl Reader {
    /// To be called when the switch has set its counters to 0.
    pub fn restart(&mut self) {
        for port in self.ports.values_mut() {
            port.totals.update(PortCounters::default());
            port.refused.update(0);
            port.unroutable.update(0);
            port.drops = Drops::default();
        }
    }

    /// Gives `None` at first if a port has packets that are not accounted for. The controller
    /// before this one may have counted them as drops, and that count must not fall.
    pub async fn read(
        &mut self,
        session: &mut Session,
        info: &P4Info,
        switch: &Switch,
        packet_size: Bytes,
        clock: impl Fn() -> Time,
    ) -> Result<Option<(SwitchCounters, Supplement)>> {
        // Rates are worked out from the first request, so it is short and its time well known.
        let totals =
            [Sent, Received, Offered, Marks, Samples, Notifications, Requests, Refused, Unroutable];
        let of_ports = |counter| switch.ports.iter().map(move |port| (counter, port.id.into()));
        let mut cells = Cells(HashMap::new(), Ids::of_program(info));
        let before = clock();
        cells.read(session, totals.into_iter().flat_map(of_ports).collect()).await?;
        let now = Time(before.0.midpoint(clock().0));

        let mut wanted = Vec::new();
        for port in switch.ports.iter().filter(|port| cells.is_used(port)) {
            let (number, memory) = (i64::from(port.id), self.ports.entry(port.id).or_default());
            wanted.extend(gap_cells().map(|(cell, _)| (Gaps, number * GAP_CELLS + cell)));
            wanted.extend(memory.bins(port).map(|bin| (Depths, number * DEPTH_CELLS + bin)));
        }
        cells.read(session, wanted).await?;

        let (mut ports, mut is_settled) = (Vec::with_capacity(switch.ports.len()), true);
        let mut discards = HashMap::with_capacity(switch.ports.len());
        for port in &switch.ports {
            let memory = self.ports.entry(port.id).or_default();
            discards.insert(port.id.into(), memory.discards(port, &cells));
            let reading = memory.port(port, &cells, packet_size, now);
            is_settled &= memory.drops.is_settled();
            ports.push(memory.totals.update(reading));
        }
        let due = if is_settled { now } else { now + SETTLING.into() };
        let is_ripe = now >= *self.shown_from.get_or_insert(due);
        let counters = SwitchCounters { name: switch.name.clone(), time_ns: now.0, ports };
        Ok(is_ripe.then_some((counters, Supplement { ids: cells.1, discards })))
    }
}

impl Memory {
    fn bins(&self, port: &Port) -> RangeInclusive<i64> {
        0..=self.last_bin.unwrap_or(bin_of(MAX_BUFFER.0)).max(bin_of(port.buffer.0))
    }

    fn discards(&mut self, port: &Port, cells: &Cells) -> Discards {
        let total = |counter| cells.get(counter, port.id.into()).0;
        Discards {
            refused: self.refused.update(total(Refused)),
            unroutable: self.unroutable.update(total(Unroutable)),
        }
    }

    fn port(&mut self, port: &Port, cells: &Cells, packet_size: Bytes, now: Time) -> PortCounters {
        let number = i64::from(port.id);
        let total = |counter| cells.get(counter, number);
        let (mut queue_depths, mut gaps) = (BTreeMap::new(), 0);
        if cells.is_used(port) {
            let bin = |bin| (depth_of(bin), cells.get(Depths, number * DEPTH_CELLS + bin).0);
            queue_depths.extend(self.bins(port).map(bin).filter(|(_, packets)| *packets != 0));
            let gap = |(cell, weight)| cells.get(Gaps, number * GAP_CELLS + cell).0 * weight;
            gaps = gap_cells().map(gap).sum();
        }
        let deepest = queue_depths.keys().next_back().map_or(0, |&depth| depth.into());
        self.last_bin = Some(bin_of(port.buffer.0.max(deepest)));
        let two_frames = frame_size(packet_size) + frame_size(packet_size);
        let patience = port.rate.map_or(Time(0), |rate| rate.time_for(two_frames));
        let (offered, dequeued) = (total(Offered).0, queue_depths.values().sum());
        PortCounters {
            port: port.id.into(),
            received_packets: total(Received).0,
            received_bytes: total(Received).1,
            sent_packets: total(Sent).0,
            sent_bytes: total(Sent).1,
            drops: self.drops.update(offered, dequeued, gaps, now, patience.max(SETTLING.into())),
            marks: total(Marks).0,
            samples: total(Samples).0,
            notification_requests: total(Requests).0,
            notifications: total(Notifications).0,
            queue_depths,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_are_exact_below_256_and_then_a_sixteenth_wide() {
        // 256..272 is the first wide bin, 512..544 the 17th, and 2^19 - 2^14..2^19 the last.
        let cases = [(255, 255, 255), (256, 256, 264), (271, 256, 264), (512, 272, 528)];
        for (depth, bin, middle) in cases.into_iter().chain([((1 << 19) - 1, 431, 516_096)]) {
            assert_eq!((bin_of(depth), depth_of(bin)), (bin, middle));
        }
    }

    #[test]
    fn a_backlog_is_not_a_drop_and_drops_never_fall() {
        let (mut drops, patience) = (Drops::default(), Time::from_secs(1));
        let mut at = |second, offered, dequeued, gaps| {
            drops.update(offered, dequeued, gaps, Time::from_secs(second), patience)
        };
        assert_eq!(at(1, 100, 10, 0), 0);
        assert_eq!(at(2, 100, 60, 5), 5);
        assert_eq!(at(3, 100, 60, 5), 40, "idle, so the rest was dropped");
        assert_eq!(at(4, 150, 60, 5), 40);
        assert_eq!(at(5, 150, 70, 40), 40);
        assert_eq!(at(6, 3, 3, 0), 0, "the switch has restarted");
    }
}
