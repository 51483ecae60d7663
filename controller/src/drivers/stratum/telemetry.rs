//! Turns the counter cells of `p4/tofino/telemetry.p4` into queue depths and drops.
//!
//! Stratum fetches a whole counter from the chip for each cell that is asked for, so each counter
//! is read once, by a wildcard.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use quench_fabric::{Port, Switch};
use quench_targets::tofino::{self, BINS, BRIDGE_BYTES, COLORS, Chip, FCS_BYTES};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, QueueId, Time};

use crate::drivers::p4runtime::counters::Counter::{self, Depths, Offered, Received, Sent, Taken};
use crate::drivers::p4runtime::counters::{
    CellRequest, Cells, DropEstimator, PORT_TOTALS, QUEUE_TOTALS, QueueCounts, Telemetry,
};

/// The program counts packets by color, which is the period of 1.07 s in which they arrived. Within
/// this time, two readings find the counts of each color standing still.
const ALL_COLORS_SETTLE: Duration = Duration::from_secs(3);

pub struct TofinoTelemetry {
    chip: Chip,
    ports: HashMap<u16, PortHistory>,
    /// The histogram's rows, by slot.
    rows: HashMap<u32, Row>,
}

#[derive(Default)]
struct PortHistory {
    colors: [DropEstimator; COLORS as usize],
    /// For each bin, what the port has counted in all the rows that it has owned.
    bins: BTreeMap<u32, u64>,
}

/// One row of the histogram at the last reading. A row passes to another port when the fabric's
/// ports change.
struct Row {
    port: Option<u16>,
    bins: Vec<u64>,
}

impl Row {
    /// Gives what `port` has counted since the last reading. A row that has just changed owners
    /// mixes the counts of two ports, so neither gets them.
    fn update(&mut self, port: Option<u16>, bins: Vec<u64>) -> Vec<u64> {
        let was_reset = bins.iter().zip(&self.bins).any(|(now, before)| now < before);
        let growth = |(now, before)| if was_reset { now } else { now - before };
        let before = std::mem::replace(&mut self.bins, bins);
        let grown = self.bins.iter().copied().zip(before).map(growth);
        match std::mem::replace(&mut self.port, port) {
            Some(earlier) if Some(earlier) != port => Vec::new(),
            _ => grown.collect(),
        }
    }
}

impl TofinoTelemetry {
    pub fn new(chip: Chip) -> Self {
        Self { chip, ports: HashMap::new(), rows: HashMap::new() }
    }

    fn count_depths(&mut self, switch: &Switch, cells: &Cells) {
        let owners: HashMap<u32, u16> =
            tofino::slots(switch).into_iter().map(|(port, slot)| (slot, port)).collect();
        // Rows without an owner are tracked too, so that their old counts do not go to the next
        // owner.
        for slot in tofino::CLONE_SESSIONS {
            let first = i64::from((slot - 1) * BINS);
            let bins = (0..BINS).map(|bin| cells.packets(Depths, first + i64::from(bin))).collect();
            let blank = || Row { port: None, bins: vec![0; BINS as usize] };
            let port = owners.get(&slot).copied();
            let grown = self.rows.entry(slot).or_insert_with(blank).update(port, bins);
            let Some(port) = port else { continue };
            let totals = &mut self.ports.entry(port).or_default().bins;
            for (bin, packets) in (0..).zip(grown).filter(|(_, packets)| *packets != 0) {
                *totals.entry(bin).or_default() += packets;
            }
        }
    }

    fn queue(&mut self, port: &Port, cells: &Cells, packet_size: Bytes, now: Time) -> QueueCounts {
        let history = self.ports.entry(port.id).or_default();
        // A color's counts also stand still while its packets wait behind those of earlier colors.
        let backlog = Bytes((port.buffer.0 + 2) * frame_size(packet_size).0);
        let max_delay = port.rate.map_or(Time(0), |rate| rate.time_for(backlog));
        let mut drops = 0;
        for (index, color) in (i64::from(port.id) * i64::from(COLORS)..).zip(&mut history.colors) {
            let (offered, taken) = (cells.packets(Offered, index), cells.packets(Taken, index));
            drops += color.update(offered, taken, 0, now, max_delay);
        }
        let per_packet = self.chip.cells_per_packet(packet_size).0;
        let (mut depths, mut in_bytes) = (BTreeMap::new(), Vec::new());
        for (&bin, &packets) in &history.bins {
            let range = tofino::bin_range(bin);
            let middle = range.start.0.midpoint(range.end.0 - 1);
            *depths.entry(((middle + per_packet / 2) / per_packet) as u32).or_default() += packets;
            in_bytes.push((middle * self.chip.cell().0, packets));
        }
        let is_settled = history.colors.iter().all(DropEstimator::is_settled);
        // The program counts whole ports, so everything appears in queue 0.
        QueueCounts {
            id: QueueId::DEFAULT,
            drops,
            is_settled,
            depths,
            depths_in_bytes: Some(in_bytes),
        }
    }
}

impl Telemetry for TofinoTelemetry {
    fn first_cells(&self, _: &Switch, _: &Cells) -> Vec<CellRequest> {
        vec![(Sent, None), (Received, None)]
    }

    fn more_cells(&mut self, _: &Switch, _: &Cells) -> Vec<CellRequest> {
        let totals = PORT_TOTALS.into_iter().chain(QUEUE_TOTALS);
        let rest = totals.filter(|counter| ![Sent, Received].contains(counter));
        rest.chain([Offered, Taken, Depths]).map(|counter| (counter, None)).collect()
    }

    fn queues(
        &mut self,
        switch: &Switch,
        cells: &Cells,
        packet: Bytes,
        now: Time,
    ) -> Vec<Vec<QueueCounts>> {
        self.count_depths(switch, cells);
        switch.ports.iter().map(|port| vec![self.queue(port, cells, packet, now)]).collect()
    }

    fn reset(&mut self) {
        self.rows.clear();
        self.ports.values_mut().for_each(|history| history.colors = Default::default());
    }

    fn settling_time(&self) -> Duration {
        ALL_COLORS_SETTLE
    }

    /// The chip counts a frame as its parser saw it, which in egress includes the bridge header.
    fn overhead(&self, counter: Counter) -> Bytes {
        if counter == Sent { FCS_BYTES + BRIDGE_BYTES } else { FCS_BYTES }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_gives_its_growth_to_the_port_that_had_it_throughout() {
        let mut row = Row { port: None, bins: vec![0, 0] };
        assert_eq!(row.update(Some(8), vec![5, 1]), [5, 1]);
        assert_eq!(row.update(Some(8), vec![7, 1]), [2, 0]);
        assert_eq!(row.update(Some(4), vec![9, 2]), [0; 0], "it has changed hands");
        assert_eq!(row.update(Some(4), vec![9, 5]), [0, 3]);
        assert_eq!(row.update(Some(4), vec![1, 6]), [1, 6], "one bin fell, so all began again");
        row.update(None, vec![2, 6]);
        assert_eq!(row.update(Some(12), vec![3, 6]), [1, 0]);
    }
}
