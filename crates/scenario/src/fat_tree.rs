//! The three-tier fat tree of "A Scalable, Commodity Data Center Network Architecture", by
//! Al-Fares, Loukissas and Vahdat.

use quench_fabric::{Fabric, Mode, Peer, Switch};
use quench_units::Rate;
use serde::Serialize;

use super::keys::{FAT_TREE_K, TopologyKeys};
use super::links::{self, Links};
use super::topology::{PartialTopology, Topology};

/// Each switch has `k` ports. All ports of a core switch lead down, and the first half of any other
/// switch's. Each of the `k` pods has `k / 2` switches `edgeN` and as many `aggN`. The senders are
/// the hosts of all edge switches but the last.
#[derive(Debug, Clone, Serialize)]
pub struct FatTree {
    pub k: u16,
    /// The rate of the links between switches.
    pub uplink_rate: Rate,
    #[serde(flatten)]
    pub links: Links,
}

impl FatTree {
    pub(super) fn read(keys: &TopologyKeys<'_>) -> PartialTopology {
        let k = keys.k().required("4").item().and_then(|item| match item.integer(FAT_TREE_K)? {
            k if k % 2 == 0 => Some(k),
            k => item.refuse("`k` must be even", format!("write {} or {}", k - 1, k + 1)),
        });
        let groups =
            k.map(usize::from).map(|k| links::numbered_hosts(k * k * k / 4, k * k * k / 4 - k / 2));
        let links = Links::with_uplinks(keys, groups.as_ref().filter(|_| !keys.rtts().is_given()));
        let complete = k
            .zip(links)
            .map(|(k, (links, uplink_rate))| Topology::FatTree(Self { k, uplink_rate, links }));
        PartialTopology { complete, groups }
    }

    fn hosts(&self) -> u16 {
        self.k.pow(3) / 4
    }

    pub(super) fn fabric(&self) -> Fabric {
        // Switches and ports count from 0 here, and from 1 in the fabric.
        let (k, half) = (self.k, self.k / 2);
        let name = |tier: &str, at: u16| format!("{tier}{}", at + 1);
        let trunk = |id: u16, tier, at, port: u16| {
            let peer = Peer::Switch { name: name(tier, at), port: port + 1 };
            self.links.port(id + 1, self.uplink_rate, peer)
        };
        let edges = (0..k * half).map(|at| {
            let (first, own) = (at - at % half, at % half);
            let down = (1..=half).map(|id| self.links.host_port(id, at * half + id));
            let up = (0..half).map(|n| trunk(half + n, "agg", first + n, own));
            Switch::new(name("edge", at), down.chain(up).collect())
        });
        let aggregation = (0..k * half).map(|at| {
            let (pod, own) = (at / half, at % half);
            let down = (0..half).map(|n| trunk(n, "edge", pod * half + n, half + own));
            let up = (0..half).map(|n| trunk(half + n, "core", own * half + n, pod));
            Switch::new(name("agg", at), down.chain(up).collect())
        });
        let cores = (0..half * half).map(|at| {
            let down =
                (0..k).map(|pod| trunk(pod, "agg", pod * half + at / half, half + at % half));
            Switch::new(name("core", at), down.collect())
        });
        let switches = edges.chain(aggregation).chain(cores).collect();
        Fabric { forwarding: Mode::Routed, ..self.links.fabric(switches, self.hosts()) }
    }
}
