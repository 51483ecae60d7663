//! A routed fabric of two tiers.

use quench_fabric::{Fabric, Mode, Peer, Switch};
use quench_units::Rate;
use serde::Serialize;

use super::keys::TopologyKeys;
use super::links::{self, Links};
use super::topology::{PartialTopology, Topology};

/// Each of `leaf1`, `leaf2`, ... has a link to each of `spine1`, `spine2`, ...
///
/// Hosts are numbered leaf by leaf. A leaf has its hosts on its first ports and then the spines,
/// and port N of a spine leads to leaf N. The last host is the receiver, and the senders are the
/// hosts of the other leaves.
#[derive(Debug, Clone, Serialize)]
pub struct LeafSpine {
    pub leaves: u16,
    pub spines: u16,
    pub hosts_per_leaf: u16,
    /// The rate of the links between leaves and spines.
    pub uplink_rate: Rate,
    #[serde(flatten)]
    pub links: Links,
}

impl LeafSpine {
    pub(super) fn read(keys: &TopologyKeys<'_>) -> PartialTopology {
        let leaves = keys.leaves().required("3").read();
        let spines = keys.spines().required("2").read();
        let (each, groups) = links::hosts_of_each(keys.hosts_per_leaf(), leaves).unzip();
        let complete =
            Links::with_uplinks(keys, groups.as_ref()).and_then(|(links, uplink_rate)| {
                Some(Topology::LeafSpine(Self {
                    leaves: leaves?,
                    spines: spines?,
                    hosts_per_leaf: each?,
                    uplink_rate,
                    links,
                }))
            });
        PartialTopology { complete, groups }
    }

    fn hosts(&self) -> u16 {
        self.leaves * self.hosts_per_leaf
    }

    pub(super) fn fabric(&self) -> Fabric {
        let each = self.hosts_per_leaf;
        let trunk =
            |id, name, port| self.links.port(id, self.uplink_rate, Peer::Switch { name, port });
        let leaves = (1..=self.leaves).map(|leaf| {
            let down = (1..=each).map(|id| self.links.host_port(id, (leaf - 1) * each + id));
            let up = (1..=self.spines).map(|spine| trunk(each + spine, spine_name(spine), leaf));
            Switch::new(leaf_name(leaf), down.chain(up).collect())
        });
        let spines = (1..=self.spines).map(|spine| {
            let down = (1..=self.leaves).map(|leaf| trunk(leaf, leaf_name(leaf), each + spine));
            Switch::new(spine_name(spine), down.collect())
        });
        let switches = leaves.chain(spines).collect();
        Fabric { forwarding: Mode::Routed, ..self.links.fabric(switches, self.hosts()) }
    }
}

fn leaf_name(number: u16) -> String {
    format!("leaf{number}")
}

fn spine_name(number: u16) -> String {
    format!("spine{number}")
}
