//! A fabric without the links that traffic must avoid, and the choice of those links.

use std::collections::{HashMap, HashSet};

use crate::graph::{Components, Graph};
use crate::{Fabric, LinkId, LinkSet};

/// The part of a fabric that carries traffic.
#[derive(Clone, Copy)]
pub struct FabricView<'a> {
    pub(crate) fabric: &'a Fabric,
    pub(crate) avoided: &'a LinkSet,
}

impl Fabric {
    pub fn without<'a>(&'a self, avoided: &'a LinkSet) -> FabricView<'a> {
        FabricView { fabric: self, avoided }
    }

    /// Gives those of the `unwanted` links that traffic can do without.
    ///
    /// Hosts that the fabric connects stay connected, because a link that is the only path is better
    /// than none even if it seems dead. Where there is a choice, the earliest of `unwanted` stays.
    /// The links that stay form no cycle, so they attract no traffic that has another path.
    pub fn avoidable(&self, unwanted: &[LinkId]) -> LinkSet {
        let index: HashMap<_, usize> = self.switches.iter().map(|it| &it.name).zip(0..).collect();
        let ends = |link: &LinkId| {
            let [near, far] = link.ends().each_ref().map(|end| index.get(&end.switch).copied());
            let (near, far) = near.zip(far)?;
            let port = self.switches[near].ports.iter().find(|it| it.id == link.ends()[0].port)?;
            (self.switches[near].link(port).as_ref() == Some(link)).then_some([near, far])
        };
        let unwanted = Vec::from_iter(unwanted.iter().filter_map(|link| Some((link, ends(link)?))));
        let mut avoided = LinkSet::from_iter(unwanted.iter().map(|(link, _)| (*link).clone()));

        let mut islands = Components::new(self.switches.len());
        for link in self.without(&avoided).graph().0.iter().flatten() {
            islands.join(link.near, link.far);
        }
        let has_hosts =
            |&switch: &usize| self.switches[switch].edge_ports(self.forwarding).next().is_some();
        let homes = (0..self.switches.len()).filter(has_hosts);
        let inhabited: HashSet<usize> = homes.map(|switch| islands.find(switch)).collect();

        let (mut joined, mut kept) = (islands.clone(), Vec::new());
        for (link, [near, far]) in unwanted {
            if joined.join(near, far) {
                kept.push((link, [islands.find(near), islands.find(far)]));
            }
        }
        // A link that leads only to switches without hosts connects nothing.
        loop {
            let mut degrees = vec![0; self.switches.len()];
            kept.iter().flat_map(|(_, ends)| ends).for_each(|&island| degrees[island] += 1);
            let is_dead_end = |island: &usize| degrees[*island] == 1 && !inhabited.contains(island);
            let before = kept.len();
            kept.retain(|(_, ends)| !ends.iter().any(is_dead_end));
            if kept.len() == before {
                break;
            }
        }
        for (link, _) in kept {
            avoided.remove(link);
        }
        avoided
    }

    /// Adds to the `avoided` links those that were `out_of_use`, unless hosts need them. Such links
    /// wait for a return of their own, in which every switch on their paths gets its routes first.
    pub fn delaying_returns(&self, avoided: &LinkSet, out_of_use: &LinkSet) -> LinkSet {
        if out_of_use.is_subset(avoided) {
            return avoided.clone();
        }
        let unwanted = Vec::from_iter(out_of_use.difference(avoided).chain(avoided).cloned());
        &self.avoidable(&unwanted) | avoided
    }
}

impl FabricView<'_> {
    pub fn avoided(&self) -> &LinkSet {
        self.avoided
    }

    pub(crate) fn graph(self) -> Graph {
        let ends = self.avoided.iter().flat_map(LinkId::ends);
        let closed: HashSet<_> = ends.map(|end| (&*end.switch, end.port)).collect();
        let mut graph = Graph::of(self.fabric);
        for (links, switch) in graph.0.iter_mut().zip(&self.fabric.switches) {
            links.retain(|link| !closed.contains(&(&*switch.name, link.near_port)));
        }
        graph
    }
}
