//! The order in which routes change when the fabric does.

use std::collections::{BTreeSet, HashMap};

use super::{Router, Routing};
use crate::fabric::graph::{Hops, UNREACHABLE};
use crate::fabric::{Fabric, Mode, Pipeline};

/// The way from one routed fabric's paths to another's, on which no packet loops or is sent to a
/// switch that is not ready for it.
///
/// It goes in rounds. In each, the routes that change are those of the switches at one more hop
/// from the route's home. A packet that reaches a changed route therefore meets only changed ones
/// from there on. A round begins when all switches have ended the one before.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Transition {
    /// For each round but the last, and in it for each switch, the router if it is not yet final.
    pub rounds: Vec<Vec<Option<Router>>>,
    /// The switches whose next hops change. The others need not keep to the rounds.
    pub movers: BTreeSet<usize>,
}

impl Fabric {
    /// It has no rounds if the order of the switches does not matter.
    pub fn transition_from(&self, earlier: &Self) -> Transition {
        if (earlier.forwarding, self.forwarding) != (Mode::Routed, Mode::Routed) {
            return Transition::default();
        }
        let (old, new) = (Routing::new(earlier), Routing::new(self));
        let names: HashMap<_, _> = earlier.switches.iter().map(|s| &s.name).zip(0..).collect();
        let was: Vec<Option<usize>> =
            self.switches.iter().map(|switch| names.get(&switch.name).copied()).collect();
        let old_hops = |switch: usize, home: usize| {
            let both = was[switch].zip(was[home]);
            both.map_or(Vec::new(), |(switch, home)| old.next_hops(switch, home))
        };

        // For each switch, its distances from the homes to which its next hops change.
        let changes = |switch| -> BTreeSet<Hops> {
            let homes = (0..was.len()).filter(|&home| new.distance(switch, home) != UNREACHABLE);
            let changed =
                homes.filter(|&home| old_hops(switch, home) != new.next_hops(switch, home));
            changed.map(|home| new.distance(switch, home)).collect()
        };
        let is_ours = |&switch: &usize| self.switches[switch].pipeline == Pipeline::Quench;
        let changes: Vec<_> = (0..was.len())
            .map(|switch| Some(switch).filter(is_ours).map(changes).unwrap_or_default())
            .collect();
        let mut reaches: BTreeSet<Hops> = changes.iter().flatten().copied().collect();
        reaches.pop_last();

        let router = |switch: usize, reach: Hops| {
            let toward = |home| match old_hops(switch, home) {
                hops if new.distance(switch, home) > reach && !hops.is_empty() => hops,
                _ => new.next_hops(switch, home),
            };
            let is_pending = changes[switch].last().is_some_and(|&farthest| farthest > reach);
            is_pending.then(|| new.router_with(switch, toward))
        };
        let round = |reach| (0..was.len()).map(|switch| router(switch, reach)).collect();
        Transition {
            rounds: reaches.into_iter().map(round).collect(),
            movers: (0..was.len()).filter(|&switch| !changes[switch].is_empty()).collect(),
        }
    }
}
