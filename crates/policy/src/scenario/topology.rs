//! The topologies that a scenario can name.

use quench_congestion::units::Time;
use serde::Serialize;

use super::{FabricFile, LeafSpine, Loader, Star};
use crate::Fabric;
use crate::document::{Fields, Item};

pub(super) const MAX_HOSTS: usize = 4096;

const KEYS: [&str; 12] = [
    "kind",
    "senders",
    "leaves",
    "spines",
    "hosts_per_leaf",
    "rate",
    "uplink_rate",
    "rtt",
    "rtts",
    "buffer",
    "packet_size",
    "fabric",
];

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Topology {
    Star(Star),
    LeafSpine(LeafSpine),
    #[serde(untagged)]
    File(FabricFile),
}

/// The hosts that traffic can name.
pub(super) struct Cast {
    pub hosts: Vec<String>,
    /// `senders` stands for so many of the first hosts, and `receiver` for the last host.
    pub senders: usize,
}

/// As much of a topology as could be read.
#[derive(Default)]
pub(super) struct Draft {
    pub whole: Option<Topology>,
    pub cast: Option<Cast>,
}

type Reader = fn(&Fields<'_>) -> Draft;

impl Draft {
    pub fn read(item: Item<'_>, load: Loader<'_>) -> Self {
        let Some(fields) = item.fields(&KEYS) else { return Self::default() };
        if let Some(path) = fields.get("fabric") {
            fields.forbid(&KEYS[..KEYS.len() - 1], "cannot stand beside `fabric`");
            return FabricFile::read(path, load);
        }
        // The kind decides which keys are needed, so nothing more is said of a wrong one.
        let kinds = [("star", Star::read as Reader), ("leaf-spine", LeafSpine::read)];
        let example = if fields.get("leaves").is_some() { "leaf-spine" } else { "star" };
        let read = fields.require("kind", example).and_then(|kind| kind.choice(&kinds));
        read.map(|read| read(&fields)).unwrap_or_default()
    }
}

impl Topology {
    /// The delay added on each host's link, there and back, in the order of the fabric's hosts.
    pub fn delays(&self) -> Vec<Time> {
        match self {
            Self::Star(star) => star.links.delays(star.hosts()),
            Self::LeafSpine(clos) => clos.links.delays(clos.hosts()),
            Self::File(file) => file.delays(),
        }
    }

    pub(super) fn fabric(&self) -> Fabric {
        match self {
            Self::Star(star) => star.fabric(),
            Self::LeafSpine(clos) => clos.fabric(),
            Self::File(file) => file.fabric.clone(),
        }
    }
}
