//! Turns the counter cells of `p4/include/quench/telemetry.p4` into queue depths and drops.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::time::Duration;

use quench_fabric::{MAX_BUFFER, Port, Switch};
use quench_policy::plan::SwitchPlan;
use quench_targets::v1model::queue_index;
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, QueueId, QueueSet, Time};

use crate::counters::{MonotonicCount, SETTLING_TIME};
use crate::drivers::p4runtime::counters::Counter::{
    self, Depths, Gaps, Late, Offered, Selected, Sent,
};
use crate::drivers::p4runtime::counters::{
    CellRequest, Cells, DropEstimator, PORT_TOTALS, QUEUE_TOTALS, QueueCounts, Telemetry,
};

const GAP_CELLS: i64 = 64;
const DEPTH_CELLS: i64 = 512;
const EXACT_BINS: i64 = 256;

/// Gives the histogram bin that counts `depth`.
fn bin_of(depth: u64) -> i64 {
    match depth.checked_ilog2().and_then(|log| log.checked_sub(8)) {
        None => depth as i64,
        Some(doublings) => 240 + 16 * i64::from(doublings) + (depth >> (4 + doublings)) as i64,
    }
}

/// Gives the depth in the middle of `bin`.
fn depth_of(bin: i64) -> u32 {
    if bin < EXACT_BINS {
        return bin as u32;
    }
    let (doublings, top) = ((bin - EXACT_BINS) / 16, 16 + bin % 16);
    ((2 * top + 1) << (3 + doublings)) as u32
}

/// The program counts a gap by its hexadecimal digits. This gives the cells of the digits other
/// than 0, each with the number of packets that one count in it stands for.
fn gap_cells() -> impl Iterator<Item = (i64, u64)> {
    let cell = |cell: i64| (cell, ((cell % 16) << (4 * (cell / 16))) as u64);
    (0..GAP_CELLS).map(cell).filter(|(_, weight)| *weight != 0)
}

fn index(port: &Port, queue: QueueId) -> i64 {
    queue_index(port.id, queue).into()
}

/// Gives the cells of the totals of `queue`, on every port.
fn totals(switch: &Switch, queue: QueueId) -> impl Iterator<Item = CellRequest> {
    let of_ports = move |it| switch.ports.iter().map(move |port| (it, Some(index(port, queue))));
    QUEUE_TOTALS.into_iter().chain([Offered]).flat_map(of_ports)
}

#[derive(Default)]
pub struct V1modelTelemetry {
    /// The queues other than 0 that the program has chosen for any packet, on any port. The
    /// counters of the rest are not read.
    selected: BTreeSet<QueueId>,
    ports: HashMap<u16, PortHistory>,
    scale: DepthScale,
}

/// How the depths of the switch's queues are to be read.
#[derive(Clone, Copy, Default)]
struct DepthScale {
    /// The cells of a full packet, under a shared buffer.
    cells_per_packet: Option<u32>,
    /// The queues that may be paused, and so may hold their packets while they stand still.
    lossless: QueueSet,
}

impl DepthScale {
    /// Gives the greatest depth of a port's queues. A lossless one can hold what all ports send it.
    fn deepest(self, port: &Port) -> u64 {
        if self.cells_per_packet.is_some() || !self.lossless.is_empty() {
            MAX_BUFFER
        } else {
            port.buffer
        }
        .0
    }
}

/// What is kept of a port from one reading to the next.
#[derive(Default)]
struct PortHistory {
    /// Queue 0, and each other queue that has had a packet. They are boxed, because a `BTreeMap`
    /// makes room for 11 values at once, and most ports use one queue.
    queues: BTreeMap<QueueId, Box<QueueHistory>>,
    /// The time of the last reading, and the bytes that the port had sent by then.
    sent: (Time, Bytes),
}

#[derive(Default)]
struct QueueHistory {
    drops: DropEstimator,
    /// The highest bin that the queue can have counted in. It is known only after one reading of all
    /// bins, because the buffer may once have been larger.
    last_bin: Option<i64>,
    depths: BTreeMap<u32, MonotonicCount>,
}

impl QueueHistory {
    fn bins(&self, deepest: u64) -> RangeInclusive<i64> {
        0..=self.last_bin.unwrap_or(bin_of(MAX_BUFFER.0)).max(bin_of(deepest))
    }

    /// Adds a reading of the histogram, and gives its totals through all resets.
    fn accumulate(&mut self, read: &BTreeMap<u32, u64>) -> BTreeMap<u32, u64> {
        for &depth in read.keys() {
            self.depths.entry(depth).or_default();
        }
        let total = |(&depth, monotonic): (&u32, &mut MonotonicCount)| {
            (depth, monotonic.update(read.get(&depth).copied().unwrap_or(0)))
        };
        self.depths.iter_mut().map(total).collect()
    }

    /// `max_delay` is the longest that a packet at the head of the queue can wait.
    fn update(
        &mut self,
        (port, id): (&Port, QueueId),
        scale: DepthScale,
        cells: &Cells,
        now: Time,
        max_delay: Time,
    ) -> QueueCounts {
        let (index, mut depths, mut gaps) = (index(port, id), BTreeMap::new(), 0);
        let offered = cells.packets(Offered, index);
        if offered != 0 {
            let bin = |bin| (depth_of(bin), cells.packets(Depths, index * DEPTH_CELLS + bin));
            depths.extend(
                self.bins(scale.deepest(port)).map(bin).filter(|(_, packets)| *packets != 0),
            );
            let gap = |(cell, weight)| cells.packets(Gaps, index * GAP_CELLS + cell) * weight;
            gaps = gap_cells().map(gap).sum::<u64>().saturating_sub(cells.packets(Late, index));
        }
        let deepest = depths.keys().next_back().map_or(0, |&depth| depth.into());
        self.last_bin = Some(bin_of(scale.deepest(port).max(deepest)));
        if let Some(cells) = scale.cells_per_packet {
            for (depth, packets) in std::mem::take(&mut depths) {
                *depths.entry(depth.div_ceil(cells)).or_default() += packets;
            }
        }
        QueueCounts {
            id,
            drops: self.drops.update(offered, depths.values().sum(), gaps, now, max_delay),
            is_settled: self.drops.is_settled(),
            depths: self.accumulate(&depths),
            depths_in_bytes: None,
        }
    }
}

impl PortHistory {
    fn update(
        &mut self,
        (port, scale): (&Port, DepthScale),
        cells: &Cells,
        packet: Bytes,
        now: Time,
    ) -> Vec<QueueCounts> {
        self.queues.entry(QueueId::DEFAULT).or_default();
        let sent = Bytes(QueueId::all().map(|id| cells.bytes(Sent, index(port, id))).sum());
        let (then, sent_then) = std::mem::replace(&mut self.sent, (now, sent));
        let max_delay = match port.rate {
            None => Time(0),
            // While other queues keep the link busy, a queue whose counts stand still may be full.
            Some(rate)
                if self.queues.len() > 1
                    && 2 * (sent - sent_then).0 > rate.bytes_in(now - then).0 =>
            {
                Time(u64::MAX)
            }
            Some(rate) => rate.time_for(frame_size(packet) + frame_size(packet)),
        };
        let queues = self.queues.iter_mut();
        let max_delay = |id| if scale.lossless.contains(id) { Time(u64::MAX) } else { max_delay };
        queues
            .map(|(&id, queue)| queue.update((port, id), scale, cells, now, max_delay(id)))
            .collect()
    }
}

impl V1modelTelemetry {
    /// Gives queue 0, and the `selected` queues if the program that runs can select any.
    fn queues_in_use(&self, cells: &Cells) -> Vec<QueueId> {
        let selected = self.selected.iter().copied().filter(|_| cells.has(Selected));
        [QueueId::DEFAULT].into_iter().chain(selected).collect()
    }
}

impl Telemetry for V1modelTelemetry {
    fn set_plan(&mut self, plan: &SwitchPlan) {
        let has_pool = plan.buffers.as_ref().is_some_and(|it| it.pool.is_some());
        self.scale = DepthScale {
            cells_per_packet: plan
                .ports
                .first()
                .filter(|_| has_pool)
                .map(|it| it.depth_per_packet as u32),
            lossless: plan.lossless_classes().map(|class| class.queue_id()).collect(),
        };
    }

    fn first_cells(&self, switch: &Switch, cells: &Cells) -> Vec<CellRequest> {
        let of_ports = |it| switch.ports.iter().map(move |port| (it, Some(port.id.into())));
        let of_queues = self.queues_in_use(cells).into_iter().flat_map(|id| totals(switch, id));
        of_queues
            .chain(PORT_TOTALS.into_iter().flat_map(of_ports))
            .chain([(Selected, None)])
            .collect()
    }

    fn more_cells(&mut self, switch: &Switch, cells: &Cells) -> Vec<CellRequest> {
        let mut wanted = Vec::new();
        for id in self.queues_in_use(cells) {
            for port in switch.ports.iter().filter(|it| cells.packets(Offered, index(it, id)) != 0)
            {
                let history = self.ports.entry(port.id).or_default().queues.entry(id).or_default();
                let (gaps, depths) = (index(port, id) * GAP_CELLS, index(port, id) * DEPTH_CELLS);
                wanted.extend(gap_cells().map(|(cell, _)| (Gaps, Some(gaps + cell))));
                wanted.push((Late, Some(index(port, id))));
                wanted.extend(
                    history.bins(self.scale.deepest(port)).map(|bin| (Depths, Some(depths + bin))),
                );
            }
        }
        wanted
    }

    fn has_found_more(&mut self, cells: &Cells) -> bool {
        let known = self.selected.len();
        let is_selected = |id: &QueueId| cells.packets(Selected, id.get().into()) != 0;
        self.selected.extend(QueueId::all().skip(1).filter(is_selected));
        self.selected.len() > known
    }

    fn queues(
        &mut self,
        switch: &Switch,
        cells: &Cells,
        packet: Bytes,
        now: Time,
    ) -> Vec<Vec<QueueCounts>> {
        let queues = |port: &Port| {
            let history = self.ports.entry(port.id).or_default();
            // A user's own program may count sent frames without the queue telemetry.
            let has_sent = |id: &QueueId| cells.packets(Sent, index(port, *id)) != 0;
            QueueId::all()
                .filter(has_sent)
                .for_each(|id| _ = history.queues.entry(id).or_default());
            history.update((port, self.scale), cells, packet, now)
        };
        switch.ports.iter().map(queues).collect()
    }

    fn reset(&mut self) {
        for history in self.ports.values_mut().flat_map(|port| port.queues.values_mut()) {
            history.accumulate(&BTreeMap::new());
            history.drops = DropEstimator::default();
        }
    }

    fn settling_time(&self) -> Duration {
        SETTLING_TIME
    }

    fn overhead(&self, _: Counter) -> Bytes {
        Bytes(0)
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
    fn depths_go_on_through_a_reset() {
        let mut history = QueueHistory::default();
        let mut accumulate = |read: &[(u32, u64)]| {
            Vec::from_iter(history.accumulate(&read.iter().copied().collect()))
        };
        assert_eq!(accumulate(&[(0, 7), (3, 2)]), [(0, 7), (3, 2)]);
        assert_eq!(accumulate(&[(0, 9), (3, 2)]), [(0, 9), (3, 2)]);
        assert_eq!(accumulate(&[(0, 4)]), [(0, 13), (3, 2)]);
        assert_eq!(accumulate(&[(0, 4), (3, 1)]), [(0, 13), (3, 3)]);
    }
}
