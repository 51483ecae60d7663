//! The graph of a fabric's switches, and the one breadth-first search over it.
//!
//! A switch is identified by its index in the fabric.

use std::collections::{HashMap, VecDeque};

use super::{Fabric, Peer};

/// A link between two switches, seen from the `near` end.
#[derive(Clone, Copy)]
pub struct Link {
    pub near: usize,
    pub near_port: u16,
    pub far: usize,
    pub far_port: u16,
    /// The index of the near port in [`Fabric::ports`].
    pub port_index: u32,
}

/// How many links lie between two switches.
pub type Hops = u16;
pub const UNREACHABLE: Hops = Hops::MAX;

/// Holds the links of each switch, in the order of its ports.
pub struct Graph(pub Vec<Vec<Link>>);

impl Graph {
    pub fn of(fabric: &Fabric) -> Self {
        let index: HashMap<&str, usize> =
            fabric.switches.iter().map(|switch| &*switch.name).zip(0..).collect();
        let mut all = vec![Vec::new(); fabric.switches.len()];
        let mut port_indices = 0..;
        for ((near, switch), links) in fabric.switches.iter().enumerate().zip(&mut all) {
            for (port, port_index) in switch.ports.iter().zip(&mut port_indices) {
                if let Some(Peer::Switch { name, port: far_port }) = &port.peer {
                    let link = |&far| Link {
                        near,
                        near_port: port.id,
                        far,
                        far_port: *far_port,
                        port_index,
                    };
                    links.extend(index.get(&**name).map(link));
                }
            }
        }
        Self(all)
    }

    /// Gives every link that lies on a shortest path from `root`, nearest first, and whether it is
    /// the first to reach its far switch. The search follows only the links that are `is_open`.
    ///
    /// `hops` receives each switch's distance, and must start as [`unvisited`](Self::unvisited).
    pub fn search<'g>(
        &'g self,
        root: usize,
        hops: &mut [Hops],
        is_open: impl Fn(&Link) -> bool,
    ) -> impl Iterator<Item = (&'g Link, bool)> {
        hops[root] = 0;
        let (mut links, mut frontier) = (self.0[root].iter(), VecDeque::new());
        let mut distance: Hops = 1;
        std::iter::from_fn(move || {
            loop {
                if let Some(link) = links.find(|link| hops[link.far] >= distance && is_open(link)) {
                    let is_first = std::mem::replace(&mut hops[link.far], distance) == UNREACHABLE;
                    if is_first {
                        frontier.push_back(link.far);
                    }
                    return Some((link, is_first));
                }
                let near = frontier.pop_front()?;
                (links, distance) = (self.0[near].iter(), (hops[near] + 1).min(UNREACHABLE - 1));
            }
        })
    }

    /// Gives the links of a breadth-first tree from `root`. It leaves out the switches that an
    /// earlier search with the same `hops` has reached.
    pub fn tree<'g>(&'g self, root: usize, hops: &mut [Hops]) -> impl Iterator<Item = &'g Link> {
        self.search(root, hops, |_| true).filter_map(|(link, is_first)| is_first.then_some(link))
    }

    /// Gives the distances with which a search starts.
    pub fn unvisited(&self) -> Vec<Hops> {
        vec![UNREACHABLE; self.0.len()]
    }

    /// Gives each switch's distance from `root`.
    pub fn distances(&self, root: usize) -> Vec<Hops> {
        let mut hops = self.unvisited();
        self.tree(root, &mut hops).for_each(drop);
        hops
    }
}

/// Disjoint sets of switches or other nodes, which links join one by one.
#[derive(Clone)]
pub struct Components(Vec<usize>);

impl Components {
    pub fn new(switches: usize) -> Self {
        Self((0..switches).collect())
    }

    /// Gives the switch that stands for the set of `switch`.
    pub fn find(&mut self, mut switch: usize) -> usize {
        while self.0[switch] != switch {
            self.0[switch] = self.0[self.0[switch]];
            switch = self.0[switch];
        }
        switch
    }

    /// Joins the sets of two switches, and gives true if they were apart.
    pub fn join(&mut self, one: usize, other: usize) -> bool {
        let (one, other) = (self.find(one), self.find(other));
        self.0[other] = one;
        one != other
    }
}
