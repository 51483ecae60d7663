//! Tofino: its cells, its limits, and a switch's settings as entries for `p4/tofino/`.

mod arithmetic;
mod capabilities;
mod entries;
mod limits;
mod queues;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Range, RangeInclusive};

use quench_fabric::{Switch, Target, TargetKind};
use quench_mechanisms::{ecn, qcn};
use quench_units::ethernet::frame_size;
use quench_units::{Bytes, Packets};

pub use self::queues::{QueueAssignment, SchedulerSetting};
use crate::entries::{CLASSES, IPV4, IPV6, L2, NEXT_HOPS, NOTIFICATION_QUEUES, QUEUES, TRUSTED};

/// The key that gives the path of the compiled program, which only a push needs.
pub const DEVICE_CONFIG: &str = "device_config";

/// The tables that Quench owns. An entry refers only to entries of the tables before its own.
pub const TABLES: [&str; 20] = [
    ARRIVALS,
    DEPARTURES,
    POINTS,
    DEPTH_BINS,
    RAMP,
    HALVINGS,
    ODDS,
    RATIOS,
    FEEDBACK,
    ECN,
    QCN,
    CLASSES,
    QUEUES,
    NOTIFICATION_QUEUES,
    TRUSTED,
    SHARES,
    NEXT_HOPS,
    IPV4,
    IPV6,
    L2,
];
/// The tables that a policy fills. The other tables follow from the fabric.
pub const POLICY_TABLES: [&str; 10] =
    [RAMP, HALVINGS, ODDS, RATIOS, FEEDBACK, ECN, QCN, CLASSES, QUEUES, NOTIFICATION_QUEUES];
const ECN: &str = ecn::MARKER.table;
const QCN: &str = qcn::CONGESTION_POINT.table;
const ARRIVALS: &str = "quench_arrivals";
const DEPARTURES: &str = "quench_departures";
const POINTS: &str = "quench_points";
const DEPTH_BINS: &str = "quench_bins";
const RAMP: &str = "quench_ramp";
const HALVINGS: &str = "quench_halvings";
const ODDS: &str = "quench_odds";
const RATIOS: &str = "quench_ratios";
const FEEDBACK: &str = "quench_feedback";
const SHARES: &str = "quench_shares";

/// How many ports a switch may have.
pub const MAX_PORTS: usize = 64;
/// How many of a port's classes may mark or sample.
pub const MAX_CLASSES: usize = 8;
/// The chip reports a depth in 19 bits.
pub const MAX_DEPTH: Cells = Cells((1 << DEPTH_BITS) - 1);
const DEPTH_BITS: u32 = 19;
const DSCP_BITS: u32 = 6;

/// The clone sessions that Quench owns. Each leads out of the port with that [slot](slots).
pub const CLONE_SESSIONS: RangeInclusive<u32> = 1..=MAX_PORTS as u32;
/// The length to which a clone session truncates a copy. It leaves room for the report's 23 bytes,
/// 20 bytes of addresses and tags, the quote's 64 bytes, and a frame check sequence.
pub const MIRRORED_BYTES: Bytes = Bytes(112);
/// The bridge header, which ingress puts before a frame and egress removes.
pub const BRIDGE_BYTES: Bytes = Bytes(2);
/// The frame check sequence, which the chip counts as a part of the frame.
pub const FCS_BYTES: Bytes = Bytes(4);

/// The number of counters that each port has in the depth histogram.
pub const BINS: u32 = 136;
/// The number of counters that each port has for packets offered and packets taken.
pub const COLORS: u32 = 8;

/// The unit in which a chip's queues hold packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cells(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Chip {
    Tofino1,
    Tofino2,
}

impl Chip {
    /// The chip of a switch with this target, if that is a Tofino.
    pub fn of(target: &Target) -> Option<Self> {
        [Self::Tofino1, Self::Tofino2].into_iter().find(|chip| chip.name() == target.name)
    }

    pub fn cell(self) -> Bytes {
        match self {
            Self::Tofino1 => Bytes(80),
            Self::Tofino2 => Bytes(176),
        }
    }

    /// Rounds up, because packets do not share a cell.
    pub fn cells_per_packet(self, packet_size: Bytes) -> Cells {
        let queued = frame_size(packet_size) + FCS_BYTES + BRIDGE_BYTES;
        Cells(queued.0.div_ceil(self.cell().0))
    }

    /// Converts a depth in packets to cells. Every threshold is converted here.
    pub fn to_cells(self, packets: Packets, packet_size: Bytes) -> Cells {
        Cells(packets.0.saturating_mul(self.cells_per_packet(packet_size).0))
    }

    /// The longest queue whose depth the chip can report.
    pub fn max_packets(self, packet_size: Bytes) -> Packets {
        Packets(MAX_DEPTH.0 / self.cells_per_packet(packet_size).0)
    }

    /// The Tofino compiler's description of the program, in protobuf text.
    pub fn p4info(self) -> &'static str {
        match self {
            Self::Tofino1 => include_str!("../../../p4/compiled/tofino/quench.p4info.txtpb"),
            Self::Tofino2 => include_str!("../../../p4/compiled/tofino2/quench.p4info.txtpb"),
        }
    }
}

/// Gives each port's slot, by port id. A slot is a dense index for per-port state, and slots count
/// from 1 in the order of the ids.
pub fn slots(switch: &Switch) -> BTreeMap<u16, u32> {
    let mut ids: Vec<_> = switch.ports.iter().map(|port| port.id).collect();
    ids.sort_unstable();
    ids.into_iter().zip(1..).collect()
}

/// The depths that a bin of the histogram counts.
pub fn bin_range(bin: u32) -> Range<Cells> {
    let block = arithmetic::Block::numbered(bin, entries::BIN_PRECISION);
    Cells(block.start)..Cells(block.end())
}

impl fmt::Display for Chip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tofino1 => "Tofino 1",
            Self::Tofino2 => "Tofino 2",
        })
    }
}

impl fmt::Display for Cells {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, if self.0 == 1 { "cell" } else { "cells" })
    }
}
