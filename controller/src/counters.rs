//! Reads a switch's counters, and turns the cells of `p4/telemetry.p4` into depths and drops.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use p4runtime_proto::config::Counter;
use p4runtime_proto::p4info::Object;
use p4runtime_proto::v1::entity::Entity as Kind;
use p4runtime_proto::v1::{CounterData, CounterEntry, Entity, Index};
use quench_api::v1::{PortCounters, SwitchCounters};
use quench_congestion::ethernet::frame_size;
use quench_congestion::units::{Bytes, Time};
use quench_policy::fabric::{MAX_BUFFER, Port, Switch};

use crate::p4runtime::Session;
use crate::reconcile::P4INFO;

const SENT: &str = "quench_port_sent";
const RECEIVED: &str = "quench_port_received";
const OFFERED: &str = "quench_queue_offered";
const MARKS: &str = "quench_ecn_marks";
const SAMPLES: &str = "quench_qcn_samples";
const REQUESTS: &str = "quench_qcn_requests";
const NOTIFICATIONS: &str = "quench_qcn_notifications";
const GAPS: &str = "quench_queue_gaps";
const DEPTHS: &str = "quench_queue_depth";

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
}

#[derive(Default)]
pub struct Reader {
    drops: HashMap<u16, Drops>,
    /// The last bin that each port can have counted in. It takes one reading of all bins to know,
    /// since the buffer may once have been larger.
    last_bins: HashMap<u16, i64>,
}

#[derive(Default)]
struct Cells(HashMap<(u32, i64), CounterData>);

fn id(counter: &str) -> u32 {
    P4INFO.by_name::<Counter>(counter).expect("the program has this counter").id()
}

impl Cells {
    async fn read(&mut self, session: &mut Session, cells: Vec<(u32, i64)>) -> Result<()> {
        let entity = |(counter_id, index)| {
            let index = Some(Index { index });
            Entity::from(Kind::CounterEntry(CounterEntry { counter_id, index, data: None }))
        };
        let found = session.read(cells.into_iter().map(entity).collect()).await;
        for entity in found.context("cannot read the counters")? {
            if let Some(Kind::CounterEntry(cell)) = entity.entity {
                let key = (cell.counter_id, cell.index.unwrap_or_default().index);
                self.0.insert(key, cell.data.unwrap_or_default());
            }
        }
        Ok(())
    }

    /// The packets and the bytes.
    fn get(&self, counter: u32, index: i64) -> (u64, u64) {
        let data = self.0.get(&(counter, index)).copied().unwrap_or_default();
        (data.packet_count as u64, data.byte_count as u64)
    }
}

impl Reader {
    fn bins(&self, port: &Port) -> RangeInclusive<i64> {
        0..=self.last_bins.get(&port.id).copied().unwrap_or(bin_of(MAX_BUFFER.0))
    }

    pub async fn read(
        &mut self,
        session: &mut Session,
        switch: &Switch,
        packet_size: Bytes,
        clock: impl Fn() -> Time,
    ) -> Result<SwitchCounters> {
        // Rates are worked out from the first request, so it is short and its time well known.
        let totals = [SENT, RECEIVED, OFFERED, MARKS, SAMPLES, NOTIFICATIONS, REQUESTS].map(id);
        let of_ports = |counter| switch.ports.iter().map(move |port| (counter, port.id.into()));
        let mut cells = Cells::default();
        let before = clock();
        cells.read(session, totals.into_iter().flat_map(of_ports).collect()).await?;
        let now = Time(before.0.midpoint(clock().0));

        let (gaps, depths) = (id(GAPS), id(DEPTHS));
        let mut wanted = Vec::new();
        let used = |port: &&Port| cells.get(id(OFFERED), port.id.into()).0 != 0;
        for port in switch.ports.iter().filter(used) {
            let number = i64::from(port.id);
            wanted.extend(gap_cells().map(|(cell, _)| (gaps, number * GAP_CELLS + cell)));
            wanted.extend(self.bins(port).map(|bin| (depths, number * DEPTH_CELLS + bin)));
        }
        cells.read(session, wanted).await?;

        let ports = switch.ports.iter().map(|port| self.port(port, &cells, packet_size, now));
        Ok(SwitchCounters { name: switch.name.clone(), time_ns: now.0, ports: ports.collect() })
    }

    fn port(&mut self, port: &Port, cells: &Cells, packet_size: Bytes, now: Time) -> PortCounters {
        let (number, gaps, depths) = (i64::from(port.id), id(GAPS), id(DEPTHS));
        let total = |counter| cells.get(id(counter), number);
        let queue_depths: BTreeMap<u32, u64> = self
            .bins(port)
            .map(|bin| (depth_of(bin), cells.get(depths, number * DEPTH_CELLS + bin).0))
            .filter(|(_, packets)| *packets != 0)
            .collect();
        let deepest = queue_depths.keys().next_back().map_or(0, |&depth| depth.into());
        self.last_bins.insert(port.id, bin_of(port.buffer.0.max(deepest)));
        let gap = |(cell, weight)| cells.get(gaps, number * GAP_CELLS + cell).0 * weight;
        let two_frames = frame_size(packet_size) + frame_size(packet_size);
        let patience =
            Time::from_millis(500).max(port.rate.map_or(Time(0), |rate| rate.time_for(two_frames)));
        let drops = self.drops.entry(port.id).or_default().update(
            total(OFFERED).0,
            queue_depths.values().sum(),
            gap_cells().map(gap).sum(),
            now,
            patience,
        );
        PortCounters {
            port: port.id.into(),
            received_packets: total(RECEIVED).0,
            received_bytes: total(RECEIVED).1,
            sent_packets: total(SENT).0,
            sent_bytes: total(SENT).1,
            drops,
            marks: total(MARKS).0,
            samples: total(SAMPLES).0,
            notification_requests: total(REQUESTS).0,
            notifications: total(NOTIFICATIONS).0,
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
