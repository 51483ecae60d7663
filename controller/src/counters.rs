//! Reads a switch's counters, and gives counts that mean the same on every target.

mod cells;
mod drops;
mod ids;
mod tofino;
mod totals;
mod v1model;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;
use quench_api::v1::{PortCounters, SwitchCounters};
use quench_fabric::Switch;
use quench_units::{Bytes, Time};

use self::cells::{Cells, Wanted};
pub use self::drops::SETTLING;
use self::ids::Counter::*;
pub use self::ids::{Counter, Ids};
use self::totals::{Rising, Totals};
use crate::switch::dialect::Dialect;
use crate::switch::p4runtime::Session;

/// The counters that are indexed by port, in every program that has them.
const TOTALS: [Counter; 9] =
    [Sent, Received, Marks, Samples, Notifications, Requests, Refused, Unroutable, ProtectionDrops];

/// How one program counts, and what is kept of its queues from one reading to the next.
trait Telemetry: Send {
    /// What to read first. It includes the counts of bytes.
    fn first_cells(&self, switch: &Switch) -> Vec<Wanted>;

    /// What to read after those `cells`. The two include all [`TOTALS`].
    fn more_cells(&mut self, switch: &Switch, cells: &Cells) -> Vec<Wanted>;

    /// Takes in a reading, and gives each port's queue.
    fn queues(&mut self, switch: &Switch, cells: &Cells, packet: Bytes, now: Time) -> Vec<Queue>;

    /// To be called when the switch has set its counters to 0.
    fn restart(&mut self);

    /// How long it can take to find the drops that a switch had before the first reading.
    fn settling(&self) -> Duration;

    /// What a counter of bytes adds for each frame.
    fn overhead(&self, counter: Counter) -> Bytes;
}

struct Queue {
    /// Since the switch's counters began.
    drops: u64,
    /// Whether that includes all drops from before the first reading.
    is_settled: bool,
    /// How many packets have met each depth in packets, through restarts of the switch.
    depths: BTreeMap<u32, u64>,
    /// The same, from a switch that measures more finely than in packets.
    depths_in_bytes: Option<Vec<(u64, u64)>>,
}

/// What a reading has besides the API's counters.
#[derive(Default)]
pub struct Supplement {
    /// The counters that the switch's program has.
    pub ids: Ids,
    pub discards: HashMap<u32, Discards>,
    /// By port, depths in bytes and how many packets met each. It is empty for a switch that
    /// measures its queues in packets.
    pub depths: HashMap<u32, Vec<(u64, u64)>>,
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
    telemetry: Option<(Dialect, Box<dyn Telemetry>)>,
    /// From when readings are given out.
    shown_from: Option<Time>,
}

/// What is kept of a port from one reading to the next.
#[derive(Default)]
struct Memory {
    totals: Totals,
    refused: Rising,
    unroutable: Rising,
}

fn telemetry(dialect: Dialect) -> Box<dyn Telemetry> {
    match dialect {
        Dialect::Bmv2 => Box::new(v1model::Queues::default()),
        Dialect::Stratum(chip) => Box::new(tofino::Queues::new(chip)),
    }
}

impl Reader {
    /// To be called when the switch has set its counters to 0.
    pub fn restart(&mut self) {
        for port in self.ports.values_mut() {
            port.totals.update(PortCounters::default());
            port.refused.update(0);
            port.unroutable.update(0);
        }
        if let Some((_, telemetry)) = &mut self.telemetry {
            telemetry.restart();
        }
    }

    /// Gives `None` at first if a port has packets that are not accounted for. The controller
    /// before this one may have counted them as drops, and that count must not fall.
    pub async fn read(
        &mut self,
        session: &mut Session,
        ids: Ids,
        switch: &Switch,
        packet_size: Bytes,
        clock: impl Fn() -> Time,
    ) -> Result<Option<(SwitchCounters, Supplement)>> {
        let dialect = Dialect::of(&switch.target);
        self.telemetry.take_if(|(known, _)| *known != dialect);
        let (_, telemetry) = self.telemetry.get_or_insert_with(|| (dialect, telemetry(dialect)));

        // Rates are worked out from the first request, so it is short and its time well known.
        let (mut cells, before) = (Cells::new(ids), clock());
        cells.read(session, telemetry.first_cells(switch)).await?;
        let now = Time(before.0.midpoint(clock().0));
        let more = telemetry.more_cells(switch, &cells);
        cells.read(session, more).await?;

        let queues = telemetry.queues(switch, &cells, packet_size, now);
        let is_settled = queues.iter().all(|queue| queue.is_settled);
        let mut supplement = Supplement { ids, ..Default::default() };
        let mut ports = Vec::with_capacity(switch.ports.len());
        for (port, queue) in switch.ports.iter().zip(queues) {
            let (memory, number) = (self.ports.entry(port.id).or_default(), u32::from(port.id));
            let packets = |counter| cells.packets(counter, number.into());
            let bytes = |counter| {
                let overhead = packets(counter).saturating_mul(telemetry.overhead(counter).0);
                cells.bytes(counter, number.into()).saturating_sub(overhead)
            };
            let discards = Discards {
                refused: memory.refused.update(packets(Refused)),
                unroutable: memory.unroutable.update(packets(Unroutable)),
            };
            supplement.discards.insert(number, discards);
            supplement.depths.extend(queue.depths_in_bytes.map(|depths| (number, depths)));
            ports.push(memory.totals.update(PortCounters {
                port: number,
                received_packets: packets(Received),
                received_bytes: bytes(Received),
                sent_packets: packets(Sent),
                sent_bytes: bytes(Sent),
                drops: queue.drops,
                protection_drops: packets(ProtectionDrops),
                marks: packets(Marks),
                samples: packets(Samples),
                notification_requests: packets(Requests),
                notifications: packets(Notifications),
                queue_depths: queue.depths,
            }));
        }
        let shown_from = self.shown_from.get_or_insert(now + telemetry.settling().into());
        if is_settled {
            *shown_from = now.min(*shown_from);
        }
        let counters = SwitchCounters { name: switch.name.clone(), time_ns: now.0, ports };
        Ok((now >= *shown_from).then_some((counters, supplement)))
    }
}
