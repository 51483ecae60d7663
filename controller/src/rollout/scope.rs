//! What a revision changes in one stage of its rollout.

use std::collections::{BTreeMap, BTreeSet};

use quench_describe::switch_changes;

use super::Progress;
use crate::revision::Revision;

/// Switches and hosts are given by their positions in the fabric.
#[derive(Debug, Default)]
pub struct Scope {
    /// Each switch of the stage, with the ports whose settings change.
    pub ports: BTreeMap<usize, BTreeSet<u16>>,
    /// The hosts whose sender or reactions change.
    pub hosts: Vec<usize>,
    /// Whether this is the canaries' stage, and all that the revision changes is elsewhere.
    pub misses_canaries: bool,
}

impl Scope {
    /// It compares every port of the stage, which takes long in a large one.
    pub fn new(previous: &Revision, current: &Revision, progress: &Progress) -> Self {
        let (both, layout) = ([previous, current], &current.layout);
        let switches = progress.switches().iter().map(|name| layout.switch_index[name]);
        let own = Self::of_switches(both, switches, progress.is_at_last_stage());
        let misses_canaries = progress.stage == 1
            && !progress.canaries.is_empty()
            && own.is_empty()
            && !Self::of_switches(both, 0..layout.switches.len(), true).is_empty();
        Self { misses_canaries, ..own }
    }

    /// A host changes with its switch. One that has none changes in the stage that `is_last`.
    fn of_switches(
        [previous, current]: [&Revision; 2],
        switches: impl Iterator<Item = usize>,
        is_last: bool,
    ) -> Self {
        let changed_ports = |switch| {
            let all = switch_changes(previous.resolved(), current.resolved(), switch).into_iter();
            // A profile's name reaches no device.
            let real = all.filter(|it| it.changes.iter().any(|change| change.key != "profile"));
            (switch, real.flat_map(|it| it.ports).map(|port| port as u16).collect())
        };
        let ports: BTreeMap<_, _> = switches.map(changed_ports).collect();
        let homes = current.layout.homes.iter().enumerate();
        let hosts = homes.filter(|(_, home)| home.map_or(is_last, |at| ports.contains_key(&at)));
        let settings = |of: &Revision, host| of.settings.of_host(&of.plan, host, &[]);
        let hosts = hosts.map(|(host, _)| host);
        let hosts = hosts.filter(|&host| settings(previous, host) != settings(current, host));
        Self { hosts: hosts.collect(), ports, misses_canaries: false }
    }

    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.ports.values().all(BTreeSet::is_empty)
    }
}
