//! Switches in a row, each linked to the next: the dumbbell and the parking lot.

use quench_fabric::{Fabric, Peer, Switch};
use quench_units::Rate;
use serde::Serialize;

use super::keys::{HOSTS_PER_SWITCH, TopologyKeys};
use super::links::{self, Links};
use super::topology::{PartialTopology, Topology};

/// Two switches, of which `s1` has the senders and `s2` the receivers.
#[derive(Debug, Clone, Serialize)]
pub struct Dumbbell {
    pub senders: u16,
    pub receivers: u16,
    /// The rate of the link between the switches.
    pub uplink_rate: Rate,
    #[serde(flatten)]
    pub links: Links,
}

/// A row of switches. The senders are the hosts of all switches but the last.
#[derive(Debug, Clone, Serialize)]
pub struct ParkingLot {
    pub switches: u16,
    pub hosts_per_switch: u16,
    /// The rate of the links between switches.
    pub uplink_rate: Rate,
    #[serde(flatten)]
    pub links: Links,
}

impl Dumbbell {
    pub(super) fn read(keys: &TopologyKeys<'_>) -> PartialTopology {
        let senders =
            keys.senders().required("4").item().and_then(|it| it.integer(HOSTS_PER_SWITCH));
        let sizes = senders.and_then(|senders| Some((senders, keys.receivers().read_or(senders)?)));
        let groups =
            sizes.map(|(near, far)| links::numbered_hosts((near + far).into(), near.into()));
        let links = Links::with_uplinks(keys, groups.as_ref());
        let complete = sizes.zip(links).map(|((senders, receivers), (links, uplink_rate))| {
            let links = links.with_rtt_on(senders);
            Topology::Dumbbell(Self { senders, receivers, uplink_rate, links })
        });
        PartialTopology { complete, groups }
    }

    pub(super) fn fabric(&self) -> Fabric {
        row(&self.links, self.uplink_rate, &[self.senders, self.receivers])
    }
}

impl ParkingLot {
    pub(super) fn read(keys: &TopologyKeys<'_>) -> PartialTopology {
        let switches = keys.switches().required("3").read();
        let (each, groups) = links::hosts_of_each(keys.hosts_per_switch(), switches).unzip();
        let links = Links::with_uplinks(keys, groups.as_ref());
        let complete = switches.zip(each).zip(links).map(
            |((switches, hosts_per_switch), (links, uplink_rate))| {
                Topology::ParkingLot(Self { switches, hosts_per_switch, uplink_rate, links })
            },
        );
        PartialTopology { complete, groups }
    }

    pub(super) fn fabric(&self) -> Fabric {
        row(&self.links, self.uplink_rate, &vec![self.hosts_per_switch; self.switches.into()])
    }
}

/// Builds a row of switches with `sizes` hosts each. A switch's first ports lead to its hosts, the
/// next port to the following switch, and the last to the previous switch.
fn row(links: &Links, rate: Rate, sizes: &[u16]) -> Fabric {
    let name = |at: usize| format!("s{}", at + 1);
    let next_port = |at: usize| sizes[at] + 1;
    let previous_port = |at: usize| next_port(at) + u16::from(at + 1 < sizes.len());
    let trunk = |id, at, port| links.port(id, rate, Peer::Switch { name: name(at), port });
    let (mut switches, mut hosts) = (Vec::new(), 0);
    for (at, &size) in sizes.iter().enumerate() {
        let mut ports: Vec<_> = (1..=size).map(|id| links.host_port(id, hosts + id)).collect();
        ports.extend(
            (at + 1 < sizes.len()).then(|| trunk(next_port(at), at + 1, previous_port(at + 1))),
        );
        ports.extend((at > 0).then(|| trunk(previous_port(at), at - 1, next_port(at - 1))));
        switches.push(Switch::new(name(at), ports));
        hosts += size;
    }
    links.fabric(switches, hosts)
}
