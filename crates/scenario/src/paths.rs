//! The ways from one host to another.

use std::collections::{HashMap, VecDeque};

use quench_fabric::{Fabric, Peer};

/// A fabric's links. A port is known by its position in [`Fabric::ports`].
pub struct Paths<'a> {
    /// For each switch, its ports that lead to another switch, with that switch.
    trunks: Vec<Vec<(usize, usize)>>,
    /// For each host that has a link, its switch and its port.
    hosts: HashMap<&'a str, (usize, usize)>,
}

impl<'a> Paths<'a> {
    pub fn new(fabric: &'a Fabric) -> Self {
        let index: HashMap<&str, usize> =
            fabric.switches.iter().map(|switch| &*switch.name).zip(0..).collect();
        let mut paths = Self { trunks: vec![Vec::new(); index.len()], hosts: HashMap::new() };
        for (position, (switch, port)) in fabric.ports().enumerate() {
            let near = index[&*switch.name];
            match &port.peer {
                Some(Peer::Host(host)) => _ = paths.hosts.insert(host, (near, position)),
                Some(Peer::Switch { name, .. }) => {
                    paths.trunks[near].extend(index.get(&**name).map(|&far| (position, far)));
                }
                None => {}
            }
        }
        paths
    }

    /// For each of the fabric's hosts that has a link, a number that all those which it reaches share.
    pub(super) fn islands(&self, fabric: &Fabric) -> Vec<Option<usize>> {
        let mut islands = vec![None; self.trunks.len()];
        for first in 0..islands.len() {
            let mut frontier = vec![first];
            while let Some(near) = frontier.pop() {
                if islands[near].is_none() {
                    islands[near] = Some(first);
                    frontier.extend(self.trunks[near].iter().map(|(_, far)| far));
                }
            }
        }
        fabric.hosts.iter().map(|host| islands[self.hosts.get(&*host.name)?.0]).collect()
    }

    /// The ports that a packet leaves through, on the first of the paths of fewest hops.
    pub fn shortest(&self, from: &str, to: &str) -> Option<Vec<usize>> {
        self.shortest_over(from, to, |_| true)
    }

    /// The ports of every path of fewest hops from one host to any of the others.
    pub(super) fn all_shortest<'b>(
        &self,
        from: &str,
        to: impl Iterator<Item = &'b str>,
    ) -> Vec<usize> {
        let Some(&(first, _)) = self.hosts.get(from) else { return Vec::new() };
        let (mut hops, mut by_distance) = (vec![None; self.trunks.len()], vec![first]);
        hops[first] = Some(0);
        let mut visited = 0;
        while let Some(&near) = by_distance.get(visited) {
            visited += 1;
            for &(_, far) in &self.trunks[near] {
                if hops[far].is_none() {
                    hops[far] = hops[near].map(|hops| hops + 1);
                    by_distance.push(far);
                }
            }
        }
        let (mut ports, mut is_on_a_path) = (Vec::new(), vec![false; hops.len()]);
        let sinks = to.filter(|sink| *sink != from).filter_map(|sink| self.hosts.get(sink));
        for &(last, exit) in sinks.filter(|(last, _)| hops[*last].is_some()) {
            is_on_a_path[last] = true;
            ports.push(exit);
        }
        for &near in by_distance.iter().rev() {
            for &(port, far) in &self.trunks[near] {
                if is_on_a_path[far] && hops[far] > hops[near] {
                    is_on_a_path[near] = true;
                    ports.push(port);
                }
            }
        }
        ports
    }

    /// Like [`shortest`](Self::shortest), where only the `open` ports lead from one switch to another.
    pub fn shortest_over(
        &self,
        from: &str,
        to: &str,
        open: impl Fn(usize) -> bool,
    ) -> Option<Vec<usize>> {
        let (&(first, _), &(last, exit)) = self.hosts.get(from).zip(self.hosts.get(to))?;
        // For each switch that was reached, the port and the switch before it.
        let mut before = vec![None; self.trunks.len()];
        let mut frontier = VecDeque::from([first]);
        while let Some(near) = frontier.pop_front().filter(|&near| near != last) {
            for &(port, far) in &self.trunks[near] {
                if far != first && before[far].is_none() && open(port) {
                    before[far] = Some((port, near));
                    frontier.push_back(far);
                }
            }
        }
        let (mut path, mut switch) = (vec![exit], last);
        while switch != first {
            let (port, previous) = before[switch]?;
            path.push(port);
            switch = previous;
        }
        path.reverse();
        Some(path)
    }
}
