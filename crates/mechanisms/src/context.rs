//! Where a mechanism is applied, for resolving and validating it.

use std::fmt;

use quench_fabric::{Fabric, Port, Switch};
use quench_units::{Packets, QueueSize, Rate};
use quench_yaml::SourceLocation;

use crate::{Configs, Link, Settings};

/// A port that has a rate, and so a queue. It prints as `s1 port 5`.
#[derive(Clone, Copy)]
pub struct EgressPort<'a> {
    pub fabric: &'a Fabric,
    pub switch: &'a Switch,
    pub port: &'a Port,
    pub rate: Rate,
}

impl EgressPort<'_> {
    /// Converts a size in bytes or in time to packets on this port.
    pub fn packets(self, size: QueueSize) -> Packets {
        size.in_packets(self.fabric.packet_size, Some(self.rate)).unwrap_or_default()
    }

    pub fn link(self) -> Link {
        let packet_size = self.fabric.packet_size;
        let depth_per_packet = self.switch.depth_per_packet(packet_size);
        Link { rate: self.rate, packet_size, depth_per_packet }
    }
}

impl fmt::Display for EgressPort<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.switch.name, self.port.id)
    }
}

/// All of one profile's mechanisms on one port.
pub struct ClassContext<'a> {
    pub port: EgressPort<'a>,
    pub configs: &'a Configs,
    pub settings: &'a Settings,
    /// The class's queue never gets this deep.
    pub buffer: Packets,
    /// Finds where the profile writes a key, such as `rcp` or `ecn.weight`.
    pub location: &'a dyn Fn(&str) -> &'a SourceLocation,
}
