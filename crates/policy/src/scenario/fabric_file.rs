//! A topology that a fabric file gives.

use std::collections::HashSet;
use std::mem::take;

use quench_congestion::units::Time;
use serde::{Serialize, Serializer};

use super::topology::{Cast, Draft, MAX_HOSTS, Topology};
use super::{Loader, read_edited_file};
use crate::Fabric;
use crate::document::Item;
use crate::fabric::Switch;

/// The receiver is the last host that has a link, and the senders are the others that do.
#[derive(Debug, Clone, Serialize)]
pub struct FabricFile {
    #[serde(serialize_with = "by_name")]
    pub(super) fabric: Fabric,
    /// The addresses that had to be left out.
    #[serde(skip)]
    pub(super) warnings: Vec<String>,
}

fn by_name<S: Serializer>(_: &Fabric, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(FabricFile::NAME)
}

impl FabricFile {
    /// What a scenario that is written out calls the file.
    pub(super) const NAME: &str = "scenario.fabric.yaml";

    pub(super) fn read(path: Item<'_>, load: Loader<'_>) -> Draft {
        let Some(fabric) = Self::read_fabric(path, load) else { return Draft::default() };
        let linked: HashSet<&str> = fabric.ports().filter_map(|(_, port)| port.host()).collect();
        let names = fabric.hosts.iter().map(|host| host.name.clone());
        let (mut hosts, unlinked): (Vec<_>, Vec<_>) =
            names.partition(|name| linked.contains(&**name));
        let senders = hosts.len().saturating_sub(1);
        hosts.splice(senders..senders, unlinked);
        Draft {
            whole: Some(Topology::File(Self { fabric, warnings: Vec::new() })),
            cast: Some(Cast { hosts, senders }),
        }
    }

    /// A runner brings its own switches, so the way to the real ones is forgotten.
    fn read_fabric(path: Item<'_>, load: Loader<'_>) -> Option<Fabric> {
        let mut fabric = read_edited_file(path, load, Fabric::parse)?;
        if fabric.ports().next().is_none() {
            return path.refuse("this fabric has no port", "give its switches `ports`");
        }
        if fabric.hosts.len() > MAX_HOSTS {
            let cause = format!("this fabric has more than {MAX_HOSTS} hosts");
            return path.refuse(cause, "run a part of it");
        }
        for (switch, device_id) in fabric.switches.iter_mut().zip(1..) {
            let own = Switch::new(take(&mut switch.name), take(&mut switch.ports));
            *switch = Switch { device_id, mac: switch.mac, ..own };
        }
        Some(fabric)
    }

    /// Each host's link has half of the fabric's `rtt`, so any two hosts are that far apart.
    pub(super) fn delays(&self) -> Vec<Time> {
        vec![Time(self.fabric.rtt.unwrap_or_default().0 / 2); self.fabric.hosts.len()]
    }
}
