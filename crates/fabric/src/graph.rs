//! The links between a fabric's switches. A switch is known by its position in the fabric.

use std::collections::{HashMap, VecDeque};

use super::{Fabric, Peer};

/// A link, seen from one end.
#[derive(Clone, Copy)]
pub struct Link {
    pub near: usize,
    pub near_port: u16,
    pub far: usize,
    pub far_port: u16,
}

/// How many links lie between two switches.
pub type Hops = u16;
pub const UNREACHABLE: Hops = Hops::MAX;

/// The links of each switch, as its ports are listed.
pub struct Graph(pub Vec<Vec<Link>>);

impl Graph {
    pub fn of(fabric: &Fabric) -> Self {
        let index: HashMap<&str, usize> =
            fabric.switches.iter().map(|switch| &*switch.name).zip(0..).collect();
        let mut all = vec![Vec::new(); fabric.switches.len()];
        for ((near, switch), links) in fabric.switches.iter().enumerate().zip(&mut all) {
            for port in &switch.ports {
                if let Some(Peer::Switch { name, port: far_port }) = &port.peer {
                    let link = |&far| Link { near, near_port: port.id, far, far_port: *far_port };
                    links.extend(index.get(&**name).map(link));
                }
            }
        }
        Self(all)
    }

    /// The links of a breadth-first tree from `root` over the switches not yet `seen`.
    pub fn tree(&self, root: usize, seen: &mut [bool]) -> Vec<Link> {
        let mut tree = Vec::new();
        let mut frontier = VecDeque::from([root]);
        seen[root] = true;
        while let Some(switch) = frontier.pop_front() {
            for link in &self.0[switch] {
                if !std::mem::replace(&mut seen[link.far], true) {
                    tree.push(*link);
                    frontier.push_back(link.far);
                }
            }
        }
        tree
    }

    /// How far each switch is from `root`.
    pub fn distances(&self, root: usize) -> Vec<Hops> {
        let mut distances = vec![UNREACHABLE; self.0.len()];
        distances[root] = 0;
        for link in self.tree(root, &mut vec![false; self.0.len()]) {
            distances[link.far] = distances[link.near].saturating_add(1);
        }
        distances
    }
}
