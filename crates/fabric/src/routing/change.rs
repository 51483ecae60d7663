//! Compares the routes of two routed fabrics, and mixes them for the rounds of a transition.

use std::collections::BTreeSet;

use super::destinations::{Destinations, HomeGroup};
use super::{NextHop, Routing, homes};
use crate::graph::Hops;
use crate::transition::{Change, Step};
use crate::{FabricView, Forwarding};

/// The routes of two fabrics. Switches are known by their positions in the new one.
pub struct RoutedChange<'a> {
    old: Routing<'a>,
    new: Routing<'a>,
    /// Each switch's position in the old fabric.
    old_switches: Vec<Option<usize>>,
    /// Like `old_switches`, but only for the switches that had hosts in the old fabric.
    old_homes: Vec<Option<usize>>,
    /// The homes of a group are twins in both fabrics.
    destinations: Destinations,
}

impl<'a> RoutedChange<'a> {
    pub fn new(earlier: FabricView<'a>, later: FabricView<'a>) -> Self {
        let (old, new) = (Routing::new(earlier), Routing::new(later));
        let old_switches = later.positions_in(earlier);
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
}

impl Change for RoutedChange<'_> {
    fn steps(&self, switch: usize) -> BTreeSet<Step> {
        let homes = self.destinations.0.iter().flat_map(|HomeGroup { homes, .. }| {
            if self.is_near(switch, homes[0]) { homes } else { &homes[..1] }
        });
        let changed =
            homes.filter(|&&home| self.old_hops(switch, home) != self.new.next_hops(switch, home));
        changed.map(|&home| Step::Reach(self.new.distances.to(home)(switch))).collect()
    }

    fn after(&self, step: Step, switch: usize, segment: &mut Forwarding) {
        let is_pending = |distance: Hops| Step::Reach(distance) > step;
        let toward = |home| match self.old_hops(switch, home) {
            hops if is_pending(self.new.distances.to(home)(switch)) && !hops.is_empty() => hops,
            _ => self.new.next_hops(switch, home),
        };
        let seen = self.destinations.seen_from(|home| self.is_near(switch, home));
        segment.router = Some(self.new.router(switch, seen, toward));
    }
}
