//! The shortest paths between a fabric's hosts.

use std::collections::HashMap;

use crate::Fabric;
use crate::graph::{Graph, Link, UNREACHABLE};

/// Finds paths between hosts. A path lists the ports through which a packet leaves each switch, by
/// their indices in [`Fabric::ports`].
pub struct Paths<'a> {
    graph: Graph,
    /// The index of the switch and of the port of each host that has a link.
    hosts: HashMap<&'a str, (usize, usize)>,
}

/// The first shortest path from one switch to each other. It has the switch and the port from which
/// each is reached.
pub struct PathTree(Vec<Option<(u32, u32)>>);

impl PathTree {
    /// Gives the ports on the path to a switch, the last one first.
    pub fn ports_back_from(&self, switch: usize) -> impl Iterator<Item = usize> {
        let links = std::iter::successors(self.0[switch], |(near, _)| self.0[*near as usize]);
        links.map(|(_, port)| port as usize)
    }
}

impl<'a> Paths<'a> {
    pub fn new(fabric: &'a Fabric) -> Self {
        let switches = fabric.switches.iter().enumerate();
        let ports = switches.flat_map(|(at, switch)| switch.ports.iter().map(move |it| (at, it)));
        let hosts =
            ports.enumerate().filter_map(|(at, (switch, port))| Some((port.host()?, (switch, at))));
        Self { graph: Graph::of(fabric), hosts: hosts.collect() }
    }

    /// Numbers the connected component of each of the fabric's hosts. Two hosts reach each other if
    /// they have the same number. A host without a link has none.
    pub fn components(&self, fabric: &Fabric) -> Vec<Option<usize>> {
        let mut hops = self.graph.unvisited();
        let mut components = Vec::from_iter(0..hops.len());
        for root in 0..hops.len() {
            if hops[root] == UNREACHABLE {
                self.graph.tree(root, &mut hops).for_each(|link| components[link.far] = root);
            }
        }
        fabric.hosts.iter().map(|host| Some(components[self.hosts.get(&*host.name)?.0])).collect()
    }

    /// Finds the paths that [`shortest`](Self::shortest) gives from the switch at this index.
    pub fn tree(&self, switch: usize) -> PathTree {
        let mut hops = self.graph.unvisited();
        let mut tree = vec![None; hops.len()];
        for link in self.graph.tree(switch, &mut hops) {
            tree[link.far] = Some((link.near as u32, link.port_index));
        }
        PathTree(tree)
    }

    /// Finds the first of the paths that have the fewest hops.
    pub fn shortest(&self, from: &str, to: &str) -> Option<Vec<usize>> {
        self.shortest_over(from, to, |_| true)
    }

    /// Like [`shortest`](Self::shortest), but only ports that are `is_open` lead to another switch.
    pub fn shortest_over(
        &self,
        from: &str,
        to: &str,
        is_open: impl Fn(usize) -> bool,
    ) -> Option<Vec<usize>> {
        let (&(first, _), &(last, exit)) = self.hosts.get(from).zip(self.hosts.get(to))?;
        let mut hops = self.graph.unvisited();
        let mut reached_by: Vec<Option<&Link>> = vec![None; hops.len()];
        let mut links =
            self.graph.search(first, &mut hops, |link| is_open(link.port_index as usize));
        while first != last && reached_by[last].is_none() {
            let (link, _) = links.next()?;
            reached_by[link.far].get_or_insert(link);
        }
        let backwards = std::iter::successors(reached_by[last], |link| reached_by[link.near]);
        let mut path = Vec::from_iter(backwards.map(|link| link.port_index as usize));
        path.reverse();
        path.push(exit);
        Some(path)
    }

    /// Finds the ports of every shortest path from one host to any of the hosts in `to`.
    pub fn all_shortest<'b>(&self, from: &str, to: impl Iterator<Item = &'b str>) -> Vec<usize> {
        let Some(&(first, _)) = self.hosts.get(from) else { return Vec::new() };
        let mut hops = self.graph.unvisited();
        let links = Vec::from_iter(self.graph.search(first, &mut hops, |_| true));
        let (mut ports, mut is_on_a_path) = (Vec::new(), vec![false; hops.len()]);
        let sinks = to.filter(|sink| *sink != from).filter_map(|sink| self.hosts.get(sink));
        for &(last, exit) in sinks.filter(|(last, _)| hops[*last] != UNREACHABLE) {
            is_on_a_path[last] = true;
            ports.push(exit);
        }
        for (link, _) in links.into_iter().rev() {
            if is_on_a_path[link.far] {
                is_on_a_path[link.near] = true;
                ports.push(link.port_index as usize);
            }
        }
        ports
    }
}
