//! Hosts around one switch.

use quench_fabric::{Fabric, MAX_PORT, Peer, Port, RATES, Switch};
use quench_units::Rate;
use serde::Serialize;

use super::keys::TopologyKeys;
use super::links::{self, Links};
use super::topology::{PartialTopology, Topology};

/// With this many senders on each further switch, those of the largest star fit on `s1`.
const MIN_GROUP: u64 = 9;

/// One switch, `s1`. Host `hN` is on port N, and the last host is the receiver.
///
/// A v1model switch has only 510 ports. With more hosts than that, the senders hang on further
/// switches, `s2` and up. Each has a link to `s1` with no delay and the rate of all its senders
/// together, on which no queue forms. The receiver is then on the last port of `s1`.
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
        if self.hosts() <= MAX_PORT {
            let ports = (1..=self.hosts()).map(|id| self.links.host_port(id, id)).collect();
            return self.links.fabric(vec![Switch::new("s1", ports)], self.hosts());
        }
        let each =
            (RATES.end().0 / self.links.rate.0).clamp(MIN_GROUP, (MAX_PORT - 1).into()) as u16;
        let (mut center, mut switches) = (Vec::new(), Vec::new());
        for (before, number) in (0..self.senders).step_by(each.into()).zip(1..) {
            let (count, name) = (each.min(self.senders - before), format!("s{}", number + 1));
            let rate = Rate(self.links.rate.0 * u64::from(count)).min(*RATES.end());
            let trunk = |id, name, port| Port {
                delay: None,
                ..self.links.port(id, rate, Peer::Switch { name, port })
            };
            let hosts = (1..=count).map(|id| self.links.host_port(id, before + id));
            center.push(trunk(number, name.clone(), count + 1));
            switches.push(Switch::new(
                name,
                hosts.chain([trunk(count + 1, "s1".into(), number)]).collect(),
            ));
        }
        center.push(self.links.host_port(center.len() as u16 + 1, self.hosts()));
        switches.insert(0, Switch::new("s1", center));
        self.links.fabric(switches, self.hosts())
    }
}
