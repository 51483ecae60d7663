//! Hosts around one switch.

use quench_fabric::{Fabric, Switch};
use quench_yaml::document::Fields;
use serde::Serialize;

use super::parts::{self, Links, MAX_HOSTS_PER_SWITCH};
use super::topology::{Draft, Topology};

/// One switch, `s1`. Host `hN` is on port N, and the last host is the receiver.
#[derive(Debug, Clone, Serialize)]
pub struct Star {
    pub senders: u16,
    #[serde(flatten)]
    pub links: Links,
}

impl Star {
    pub(super) fn read(fields: &Fields<'_>) -> Draft {
        let senders =
            fields.require("senders", "4").and_then(|item| item.integer(1..=MAX_HOSTS_PER_SWITCH));
        let count = senders.map(usize::from);
        let links = Links::read(fields, count, None);
        Draft {
            whole: senders.zip(links).map(|(senders, links)| {
                Topology::Star(Self { senders, links: links.with_rtt_on(senders) })
            }),
            cast: count.map(|senders| parts::cast(senders + 1, senders)),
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
