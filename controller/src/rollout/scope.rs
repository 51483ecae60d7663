//! Finds the ports and hosts that a revision changes in one stage of its rollout.

use std::collections::{BTreeMap, BTreeSet};

use quench_describe::switch_changes;

use crate::desired::revision::Revision;
use crate::store::progress::RolloutProgress;

/// Switches and hosts are given by their positions in the fabric.
#[derive(Debug, Default)]
pub struct StageScope {
    /// Each switch of the stage, with the ports whose settings change.
    pub ports: BTreeMap<usize, BTreeSet<u16>>,
    /// The hosts whose sender or reactions change.
    pub hosts: Vec<usize>,
    /// Whether this is the canaries' stage, and all that the revision changes is elsewhere.
    pub misses_canaries: bool,
}

impl StageScope {
    /// This compares every port of the stage, so call it on a blocking thread.
    pub fn new(previous: &Revision, current: &Revision, progress: &RolloutProgress) -> Self {
        let (both, layout) = ([previous, current], &current.layout);
        let switches = progress.switches().iter().map(|name| layout.switch_index[name]);
        let own = Self::of_switches(both, switches, progress.is_at_last_stage());
        let misses_canaries = progress.stage == 1
            && !progress.canaries.is_empty()
            && own.is_empty()
            && !Self::of_switches(both, 0..layout.switches.len(), true).is_empty();
        Self { misses_canaries, ..own }
    }

    /// Finds the changes on `switches` and their hosts. A host that is attached to no switch
    /// changes in the last stage.
    fn of_switches(
        [previous, current]: [&Revision; 2],
        switches: impl Iterator<Item = usize>,
        is_last: bool,
    ) -> Self {
        let changed_ports = |switch| {
            let all = switch_changes(previous.resolved(), current.resolved(), switch).into_iter();
            // A change of only the profile's name reaches no device.
            let real = all.filter(|it| it.changes.iter().any(|change| change.key != "profile"));
            (switch, real.flat_map(|it| it.ports).map(|port| port as u16).collect())
        };
        let ports: BTreeMap<_, _> = switches.map(changed_ports).collect();
        let host_switches = current.layout.host_switches.iter().enumerate();
        let hosts = host_switches
            .filter(|(_, switch)| switch.map_or(is_last, |at| ports.contains_key(&at)));
        let hosts = hosts.map(|(host, _)| host);
        let hosts =
            hosts.filter(|&host| previous.host_settings(host) != current.host_settings(host));
        Self { hosts: hosts.collect(), ports, misses_canaries: false }
    }

    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.ports.values().all(BTreeSet::is_empty)
    }
}
