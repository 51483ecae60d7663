//! A mechanism's P4 controls, and the actions that configure them.

use quench_units::{Bytes, Packets, Rate};

/// A probability of 1, in the fixed-point format of `quench_probability_t`.
pub const PROBABILITY_ONE: u64 = 1 << 31;

/// An action's name, and the name and value of each of its parameters.
pub type Action = (&'static str, Vec<(&'static str, u64)>);

/// A control of `p4/include/quench/`, which has one table.
#[derive(Debug, PartialEq, Eq)]
pub struct Control {
    /// The policy key that turns the control on.
    pub key: &'static str,
    /// The control's name in P4, such as `QuenchEcnMarker`.
    pub name: &'static str,
    /// Its file in `p4/include/quench/`.
    pub file: &'static str,
    /// Its table's `@name`, without the leading dot, such as `quench_ecn`.
    pub table: &'static str,
    pub scope: Scope,
    /// The control's bit in `quench_uses_t`, by which the program skips it for other classes. It is
    /// `None` for a control that is applied to every packet.
    pub uses_bit: Option<u32>,
}

/// What a control's table is keyed by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Each class of a port has its own entry.
    Class,
    /// The classes of a port share one entry.
    Port,
}

/// What the fixed-point parameters of an action depend on.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub rate: Rate,
    /// The size of an IP packet.
    pub packet_size: Bytes,
    /// How much a full packet adds to the depth that P4 sees. It is 1 where queues count packets.
    pub depth_per_packet: u64,
}

impl Link {
    /// Converts a number of full packets to the depth that P4 sees.
    pub fn depth(self, packets: Packets) -> u64 {
        packets.0 * self.depth_per_packet
    }
}
