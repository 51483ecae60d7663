//! The topologies that a scenario can name.

use quench_fabric::Fabric;
use quench_units::Time;
use quench_yaml::document::{Fields, Item};
use serde::Serialize;

use super::{Dumbbell, FabricFile, FatTree, LeafSpine, Loader, ParkingLot, Star};

pub(super) const MAX_HOSTS: usize = 4096;

const KEYS: [&str; 17] = [
    "kind",
    "senders",
    "receivers",
    "leaves",
    "spines",
    "hosts_per_leaf",
    "switches",
    "hosts_per_switch",
    "k",
    "rate",
    "uplink_rate",
    "rtt",
    "rtts",
    "link_delay",
    "buffer",
    "packet_size",
    "fabric",
];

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

/// The hosts that traffic can name.
pub(super) struct Cast {
    pub hosts: Vec<String>,
    /// `senders` stands for so many of the first hosts, `receivers` for the others, and `receiver`
    /// for the last.
    pub senders: usize,
}

/// As much of a topology as could be read.
#[derive(Default)]
pub(super) struct Draft {
    pub whole: Option<Topology>,
    pub cast: Option<Cast>,
}

/// Its word, its reader, and the keys that not every kind has.
type Kind = (&'static str, fn(&Fields<'_>) -> Draft, &'static [&'static str]);

const KINDS: [Kind; 5] = [
    ("star", Star::read, &["senders", "rtts"]),
    ("leaf-spine", LeafSpine::read, &["leaves", "spines", "hosts_per_leaf", "uplink_rate", "rtts"]),
    ("dumbbell", Dumbbell::read, &["senders", "receivers", "uplink_rate", "rtts"]),
    ("parking-lot", ParkingLot::read, &["switches", "hosts_per_switch", "uplink_rate", "rtts"]),
    ("fat-tree", FatTree::read, &["k", "uplink_rate"]),
];

impl Draft {
    pub fn read(item: Item<'_>, load: Loader<'_>) -> Self {
        let Some(fields) = item.fields(&KEYS) else { return Self::default() };
        if let Some(path) = fields.get("fabric") {
            fields.forbid(&KEYS[..KEYS.len() - 1], "cannot stand beside `fabric`");
            return FabricFile::read(path, load);
        }
        // The kind decides which keys are needed, so nothing more is said of a wrong one.
        let likely = KINDS.iter().find(|kind| fields.get(kind.2[0]).is_some()).unwrap_or(&KINDS[0]);
        let kinds = KINDS.map(|kind| (kind.0, kind));
        let kind = fields.require("kind", likely.0).and_then(|kind| kind.choice(&kinds));
        let Some((_, read, own)) = kind else { return Self::default() };
        for key in KEYS.into_iter().filter(|key| !own.contains(key)) {
            if let Some((owner, ..)) = KINDS.iter().find(|kind| kind.2.contains(&key)) {
                fields.forbid(&[key], &format!("belongs to `kind: {owner}`"));
            }
        }
        read(&fields)
    }
}

impl Topology {
    /// The delay of each host's own link, there and back, in the order of the fabric's hosts.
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
