//! Computes the paths of a bridged fabric: a shortest one to each host, and a spanning tree for
//! floods.

mod change;

use std::collections::BTreeSet;

use quench_units::ethernet::Mac;

pub use self::change::BridgedChange;
use crate::graph::{Components, Graph, Hops, Link};
use crate::{FabricView, Forwarding};

/// The port through which a switch reaches another, and how far that is.
#[derive(Clone, Copy)]
pub struct Exit {
    pub port: u16,
    pub distance: Hops,
}

pub struct Bridging {
    /// The addresses of each switch's own hosts.
    attached: Vec<Vec<Mac>>,
    /// For each switch that has hosts, the exit toward it of every other switch.
    exits: Vec<Vec<Option<Exit>>>,
    /// Each switch's ports on the spanning tree.
    pub tree: Vec<BTreeSet<u16>>,
}

impl Bridging {
    /// `segments` has each switch's state for its own hosts alone.
    pub fn new(view: FabricView<'_>, segments: &[Forwarding]) -> Self {
        let graph = view.graph();
        let macs = |own: &Forwarding| Vec::from_iter(own.mac_table.iter().map(|(mac, _)| *mac));
        let attached = Vec::from_iter(segments.iter().map(macs));
        let toward = |home: usize| {
            if attached[home].is_empty() {
                return Vec::new();
            }
            let mut exits = vec![None; attached.len()];
            for link in graph.tree(home, &mut graph.unvisited()) {
                let distance = exits[link.near].map_or(0, |exit: Exit| exit.distance) + 1;
                exits[link.far] = Some(Exit { port: link.far_port, distance });
            }
            exits
        };
        let exits = (0..attached.len()).map(toward).collect();
        Self { exits, tree: spanning_tree(&Graph::of(view.fabric), &graph), attached }
    }

    /// Gives the switches that have hosts.
    pub fn homes(&self) -> impl Iterator<Item = usize> {
        (0..self.attached.len()).filter(|&switch| !self.attached[switch].is_empty())
    }

    pub fn exit(&self, switch: usize, home: usize) -> Option<Exit> {
        *self.exits[home].get(switch)?
    }

    /// Joins a switch's `segment` to the others. It gets the port `toward` each home, and floods on
    /// the ports of `tree`.
    pub fn join(
        &self,
        segment: &mut Forwarding,
        toward: impl Fn(usize) -> Option<u16>,
        tree: &BTreeSet<u16>,
    ) {
        for (home, port) in self.homes().filter_map(|home| Some((home, toward(home)?))) {
            segment.mac_table.extend(self.attached[home].iter().map(|mac| (*mac, port)));
        }
        segment.tree.clone_from(tree);
        segment.flood.extend(tree);
        segment.flood.sort_unstable();
        segment.flood.dedup();
    }
}

/// Spans `usable` with as much as it can of the tree of the `whole` fabric, so that a failure moves
/// only the floods that crossed the failed link.
fn spanning_tree(whole: &Graph, usable: &Graph) -> Vec<BTreeSet<u16>> {
    let (mut spanned, mut preferred) = (whole.unvisited(), Vec::new());
    for root in 0..whole.0.len() {
        preferred.extend(whole.tree(root, &mut spanned));
    }
    let is_usable =
        |link: &&Link| usable.0[link.near].iter().any(|own| own.near_port == link.near_port);
    let mut components = Components::new(whole.0.len());
    let mut tree = vec![BTreeSet::new(); whole.0.len()];
    for link in preferred.into_iter().filter(is_usable).chain(usable.0.iter().flatten()) {
        if components.join(link.near, link.far) {
            tree[link.near].insert(link.near_port);
            tree[link.far].insert(link.far_port);
        }
    }
    tree
}
