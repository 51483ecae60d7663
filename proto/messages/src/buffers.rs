//! Converts a switch's buffer settings to and from their message.

use quench_units::buffer::{BufferSettings, PortBuffer, Watchdog};
use quench_units::ethernet::Mac;
use quench_units::{Bytes, Fraction, QueueSet, Time};

use crate::v1;

/// The highest port of v1model.
const MAX_PORT: u32 = 511;
/// A watchdog with a shorter time would keep the switch busy.
const MIN_WATCHDOG_TIME: Time = Time::from_micros(10);
/// An alpha travels in these parts, unless it is exact in fewer.
const ALPHA_PARTS: u64 = 1 << 20;

impl From<&BufferSettings> for v1::Buffers {
    fn from(settings: &BufferSettings) -> Self {
        let port = |port: &PortBuffer| {
            let denominator = port.alpha.denominator().min(ALPHA_PARTS);
            v1::PortBuffer {
                port: port.id.into(),
                alpha_numerator: port.alpha.of(denominator) as u32,
                alpha_denominator: denominator as u32,
                limit_bytes: port.limit.map(|limit| limit.0),
                headroom_bytes: port.headroom.0,
                lossless_queues: port.lossless.0.into(),
                reserving_queues: port.reserving.0.into(),
            }
        };
        Self {
            pool_bytes: settings.pool.map(|pool| pool.0),
            cell_bytes: settings.cell.0,
            reserved_bytes: settings.reserved.0,
            xon_offset_bytes: settings.xon_offset.0,
            watchdog_detection_ns: settings.watchdog.detection.0,
            watchdog_restoration_ns: settings.watchdog.drops_for.map(|time| time.0),
            mac: settings.mac.to_bits(),
            ports: settings.ports.iter().map(port).collect(),
        }
    }
}

impl TryFrom<&v1::Buffers> for BufferSettings {
    type Error = String;

    fn try_from(message: &v1::Buffers) -> Result<Self, String> {
        let port = |port: &v1::PortBuffer| {
            let [lossless, reserving] =
                [port.lossless_queues, port.reserving_queues].map(u8::try_from);
            let is_valid = port.port <= MAX_PORT && port.alpha_denominator != 0;
            let (true, Ok(lossless), Ok(reserving)) = (is_valid, lossless, reserving) else {
                return Err(format!(
                    "the buffer of port {} needs a port up to {MAX_PORT}, an alpha, and sets of 8 bits",
                    port.port
                ));
            };
            Ok(PortBuffer {
                id: port.port as u16,
                alpha: Fraction::new(port.alpha_numerator.into(), port.alpha_denominator.into()),
                limit: port.limit_bytes.map(Bytes),
                headroom: Bytes(port.headroom_bytes),
                lossless: QueueSet(lossless),
                reserving: QueueSet(reserving),
            })
        };
        let detection = Time(message.watchdog_detection_ns);
        if !(1..=1 << 18).contains(&message.cell_bytes) || detection < MIN_WATCHDOG_TIME {
            return Err(format!(
                "buffers need a cell of 1 B to 256 KiB, and a watchdog of at least {MIN_WATCHDOG_TIME}"
            ));
        }
        Ok(Self {
            pool: message.pool_bytes.map(Bytes),
            cell: Bytes(message.cell_bytes),
            reserved: Bytes(message.reserved_bytes),
            xon_offset: Bytes(message.xon_offset_bytes),
            watchdog: Watchdog { detection, drops_for: message.watchdog_restoration_ns.map(Time) },
            mac: Mac::from_bits(message.mac),
            ports: message.ports.iter().map(port).collect::<Result<_, _>>()?,
        })
    }
}
