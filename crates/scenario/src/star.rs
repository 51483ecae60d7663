//! Hosts around one switch.

use quench_fabric::{Fabric, Switch};
use serde::Serialize;

use super::keys::TopologyKeys;
use super::links::{self, Links};
use super::topology::{PartialTopology, Topology};

/// One switch, `s1`. Host `hN` is on port N, and the last host is the receiver.
#[derive(Debug, Clone, Serialize)]
pub struct Star {
    pub senders: u16,
    #[serde(flatten)]
    pub links: Links,
}

impl Star {
    pub(super) fn read(keys: &TopologyKeys<'_>) -> PartialTopology {
        let senders = keys.senders().required("4").read();
        let count = senders.map(usize::from);
        let links = Links::read(keys, count, None);
        PartialTopology {
            complete: senders.zip(links).map(|(senders, links)| {
                Topology::Star(Self { senders, links: links.with_rtt_on(senders) })
            }),
            groups: count.map(|senders| links::numbered_hosts(senders + 1, senders)),
        }
    }

    fn hosts(&self) -> u16 {
        self.senders + 1
    }

    pub(super) fn fabric(&self) -> Fabric {
        let ports = (1..=self.hosts()).map(|id| self.links.host_port(id, id)).collect();
        self.links.fabric(vec![Switch::new("s1", ports)], self.hosts())
    }
}
