//! How far each switch is from each switch that has hosts.
//!
//! Switches with the same neighbors, such as the leaves of a pod, are *twins*. Every other switch is
//! equally far from all of them, so one search of the graph serves them all.

use std::collections::{BTreeSet, HashMap};

use crate::graph::{Graph, Hops, UNREACHABLE};

pub struct Distances {
    /// The index of each switch's set of twins.
    twins: Vec<usize>,
    /// For each set of twins, the distances of all switches from the first home in the set.
    searches: Vec<Option<Search>>,
}

struct Search {
    root: usize,
    hops: Vec<Hops>,
}

impl Distances {
    pub fn new(graph: &Graph, homes: impl Iterator<Item = usize>) -> Self {
        let mut numbers = HashMap::new();
        let mut twins = Vec::new();
        for links in &graph.0 {
            let (neighbors, next) =
                (BTreeSet::from_iter(links.iter().map(|it| it.far)), numbers.len());
            twins.push(*numbers.entry(neighbors).or_insert(next));
        }
        let mut searches = Vec::from_iter((0..numbers.len()).map(|_| None));
        for root in homes {
            searches[twins[root]]
                .get_or_insert_with(|| Search { root, hops: graph.distances(root) });
        }
        Self { twins, searches }
    }

    /// Gives the index of the switch's set of twins.
    pub fn twin_set(&self, switch: usize) -> usize {
        self.twins[switch]
    }

    /// Gives each switch's distance to `home`, which must have been passed to [`new`](Self::new).
    pub fn to(&self, home: usize) -> impl Fn(usize) -> Hops {
        let search = self.searches[self.twins[home]].as_ref();
        // Exchanging two twins leaves the graph as it is.
        move |switch| match search {
            None => UNREACHABLE,
            Some(_) if switch == home => 0,
            Some(Search { root, hops }) => hops[if switch == *root { home } else { switch }],
        }
    }

    /// Whether `switch` may have other next hops to `home` than to a twin of `home`. That is so
    /// only for the twins themselves and for their neighbors.
    pub fn distinguishes_twins(&self, switch: usize, home: usize) -> bool {
        self.twins[switch] == self.twins[home] || self.to(home)(switch) == 1
    }
}
