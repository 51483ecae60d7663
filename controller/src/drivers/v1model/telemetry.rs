//! Turns the counter cells of `p4/include/quench/telemetry.p4` into queue depths and drops.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::time::Duration;

use quench_fabric::{MAX_BUFFER, Port, Switch};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Time};

use crate::counters::{MonotonicCount, SETTLING_TIME};
use crate::drivers::p4runtime::counters::Counter::{self, Depths, Gaps, Late, Offered};
use crate::drivers::p4runtime::counters::{
    CellRequest, Cells, DropEstimator, QueueCounts, TOTALS, Telemetry,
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

fn is_used(port: &Port, cells: &Cells) -> bool {
    cells.packets(Offered, port.id.into()) != 0
}

#[derive(Default)]
pub struct V1modelTelemetry(HashMap<u16, PortHistory>);

/// What is kept of a port from one reading to the next.
#[derive(Default)]
struct PortHistory {
    drops: DropEstimator,
    /// The highest bin that the port can have counted in. It is known only after one reading of all
    /// bins, because the buffer may once have been larger.
    last_bin: Option<i64>,
    depths: BTreeMap<u32, MonotonicCount>,
}

impl PortHistory {
    fn bins(&self, port: &Port) -> RangeInclusive<i64> {
        0..=self.last_bin.unwrap_or(bin_of(MAX_BUFFER.0)).max(bin_of(port.buffer.0))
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

    fn queue(&mut self, port: &Port, cells: &Cells, packet_size: Bytes, now: Time) -> QueueCounts {
        let number = i64::from(port.id);
        let (mut depths, mut gaps) = (BTreeMap::new(), 0);
        if is_used(port, cells) {
            let bin = |bin| (depth_of(bin), cells.packets(Depths, number * DEPTH_CELLS + bin));
            depths.extend(self.bins(port).map(bin).filter(|(_, packets)| *packets != 0));
            let gap = |(cell, weight)| cells.packets(Gaps, number * GAP_CELLS + cell) * weight;
            gaps = gap_cells().map(gap).sum::<u64>().saturating_sub(cells.packets(Late, number));
        }
        let deepest = depths.keys().next_back().map_or(0, |&depth| depth.into());
        self.last_bin = Some(bin_of(port.buffer.0.max(deepest)));
        let two_frames = frame_size(packet_size) + frame_size(packet_size);
        let max_delay = port.rate.map_or(Time(0), |rate| rate.time_for(two_frames));
        let (offered, dequeued) = (cells.packets(Offered, number), depths.values().sum());
        QueueCounts {
            drops: self.drops.update(offered, dequeued, gaps, now, max_delay),
            is_settled: self.drops.is_settled(),
            depths: self.accumulate(&depths),
            depths_in_bytes: None,
        }
    }
}

impl Telemetry for V1modelTelemetry {
    fn first_cells(&self, switch: &Switch) -> Vec<CellRequest> {
        let of_ports = |&counter| switch.ports.iter().map(move |p| (counter, Some(p.id.into())));
        TOTALS.iter().chain(&[Offered]).flat_map(of_ports).collect()
    }

    fn more_cells(&mut self, switch: &Switch, cells: &Cells) -> Vec<CellRequest> {
        let mut wanted = Vec::new();
        for port in switch.ports.iter().filter(|port| is_used(port, cells)) {
            let (number, history) = (i64::from(port.id), self.0.entry(port.id).or_default());
            wanted.extend(gap_cells().map(|(cell, _)| (Gaps, Some(number * GAP_CELLS + cell))));
            wanted.push((Late, Some(number)));
            wanted.extend(history.bins(port).map(|bin| (Depths, Some(number * DEPTH_CELLS + bin))));
        }
        wanted
    }

    fn queues(
        &mut self,
        switch: &Switch,
        cells: &Cells,
        packet: Bytes,
        now: Time,
    ) -> Vec<QueueCounts> {
        let queue =
            |port: &Port| self.0.entry(port.id).or_default().queue(port, cells, packet, now);
        switch.ports.iter().map(queue).collect()
    }

    fn reset(&mut self) {
        for history in self.0.values_mut() {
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
        let mut history = PortHistory::default();
        let mut accumulate = |read: &[(u32, u64)]| {
            Vec::from_iter(history.accumulate(&read.iter().copied().collect()))
        };
        assert_eq!(accumulate(&[(0, 7), (3, 2)]), [(0, 7), (3, 2)]);
        assert_eq!(accumulate(&[(0, 9), (3, 2)]), [(0, 9), (3, 2)]);
        assert_eq!(accumulate(&[(0, 4)]), [(0, 13), (3, 2)]);
        assert_eq!(accumulate(&[(0, 4), (3, 1)]), [(0, 13), (3, 3)]);
    }
}
