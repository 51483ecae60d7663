//! A switch's shared buffer and PFC watchdog, and the headroom that a lossless link needs.

use std::ops::RangeInclusive;

use quench_units::buffer::Watchdog;
use quench_units::ethernet::{MIN_FRAME, frame_size};
use quench_units::{Bytes, Fraction, Packets, Rate, Time};
use quench_yaml::document::Item;
use quench_yaml::keys::Mapping;
use quench_yaml::kinds::BOOLEAN;
use serde::Serialize;

use crate::{Fabric, MAX_BUFFER, Port, Switch};

/// Chips take powers of two in this range, and Quench takes any fraction.
pub fn alphas() -> RangeInclusive<Fraction> {
    Fraction::new(1, 256)..=Fraction::new(128, 1)
}

pub const HEADROOMS: RangeInclusive<Bytes> = Bytes(0)..=Bytes(1 << 36);
const WATCHDOG_TIMES: RangeInclusive<Time> = Time::from_micros(10)..=Time::from_secs(60);
const DEFAULT_WATCHDOG_TIME: Time = Time::from_millis(100);
/// A Tofino's cell.
const CELL: Bytes = Bytes(80);

/// How many quanta of 64 B a peer may still send after a pause has reached it, for links of up to
/// each rate in Gb/s. The figures are those of IEEE 802.3, annex 31B.3.7, as SONiC uses them.
const RESPONSE_QUANTA: [(u64, u64); 8] =
    [(1, 2), (10, 67), (25, 80), (40, 118), (50, 147), (100, 394), (200, 453), (400, 905)];

quench_yaml::mapping! {
    /// One buffer for all ports, which dynamic thresholds divide among the queues.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct SharedBuffer {
        /// The size of the whole buffer, with the headroom and the reserved space, unless
        /// `pool_only` is set.
        size: Bytes = Bytes(10_000)..=Bytes(1 << 36), required "32 MiB";
        /// A queue may hold this many times the free part of the pool. The default is 1/8.
        alpha: Fraction = alphas(), default Fraction::new(1, 8);
        /// A frame occupies a whole number of cells. The default is 80 B, or the lowest multiple of
        /// that in which P4's 19 bits can count the buffer.
        cell: Option<Bytes> = Bytes(1)..=Bytes(1 << 18);
        /// The space that each queue in use has for itself, on each port. The default is 0 B.
        reserved: Bytes = Bytes(0)..=Bytes(1 << 30), default Bytes(0);
        /// A paused priority is resumed this far below its threshold. The default is two frames.
        xon_offset: Option<Bytes> = Bytes(0)..=Bytes(1 << 30);
        /// With `true`, `size` is that of the pool alone, and the headroom and the reserved space
        /// come on top. The default is `false`.
        pool_only: Option<bool> = BOOLEAN;
        /// The part of the packets that headroom allows to have the size that wastes the most of a
        /// cell. The others are full. The default is 100%.
        small_packets: Option<Fraction> = Fraction::ZERO..=Fraction::ONE;
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum WatchdogAction {
    Report,
    Drop,
}

quench_yaml::mapping! {
    /// What a switch does about a lossless queue that stays paused.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct PfcWatchdog {
        /// The watchdog acts on a queue that has packets and has been paused for this long. The
        /// default is 100 ms.
        detection: Time = WATCHDOG_TIMES, default DEFAULT_WATCHDOG_TIME;
        /// With `report` (the default), it only counts the event. With `drop`, the queue also drops
        /// its packets, which ends a deadlock.
        action: WatchdogAction = [("report", WatchdogAction::Report), ("drop", WatchdogAction::Drop)], default WatchdogAction::Report;
        /// A queue stops dropping once its peer has sent no pause for this long. The default is 100 ms.
        restoration: Time = WATCHDOG_TIMES, default DEFAULT_WATCHDOG_TIME;
    }
}

impl SharedBuffer {
    /// Also refuses a buffer in which no queue could hold a packet of this size.
    pub fn read_for(item: Item<'_>, packet_size: Option<Bytes>) -> Option<Self> {
        let shared = Self::read(item)?;
        match packet_size.is_some_and(|size| shared.size * shared.alpha < frame_size(size)) {
            true => item.refuse("`size` times `alpha` is less than one packet", "raise either"),
            false => Some(shared),
        }
    }

    pub fn cell(&self) -> Bytes {
        self.cell.unwrap_or(Bytes(CELL.0 * self.size.0.div_ceil(CELL.0 * MAX_BUFFER.0)))
    }

    pub fn cells_per_packet(&self, packet_size: Bytes) -> u64 {
        frame_size(packet_size).0.div_ceil(self.cell().0)
    }

    /// The `buffer` of a port that has none: all that the shared buffer holds and P4 can count.
    pub fn packets(&self, packet_size: Bytes) -> Packets {
        let cells = (self.size.0 / self.cell().0).min(MAX_BUFFER.0);
        Packets((cells / self.cells_per_packet(packet_size)).max(1))
    }
}

impl Switch {
    /// The unit in which the switch counts memory.
    pub fn cell(&self) -> Bytes {
        self.shared_buffer.map_or(Bytes(1), |shared| shared.cell())
    }

    /// How much a full packet adds to the depth that P4 sees. It is 1 where queues count packets.
    pub fn depth_per_packet(&self, packet_size: Bytes) -> u64 {
        self.shared_buffer.map_or(1, |shared| shared.cells_per_packet(packet_size))
    }

    /// Gives the most that a queue of `port` can hold while it has the `pool` to itself. It stops
    /// where it holds alpha times what it leaves free.
    pub fn lone_queue(&self, port: &Port, pool: Option<Bytes>, packet_size: Bytes) -> Packets {
        let Some((shared, pool)) = self.shared_buffer.zip(pool) else { return port.buffer };
        let alpha = port.alpha.unwrap_or(shared.alpha);
        let part = Fraction::new(alpha.numerator(), alpha.numerator() + alpha.denominator());
        let cells = (pool * part + shared.reserved).0 / shared.cell().0;
        Packets(cells / shared.cells_per_packet(packet_size)).min(port.buffer)
    }

    /// Like [`needed_headroom`], for this switch's cells and its part of `small_packets`.
    pub fn needed_headroom(&self, rate: Rate, delay: Time, packet_size: Bytes) -> Bytes {
        let (cell, frame) = (self.cell(), frame_size(packet_size));
        let if_all_small = needed_headroom(rate, delay, packet_size, cell);
        let Some(small) = self.shared_buffer.and_then(|it| it.small_packets).map(Fraction::as_f64)
        else {
            return if_all_small;
        };
        let bytes = needed_headroom(rate, delay, packet_size, Bytes(1));
        let if_all_full = Fraction::new(frame.0.next_multiple_of(cell.0), frame.0).of(bytes.0);
        // As in SONiC's own formula, small packets count by the part of the bytes that they carry.
        let small_bytes = small * MIN_FRAME.0 as f64;
        let part = small_bytes / (small_bytes + (1.0 - small) * frame.0 as f64);
        let memory = part * if_all_small.0 as f64 + (1.0 - part) * if_all_full as f64;
        Bytes((memory.ceil() as u64).next_multiple_of(cell.0))
    }

    pub fn watchdog(&self) -> Watchdog {
        let Some(PfcWatchdog { detection, action, restoration }) = self.pfc_watchdog else {
            return Watchdog { detection: DEFAULT_WATCHDOG_TIME, drops_for: None };
        };
        Watchdog { detection, drops_for: (action == WatchdogAction::Drop).then_some(restoration) }
    }
}

impl Fabric {
    /// Gives the delay that headroom allows for on a port without a `delay`. In a fabric that has
    /// only an `rtt`, that is the delay of a host's link in a run.
    pub fn assumed_delay(&self) -> Time {
        self.rtt.filter(|_| !self.has_delays()).map_or(Time(0), |rtt| Time(rtt.0 / 4))
    }
}

/// Gives the memory that `bytes` of frames can take, if they all have the size that wastes the most
/// of their last `cell`.
pub fn in_worst_case_cells(bytes: Bytes, cell: Bytes) -> Bytes {
    let memory = |frame: u64| Fraction::new(frame.next_multiple_of(cell.0), frame).of(bytes.0);
    let just_over = MIN_FRAME.0.next_multiple_of(cell.0) + 1;
    Bytes((memory(MIN_FRAME.0).max(memory(just_over))).next_multiple_of(cell.0))
}

/// Gives the most memory that one priority can still need after a port has decided to pause it.
///
/// The link holds a round trip of data, and the peer takes time to respond. There are also four full
/// frames: the one that caused the pause, the one that the pause frame waits for, the one that the
/// peer has begun, and one that is on its way through the peer.
pub fn needed_headroom(rate: Rate, delay: Time, packet_size: Bytes, cell: Bytes) -> Bytes {
    let tier = RESPONSE_QUANTA.iter().find(|(gbps, _)| rate <= Rate::from_mbps(1000 * gbps));
    let response = 64 * tier.unwrap_or(&RESPONSE_QUANTA[RESPONSE_QUANTA.len() - 1]).1;
    let frames = 4 * frame_size(packet_size).0 + MIN_FRAME.0;
    in_worst_case_cells(rate.bytes_in(delay + delay) + Bytes(response + frames), cell)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headroom_covers_the_round_trip_the_response_and_four_frames() {
        let needed =
            |cell| needed_headroom(Rate::from_mbps(100_000), Time(1000), Bytes(1500), Bytes(cell));
        // 25,000 + 394 * 64 + 4 * 1,514 + 60 = 56,332 B. A frame of 81 B takes two cells of 80 B, and
        // one of 60 B takes a cell of 256 B.
        assert_eq!([1, 80, 256].map(needed), [56_332, 111_280, 240_384].map(Bytes));
    }

    #[test]
    fn small_packets_count_by_their_bytes() {
        let needed = |percent| {
            let shared_buffer = Some(SharedBuffer {
                size: Bytes(1 << 24),
                alpha: Fraction::ONE,
                cell: Some(Bytes(256)),
                reserved: Bytes(0),
                xon_offset: None,
                pool_only: None,
                small_packets: Some(Fraction::new(percent, 100)),
            });
            let switch = Switch { shared_buffer, ..Switch::new("s", Vec::new()) };
            switch.needed_headroom(Rate::from_mbps(100_000), Time(1000), Bytes(1500))
        };
        // 56,332 B of full frames take 1,536 / 1,514 of that, or 57,150 B. With as many small frames,
        // 60 of each 1,574 B are theirs: 240,384 * 0.0381 + 57,150 * 0.9619 = 64,135 B.
        assert_eq!([0, 50, 100].map(needed), [57_344, 64_256, 240_384].map(Bytes));
    }
}
