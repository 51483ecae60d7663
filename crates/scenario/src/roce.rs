//! Reads a scenario's `roce`: the settings of the simulated NICs' queue pairs.

pub use quench_congestion::roce::HEADERS as ROCE_HEADERS;
use quench_congestion::roce::standard_payload;
use quench_fabric::Fabric;
use quench_units::{Bytes, Time};
use quench_yaml::document::Item;
use quench_yaml::keys::Mapping;
use serde::Serialize;

use super::keys::DSCP;

/// What limits the data that a flow without a window of its own has in flight.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RoceWindow {
    #[default]
    None,
    /// What the host's link sends in the base round trip.
    Bdp,
    /// What the flow's present rate sends in the base round trip.
    Scaled,
}

const WINDOWS: [(&str, RoceWindow); 3] =
    [("none", RoceWindow::None), ("bdp", RoceWindow::Bdp), ("scaled", RoceWindow::Scaled)];

quench_yaml::mapping! {
    /// The settings of the simulator's RoCE.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Roce {
        /// The payload of a full packet, a multiple of 4 B. The default is the largest of 256, 512,
        /// 1024, 2048 and 4096 B that fits in `packet_size`.
        mtu: Option<Bytes> = Bytes(4)..=Bytes(9216);
        /// A sender asks for an ACK after at most this many packets. The default is 1.
        ack_every: u64 = 1..=1024u64, default 1;
        /// How long a sender waits for an ACK before it goes back. The default is derived from the
        /// buffers, and is at least 1 ms, or 67 ms in a lossless fabric.
        timeout: Option<Time> = Time::from_micros(1)..=Time::from_secs(3600);
        /// Limits the data in flight to what the link (`bdp`) or the flow's present rate (`scaled`)
        /// sends in `base_rtt`. The default is `none`, as in a real NIC. HPCC has its own window.
        window: RoceWindow = WINDOWS, default RoceWindow::None;
        /// The round trip from which `window` and HPCC's window are computed. The default is the
        /// fabric's longest, plus the time that a packet takes on each link of the flow.
        base_rtt: Option<Time> = Time(1)..=Time::from_secs(1);
        /// The DSCP of ACKs and NAKs. The default is that of the data.
        ack_dscp: Option<u8> = DSCP;
    }
}

impl Default for Roce {
    fn default() -> Self {
        let (mtu, timeout, window, base_rtt, ack_dscp) = Default::default();
        Self { mtu, ack_every: 1, timeout, window, base_rtt, ack_dscp }
    }
}

impl Roce {
    pub(super) fn read_for(item: Item<'_>, fabric: Option<&Fabric>) -> Option<Self> {
        let roce = Self::read(item)?;
        let (Some(mtu), Some(fabric)) = (roce.mtu, fabric) else { return Some(roce) };
        if mtu.0 % 4 != 0 {
            let fix = format!("write {}", Bytes(mtu.0 / 4 * 4));
            return item.refuse(format!("an `mtu` of {mtu} is no multiple of 4 B"), fix);
        }
        if mtu + ROCE_HEADERS > fabric.packet_size {
            let cause =
                format!("an `mtu` of {mtu} does not fit in a packet of {}", fabric.packet_size);
            return item.refuse(cause, format!("raise `packet_size` to {}", mtu + ROCE_HEADERS));
        }
        Some(roce)
    }

    /// Gives the payload of a full packet that has `room` for it.
    pub fn payload(&self, room: Bytes) -> Bytes {
        let standard = standard_payload(room);
        Bytes((self.mtu.or(standard).unwrap_or(room).min(room).0 / 4 * 4).max(4))
    }
}
