//! L2 forwarding for a fabric: shortest paths to hosts, and a spanning tree for floods.

use std::collections::{HashMap, VecDeque};

use quench_congestion::ethernet::Mac;

use super::{Fabric, Peer};

/// How one switch forwards.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Forwarding {
    /// The port that leads to each host.
    pub stations: Vec<(Mac, u16)>,
    /// The ports that get broadcast, multicast and unknown destinations.
    pub flood: Vec<u16>,
}

/// A link between switches, seen from one of them. Switches are known by their index.
#[derive(Clone, Copy)]
struct Link {
    near: usize,
    near_port: u16,
    far: usize,
    far_port: u16,
}

impl Fabric {
    /// The forwarding of each switch, in order.
    pub fn forwarding(&self) -> Vec<Forwarding> {
        let index: HashMap<&str, usize> =
            self.switches.iter().zip(0..).map(|(s, i)| (&*s.name, i)).collect();
        let macs: HashMap<&str, Mac> =
            self.hosts.iter().map(|host| (&*host.name, host.mac)).collect();

        let mut all = vec![Forwarding::default(); self.switches.len()];
        let mut links = vec![Vec::new(); all.len()];
        for (near, switch) in self.switches.iter().enumerate() {
            for port in &switch.ports {
                if let Some(Peer::Switch { name, port: far_port }) = &port.peer {
                    let link = |&far| Link { near, near_port: port.id, far, far_port: *far_port };
                    links[near].extend(index.get(&**name).map(link));
                } else {
                    all[near].flood.push(port.id);
                    all[near]
                        .stations
                        .extend(port.host().and_then(|host| Some((*macs.get(host)?, port.id))));
                }
            }
        }

        let attached: Vec<Vec<Mac>> =
            all.iter().map(|f| f.stations.iter().map(|(mac, _)| *mac).collect()).collect();
        let mut spanned = vec![false; all.len()];
        for (root, hosts) in attached.iter().enumerate() {
            for link in tree(&links, root, &mut spanned) {
                all[link.near].flood.push(link.near_port);
                all[link.far].flood.push(link.far_port);
            }
            if !hosts.is_empty() {
                for link in tree(&links, root, &mut vec![false; all.len()]) {
                    all[link.far].stations.extend(hosts.iter().map(|mac| (*mac, link.far_port)));
                }
            }
        }
        all.iter_mut().for_each(|forwarding| forwarding.flood.sort_unstable());
        all
    }
}

/// The links of a breadth-first tree from `root` over the switches not yet `seen`.
fn tree(links: &[Vec<Link>], root: usize, seen: &mut [bool]) -> Vec<Link> {
    let mut tree = Vec::new();
    let mut frontier = VecDeque::from([root]);
    seen[root] = true;
    while let Some(switch) = frontier.pop_front() {
        for link in &links[switch] {
            if !std::mem::replace(&mut seen[link.far], true) {
                tree.push(*link);
                frontier.push_back(link.far);
            }
        }
    }
    tree
}
