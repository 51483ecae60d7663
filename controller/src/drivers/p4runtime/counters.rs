//! Reads the counters of Quench's P4 programs, and turns them into a [`Reading`].

mod cells;
mod drops;
mod ids;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use p4runtime_proto::config::P4Info;
use quench_api::v1::PortCounters;
use quench_fabric::Switch;
use quench_policy::plan::SwitchPlan;
use quench_targets::v1model::queue_index;
use quench_units::{Bytes, QueueId, Time};

pub use self::cells::{CellRequest, Cells};
pub use self::drops::DropEstimator;
pub use self::ids::Counter;
use self::ids::Counter::*;
use self::ids::CounterIds;
use super::session::Session;
use crate::counters::{CounterDetails, Discards, Reading};
use crate::desired::Assignment;

/// The counters that are indexed by port, in every program that has them.
pub const PORT_TOTALS: [Counter; 3] = [Received, Refused, Unroutable];
/// The counters that are indexed by [`queue_index`], which for queue 0 is the port.
pub const QUEUE_TOTALS: [Counter; 6] =
    [Sent, Marks, Samples, Notifications, Requests, ProtectionDrops];

/// Interprets one program's queue counters, and keeps what it needs from one reading to the next.
pub trait Telemetry: Send {
    /// Takes the plan that is in force, before each reading.
    fn set_plan(&mut self, _plan: &SwitchPlan) {}

    /// Gives the cells to read first, which must include the byte counts.
    fn first_cells(&self, switch: &Switch, cells: &Cells) -> Vec<CellRequest>;

    /// Looks at the first `cells`, and says whether they call for more cells to be read first.
    fn has_found_more(&mut self, _cells: &Cells) -> bool {
        false
    }

    /// Gives the cells to read after the first `cells`. Together they must cover the
    /// [`PORT_TOTALS`], and the [`QUEUE_TOTALS`] of each queue in use.
    fn more_cells(&mut self, switch: &Switch, cells: &Cells) -> Vec<CellRequest>;

    /// Derives the drops and depths of each port's queues from a reading. Queue 0 is always listed.
    fn queues(
        &mut self,
        switch: &Switch,
        cells: &Cells,
        packet: Bytes,
        now: Time,
    ) -> Vec<Vec<QueueCounts>>;

    /// Records that the switch has set its counters to 0.
    fn reset(&mut self);

    /// Says how long it can take to find the drops from before the first reading.
    fn settling_time(&self) -> Duration;

    /// Gives the bytes that `counter` counts for each frame beyond the frame itself.
    fn overhead(&self, counter: Counter) -> Bytes;
}

pub struct QueueCounts {
    pub id: QueueId,
    /// The tail drops since the switch last reset its counters.
    pub drops: u64,
    /// Whether `drops` includes all drops from before the first reading.
    pub is_settled: bool,
    /// For each depth in packets, how many packets have met it, through all resets.
    pub depths: BTreeMap<u32, u64>,
    /// The same histogram in bytes, from a switch that measures more finely than in packets.
    pub depths_in_bytes: Option<Vec<(u64, u64)>>,
}

/// Reads one switch's counters.
pub struct CounterReader {
    telemetry: Box<dyn Telemetry>,
    /// The counters of the program that the last pass found, or `None` if it found none to read.
    ids: Option<CounterIds>,
    was_reset: bool,
}

impl CounterReader {
    pub fn new(telemetry: Box<dyn Telemetry>) -> Self {
        Self { telemetry, ids: None, was_reset: false }
    }

    pub fn set_program(&mut self, info: Option<&P4Info>) {
        self.ids = info.map(CounterIds::of_program);
    }

    /// Records that the switch has set its counters to 0.
    pub fn reset(&mut self) {
        self.was_reset = true;
        self.telemetry.reset();
    }

    pub async fn read(
        &mut self,
        session: &mut Session,
        assignment: &Assignment,
        clock: impl Fn() -> Time,
    ) -> Result<Option<Reading>> {
        let (Some(ids), telemetry) = (self.ids, &mut self.telemetry) else { return Ok(None) };
        let (switch, packet_size) = (assignment.switch(), assignment.packet_size());
        telemetry.set_plan(assignment.plan());
        // Rates are computed from the first request, so it is kept short and its time is well
        // known.
        let mut cells = Cells::new(ids);
        let time = loop {
            let (first, before) = (telemetry.first_cells(switch, &cells), clock());
            cells.read(session, first).await?;
            if !telemetry.has_found_more(&cells) {
                break Time(before.0.midpoint(clock().0));
            }
        };
        let more = telemetry.more_cells(switch, &cells);
        cells.read(session, more).await?;

        let queues = telemetry.queues(switch, &cells, packet_size, time);
        let is_settled = queues.iter().flatten().all(|queue| queue.is_settled);
        let mut details = CounterDetails { available: ids.available(), ..Default::default() };
        let mut ports = Vec::with_capacity(switch.ports.len());
        let bytes = |counter, index| {
            let (packets, overhead) = (cells.packets(counter, index), telemetry.overhead(counter));
            cells.bytes(counter, index).saturating_sub(packets.saturating_mul(overhead.0))
        };
        for (port, queues) in switch.ports.iter().zip(queues) {
            let number = u32::from(port.id);
            let [refused, unroutable] =
                [Refused, Unroutable].map(|counter| cells.packets(counter, number.into()));
            details.discards.insert(number, Discards { refused, unroutable });
            let counts = queues.into_iter().map(|queue| {
                details.depths.extend(queue.depths_in_bytes.map(|depths| (number, depths)));
                // The counter of received frames has cells only for queue 0.
                let index = queue_index(port.id, queue.id).into();
                let packets = |counter| cells.packets(counter, index);
                let counts = PortCounters {
                    received_packets: packets(Received),
                    received_bytes: bytes(Received, index),
                    sent_packets: packets(Sent),
                    sent_bytes: bytes(Sent, index),
                    drops: queue.drops,
                    protection_drops: packets(ProtectionDrops),
                    marks: packets(Marks),
                    samples: packets(Samples),
                    notification_requests: packets(Requests),
                    notifications: packets(Notifications),
                    queue_depths: queue.depths,
                    ..PortCounters::default()
                };
                (queue.id.get().into(), counts)
            });
            ports.push((number, counts.collect()));
        }
        let settles_within = if is_settled { Duration::ZERO } else { telemetry.settling_time() };
        let was_reset = std::mem::take(&mut self.was_reset);
        Ok(Some(Reading { buffers: None, time, ports, details, was_reset, settles_within }))
    }
}
