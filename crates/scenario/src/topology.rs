//! The topologies that a scenario can name.

use std::collections::HashMap;

use quench_fabric::Fabric;
use quench_units::Time;
use quench_yaml::document::Item;
use serde::Serialize;

use super::keys::TopologyKeys;
use super::{Dumbbell, FabricFile, FatTree, LeafSpine, Loader, ParkingLot, Star};

pub const MAX_HOSTS: usize = 16_384;

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub enum Topology {
    Star(Star),
    LeafSpine(LeafSpine),
    Dumbbell(Dumbbell),
    ParkingLot(ParkingLot),
    FatTree(FatTree),
    #[serde(untagged)]
    File(FabricFile),
}

/// The hosts that traffic can name, and their roles.
pub(super) struct HostGroups {
    pub hosts: Vec<String>,
    /// The number of senders, which are the first hosts. `receivers` stands for the other hosts,
    /// and `receiver` for the last.
    pub senders: usize,
    positions: HashMap<String, usize>,
}

impl HostGroups {
    pub fn new(hosts: Vec<String>, senders: usize) -> Self {
        Self { positions: hosts.iter().cloned().zip(0..).collect(), hosts, senders }
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.positions.get(name).copied()
    }
}

/// As much of a topology as could be read. Traffic is checked against the host names even if
/// another key is wrong.
#[derive(Default)]
pub(super) struct PartialTopology {
    pub complete: Option<Topology>,
    pub groups: Option<HostGroups>,
}

/// One value of a topology's `kind`.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub name: &'static str,
    read: fn(&TopologyKeys<'_>) -> PartialTopology,
    /// The keys that this kind has and some others lack. The first is the most typical of it.
    keys: &'static [&'static str],
}

pub(super) const KINDS: [Kind; 5] = [
    Kind { name: "star", read: Star::read, keys: &["senders", "rtts"] },
    Kind {
        name: "leaf-spine",
        read: LeafSpine::read,
        keys: &["leaves", "spines", "hosts_per_leaf", "uplink_rate", "rtts"],
    },
    Kind {
        name: "dumbbell",
        read: Dumbbell::read,
        keys: &["senders", "receivers", "uplink_rate", "rtts"],
    },
    Kind {
        name: "parking-lot",
        read: ParkingLot::read,
        keys: &["switches", "hosts_per_switch", "uplink_rate", "rtts"],
    },
    Kind { name: "fat-tree", read: FatTree::read, keys: &["k", "uplink_rate"] },
];

impl PartialTopology {
    pub fn read(item: Item<'_>, load: Loader<'_>) -> Self {
        let Some(keys) = TopologyKeys::open(item) else { return Self::default() };
        let names = TopologyKeys::NAMES.iter().copied();
        if let Some(path) = keys.fabric().item() {
            let others = Vec::from_iter(names.filter(|name| *name != "fabric"));
            keys.forbid(&others, "cannot stand beside `fabric`");
            return FabricFile::read(path, load);
        }
        // The kind decides which keys are needed, so the others are not checked if it is wrong.
        let likely =
            KINDS.iter().find(|kind| keys.get(kind.keys[0]).is_some()).unwrap_or(&KINDS[0]);
        let choices = KINDS.map(|kind| (kind.name, kind));
        let kind = keys.kind().required(likely.name).item().and_then(|item| item.choice(&choices));
        let Some(kind) = kind else { return Self::default() };
        for name in names.filter(|name| !kind.keys.contains(name)) {
            if let Some(owner) = KINDS.iter().find(|other| other.keys.contains(&name)) {
                keys.forbid(&[name], &format!("belongs to `kind: {}`", owner.name));
            }
        }
        (kind.read)(&keys)
    }
}

impl Topology {
    /// Gives the round-trip delay of each host's own link, in the order of the fabric's hosts.
    pub fn delays(&self) -> Vec<Time> {
        let fabric = self.fabric();
        let delays = fabric.host_delays();
        let one_way = fabric.hosts.iter().map(|host| delays.get(&*host.name).copied());
        one_way.map(|delay| delay.map_or(Time(0), |delay| delay + delay)).collect()
    }

    pub(super) fn fabric(&self) -> Fabric {
        match self {
            Self::Star(star) => star.fabric(),
            Self::LeafSpine(clos) => clos.fabric(),
            Self::Dumbbell(bell) => bell.fabric(),
            Self::ParkingLot(lot) => lot.fabric(),
            Self::FatTree(tree) => tree.fabric(),
            Self::File(file) => file.with_delays(),
        }
    }
}
