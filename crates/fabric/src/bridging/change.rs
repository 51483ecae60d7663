//! Compares the paths of two bridged fabrics, and mixes them for the rounds of a transition.

use std::collections::BTreeSet;

use super::Bridging;
use crate::graph::UNREACHABLE;
use crate::transition::{Change, Step};
use crate::{FabricView, Forwarding};

/// The paths of two fabrics. Switches are known by their positions in the new one.
pub struct BridgedChange {
    old: Bridging,
    new: Bridging,
    /// Each switch's position in the old fabric.
    old_switches: Vec<Option<usize>>,
}

impl BridgedChange {
    pub fn new(earlier: FabricView<'_>, later: FabricView<'_>) -> Self {
        let [old, new] = [earlier, later].map(|view| Bridging::new(view, &view.fabric.segments()));
        Self { old, new, old_switches: later.positions_in(earlier) }
    }

    /// Gives the old and the new port toward `home`, and the step that goes from one to the other.
    fn ports(&self, switch: usize, home: usize) -> (Option<u16>, Option<u16>, Step) {
        let both = self.old_switches[switch].zip(self.old_switches[home]);
        let old = both.and_then(|(switch, home)| self.old.exit(switch, home));
        let new = self.new.exit(switch, home);
        let step = Step::Reach(new.map_or(UNREACHABLE, |exit| exit.distance));
        (old.map(|exit| exit.port), new.map(|exit| exit.port), step)
    }

    fn old_tree(&self, switch: usize) -> BTreeSet<u16> {
        self.old_switches[switch].map(|was| self.old.tree[was].clone()).unwrap_or_default()
    }
}

impl Change for BridgedChange {
    fn steps(&self, switch: usize) -> BTreeSet<Step> {
        let ports = self.new.homes().map(|home| self.ports(switch, home));
        let mut steps = BTreeSet::from_iter(ports.filter(|it| it.0 != it.1).map(|it| it.2));
        let (old, new) = (&self.old_tree(switch), &self.new.tree[switch]);
        steps.extend((!old.is_subset(new)).then_some(Step::Prune));
        steps.extend((!new.is_subset(old)).then_some(Step::Graft));
        steps
    }

    fn after(&self, step: Step, switch: usize, segment: &mut Forwarding) {
        let toward = |home| match self.ports(switch, home) {
            (Some(old), _, due) if due > step => Some(old),
            (_, new, _) => new,
        };
        let tree = match step {
            Step::Reach(_) => self.old_tree(switch),
            Step::Prune => &self.old_tree(switch) & &self.new.tree[switch],
            Step::Graft => self.new.tree[switch].clone(),
        };
        self.new.join(segment, toward, &tree);
    }
}
