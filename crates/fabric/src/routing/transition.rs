//! The order in which routes change when the fabric does.

use std::collections::{BTreeSet, HashMap};

use super::destinations::{Destinations, HomeGroup};
use super::{NextHop, Router, Routing, homes};
use crate::graph::{Hops, UNREACHABLE};
use crate::{Fabric, Mode, Pipeline};

/// A change from one routed fabric's paths to another's, during which no packet loops or is sent to
/// a switch that is not ready for it.
///
/// The change goes in rounds, and each round changes the routes that are one hop further from their
/// home. A packet that reaches a changed route therefore meets only changed routes from there on. A
/// round begins when all switches have finished the previous one.
#[derive(Debug, Clone, Default)]
pub struct Transition {
    /// Each switch's intermediate router in each round but the last. It is `None` once the switch
    /// has its final routes.
    pub rounds: Vec<Vec<Option<Router>>>,
    /// The switches whose next hops change. The others need not keep to the rounds.
    pub changed_switches: BTreeSet<usize>,
}

impl Fabric {
    /// Plans the change from `earlier`. The result has no rounds if the order of the switches does
    /// not matter.
    pub fn transition_from(&self, earlier: &Self) -> Transition {
        if (earlier.forwarding, self.forwarding) != (Mode::Routed, Mode::Routed) {
            return Transition::default();
        }
        let change = Change::new(earlier, self);
        let distances = |switch: usize| match self.switches[switch].pipeline {
            Pipeline::Quench => change.distances_that_change(switch),
            Pipeline::External => BTreeSet::new(),
        };
        let switches = 0..self.switches.len();
        let changes = Vec::from_iter(switches.clone().map(distances));
        let mut reaches: BTreeSet<Hops> = changes.iter().flatten().copied().collect();
        reaches.pop_last();

        let router = |switch: usize, reach: Hops| {
            let is_pending = changes[switch].last().is_some_and(|&farthest| farthest > reach);
            is_pending.then(|| change.router(switch, reach))
        };
        let round = |reach| switches.clone().map(|switch| router(switch, reach)).collect();
        Transition {
            rounds: reaches.into_iter().map(round).collect(),
            changed_switches: switches
                .clone()
                .filter(|&switch| !changes[switch].is_empty())
                .collect(),
        }
    }
}

/// The routes of two fabrics. Switches are known by their positions in the new one.
struct Change<'a> {
    old: Routing<'a>,
    new: Routing<'a>,
    /// Each switch's position in the old fabric.
    old_switches: Vec<Option<usize>>,
    /// Like `old_switches`, but only for the switches that had hosts in the old fabric.
    old_homes: Vec<Option<usize>>,
    /// The homes of a group are twins in both fabrics.
    destinations: Destinations,
}

impl<'a> Change<'a> {
    fn new(earlier: &'a Fabric, later: &'a Fabric) -> Self {
        let (old, new) = (Routing::new(earlier), Routing::new(later));
        let names: HashMap<_, _> = earlier.switches.iter().map(|s| &s.name).zip(0..).collect();
        let old_switches: Vec<Option<usize>> =
            later.switches.iter().map(|switch| names.get(&switch.name).copied()).collect();
        let as_home = |was: &Option<usize>| was.filter(|&was| !old.attached[was].is_empty());
        let old_homes = Vec::from_iter(old_switches.iter().map(as_home));
        let twins = |home: usize| {
            let before = old_homes[home].map(|was| old.distances.twin_set(was));
            (before, new.distances.twin_set(home))
        };
        let destinations = Destinations::new(homes(&new.attached), &new.prefixes, twins);
        Self { old, new, old_switches, old_homes, destinations }
    }

    fn old_hops(&self, switch: usize, home: usize) -> Vec<NextHop> {
        let both = self.old_switches[switch].zip(self.old_homes[home]);
        both.map_or(Vec::new(), |(switch, home)| self.old.next_hops(switch, home))
    }

    /// Whether `switch` distinguishes `home` from the rest of its group, in either fabric.
    fn is_near(&self, switch: usize, home: usize) -> bool {
        let both = self.old_switches[switch].zip(self.old_homes[home]);
        self.new.distances.distinguishes_twins(switch, home)
            || both
                .is_some_and(|(switch, home)| self.old.distances.distinguishes_twins(switch, home))
    }

    /// Gives the distances from `switch` to the homes for which its next hops change.
    fn distances_that_change(&self, switch: usize) -> BTreeSet<Hops> {
        let homes = self.destinations.0.iter().flat_map(|HomeGroup { homes, .. }| {
            if self.is_near(switch, homes[0]) { homes } else { &homes[..1] }
        });
        let changed =
            homes.filter(|&&home| self.old_hops(switch, home) != self.new.next_hops(switch, home));
        let distances = changed.map(|&home| self.new.distances.to(home)(switch));
        distances.filter(|&distance| distance != UNREACHABLE).collect()
    }

    /// Builds a router with the new next hops to the homes within `reach`, and the old ones to the
    /// others.
    fn router(&self, switch: usize, reach: Hops) -> Router {
        let toward = |home| match self.old_hops(switch, home) {
            hops if self.new.distances.to(home)(switch) > reach && !hops.is_empty() => hops,
            _ => self.new.next_hops(switch, home),
        };
        let seen = self.destinations.seen_from(|home| self.is_near(switch, home));
        self.new.router(switch, seen, toward)
    }
}
