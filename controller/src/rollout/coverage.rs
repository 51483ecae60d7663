//! Decides whether a stage that failed no guard really tested the change.
//!
//! For example, a stage whose changed ports carried no traffic passes every guard, but proves
//! nothing.

use std::collections::{BTreeMap, BTreeSet};

use quench_fabric::{Port, Switch};
use quench_units::Time;
use quench_yaml::{names, printable};

use super::scope::StageScope;
use super::traffic::TrafficSummary;
use crate::counters::{CounterKind, CounterSet, PollPeriods};
use crate::desired::revision::Revision;
use crate::store::progress::RolloutProgress;

#[derive(Debug, Default)]
pub struct Coverage {
    /// Why the guards could not judge the change. Any of these holds the rollout.
    pub gaps: Vec<String>,
    pub warnings: Vec<String>,
}

/// How many of a host's TCP connections run each algorithm.
pub type Connections = BTreeMap<String, u64>;

/// All that was observed during one stage. Switches and hosts are given by their positions in the
/// fabric.
pub struct Evidence<'a> {
    pub progress: &'a RolloutProgress,
    pub previous: &'a Revision,
    pub current: &'a Revision,
    pub scope: &'a StageScope,
    pub before: &'a TrafficSummary,
    pub after: &'a TrafficSummary,
    /// What each of the stage's switches counts.
    pub counters: BTreeMap<usize, CounterSet>,
    /// How often those of them that poll their chips do so.
    pub poll_periods: BTreeMap<usize, PollPeriods>,
    /// The connections of each host that has a new sender, and whose agent answered.
    pub connections: BTreeMap<usize, Connections>,
}

/// Lists names so that they fit on a line.
fn short_list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    printable(&names::list(names), 200)
}

impl Coverage {
    /// Adds a gap about `names`, unless there are none.
    fn add_gap(&mut self, names: &[&String], text: impl FnOnce(String) -> String) {
        self.gaps.extend((!names.is_empty()).then(|| text(short_list(names.iter().copied()))));
    }

    fn add_warning(&mut self, names: &[&String], text: impl FnOnce(String) -> String) {
        self.warnings.extend((!names.is_empty()).then(|| text(short_list(names.iter().copied()))));
    }
}

impl Evidence<'_> {
    pub fn coverage(&self) -> Coverage {
        let mut found = Coverage::default();
        // A later stage with no change has nothing to judge. But if the canaries have no change,
        // the revision would reach the other switches untested.
        if self.scope.misses_canaries {
            let canaries = short_list(&self.progress.canaries);
            found.gaps.push(format!("the revision changes nothing on the canaries {canaries}"));
        }
        let (present, absent): (Vec<usize>, Vec<usize>) =
            self.scope.hosts.iter().partition(|&&at| self.after.agents.contains(self.host(at)));
        let absent = Vec::from_iter(absent.into_iter().map(|at| self.host(at)));
        let stage = self.progress.stage;
        let unreached = |hosts| format!("stage {stage} changes {hosts}, where no agent took it up");
        let switches = self.changed_switches(&present);
        match switches.is_empty() {
            true => found.add_gap(&absent, unreached),
            false => found.add_warning(&absent, unreached),
        }
        self.check_senders(&present, &mut found);
        let counted = self.check_counters(switches, &mut found);
        self.check_traffic(&counted, &present, &mut found);
        self.note_ports(&counted, &mut found);
        found
    }

    fn host(&self, at: usize) -> &String {
        &self.current.layout.fabric.hosts[at].name
    }

    fn switch(&self, at: usize) -> &Switch {
        &self.current.layout.fabric.switches[at]
    }

    /// Gives the stage's switches that have a changed port, or one of the changed `hosts`. A host
    /// that is attached to no switch may send through any of them.
    fn changed_switches(&self, hosts: &[usize]) -> Vec<usize> {
        let host_switches =
            BTreeSet::from_iter(hosts.iter().map(|&at| self.current.layout.host_switches[at]));
        let changed = self.scope.ports.iter().filter(|(at, ports)| {
            !ports.is_empty()
                || host_switches.contains(&Some(**at))
                || host_switches.contains(&None)
        });
        changed.map(|(at, _)| *at).collect()
    }

    /// Checks that the hosts' connections run the new sender. An open connection keeps the
    /// algorithm that it began with, so its traffic says nothing about a new one.
    fn check_senders(&self, hosts: &[usize], found: &mut Coverage) {
        let (mut uncounted, mut silent, mut stale) = (Vec::new(), Vec::new(), Vec::new());
        let (mut algorithms, mut count) = (BTreeSet::new(), 0);
        for &at in hosts {
            let [old, new] = [self.previous, self.current].map(|it| it.plan.hosts[at].sender);
            match (new, self.connections.get(&at)) {
                _ if old == new => {}
                (None, _) => uncounted.push(self.host(at)),
                (_, None) => silent.push(self.host(at)),
                (Some(new), Some(connections)) => {
                    let earlier = count;
                    for (used, open) in connections.iter().filter(|it| it.0 != new.algorithm()) {
                        algorithms.insert(used);
                        count += open;
                    }
                    stale.extend((count > earlier).then(|| self.host(at)));
                }
            }
        }
        let stage = self.progress.stage;
        found.add_gap(&stale, |hosts| {
            let [open, run] =
                if count == 1 { ["connection", "runs"] } else { ["connections", "run"] };
            format!(
                "stage {stage} changes `sender`, but {count} open {open} on {hosts} {run} {}: a \
                 connection keeps its sender until it connects again, and DCTCP needs both ends",
                short_list(algorithms)
            )
        });
        found.add_gap(&silent, |hosts| {
            format!("stage {stage} changes `sender`, but no agent on {hosts} lists its connections")
        });
        found.add_gap(&uncounted, |hosts| {
            format!(
                "stage {stage} removes the `sender` of {hosts}: open connections keep the old one, \
                 and an agent with no sender does not count them"
            )
        });
    }

    /// Checks that the `switches` count what the guards need, and gives those that count traffic at
    /// all.
    fn check_counters(&self, mut switches: Vec<usize>, found: &mut Coverage) -> Vec<usize> {
        let (guards, stage) = (&self.progress.guards, self.progress.stage);
        let lacks = |at: usize, counter| !self.counters[&at].contains(counter);
        let silent = switches
            .extract_if(.., |at| !self.before.switches.contains_key(&self.switch(*at).name));
        let silent = Vec::from_iter(silent.map(|at| &self.switch(at).name));
        if switches.is_empty() {
            found.add_gap(&silent, |names| format!("stage {stage} has no counters from {names}"));
        }
        let judges_queues = guards.max_drop_rise.or(guards.max_queue_rise).is_some();
        let is_needed = |at: usize, counter| match counter {
            CounterKind::Depths => judges_queues,
            CounterKind::Received => {
                guards.max_host_fall.is_some()
                    && self.switch(at).ports.iter().any(|port| port.host().is_some())
            }
            _ => true,
        };
        for (counter, what, controls) in [
            (CounterKind::Sent, "sent packets", "QuenchSent"),
            (CounterKind::Received, "received packets", "QuenchReceived"),
            (CounterKind::Depths, "drops and queue depths", "QuenchQueueEntry and QuenchQueueExit"),
        ] {
            let programmable =
                switches.iter().filter(|&&at| !self.switch(at).target.is_fixed_function);
            let lacking = programmable.filter(|&&at| is_needed(at, counter) && lacks(at, counter));
            found.add_gap(&Vec::from_iter(lacking.map(|&at| &self.switch(at).name)), |names| {
                format!(
                    "stage {stage} has no counter of {what} on {names}, whose program lacks {controls}"
                )
            });
        }
        self.check_polling(&switches, found);
        switches.retain(|&at| !lacks(at, CounterKind::Sent));
        switches
    }

    /// Checks that the switches which poll their chips poll what the guards need, and often enough.
    fn check_polling(&self, switches: &[usize], found: &mut Coverage) {
        let (guards, stage) = (&self.progress.guards, self.progress.stage);
        let needed = [
            (CounterKind::Sent, "ports", true),
            (CounterKind::Drops, "queues", guards.max_drop_rise.is_some()),
            (CounterKind::Watermarks, "watermarks", guards.max_queue_rise.is_some()),
        ];
        let polling = Vec::from_iter(
            switches.iter().filter_map(|at| Some((*at, self.poll_periods.get(at)?))),
        );
        let names = |is_named: &dyn Fn(usize, &PollPeriods) -> bool| {
            Vec::from_iter(
                polling
                    .iter()
                    .filter(|(at, it)| is_named(*at, it))
                    .map(|(at, _)| &self.switch(*at).name),
            )
        };
        for (counter, what, _) in needed.into_iter().filter(|(.., is_needed)| *is_needed) {
            found.add_gap(&names(&|at, _| !self.counters[&at].contains(counter)), |names| {
                format!("stage {stage} has no counters of {what} on {names}, as those flex counters are off")
            });
        }
        let judges_watermarks = |at| {
            guards.max_queue_rise.is_some() && self.counters[&at].contains(CounterKind::Watermarks)
        };
        let least_soak = |at, periods: &PollPeriods| {
            2 * if judges_watermarks(at) {
                periods.watermarks.max(periods.counts)
            } else {
                periods.counts
            }
        };
        let longest =
            polling.iter().map(|(at, periods)| least_soak(*at, periods)).max().unwrap_or_default();
        found.add_gap(&names(&|at, periods| self.progress.soak() < least_soak(at, periods)), |names| {
            format!(
                "stage {stage} is too short for the counters of {names} to be polled twice: use a \
                 --soak of {}, or shorten their intervals with `counterpoll`",
                Time::from(longest)
            )
        });
        found.add_warning(&names(&|at, _| judges_watermarks(at)), |names| {
            format!("the queues of {names} are judged by their watermarks, for lack of a histogram")
        });
    }

    /// Checks for traffic where the change is, both before and after it. One switch with such
    /// traffic is enough for a stage.
    fn check_traffic(&self, switches: &[usize], hosts: &[usize], found: &mut Coverage) {
        let host_switches = &self.current.layout.host_switches;
        let has_unattached_host = hosts.iter().any(|&at| host_switches[at].is_none());
        let hosts = BTreeSet::from_iter(hosts.iter().map(|&at| &**self.host(at)));
        let carries = |summary: &TrafficSummary, at: usize, port: &Port| {
            let traffic =
                summary.switches.get(&self.switch(at).name).and_then(|it| it.get(&port.id));
            let host = port.host().filter(|name| hosts.contains(name));
            let is_changed = has_unattached_host || self.scope.ports[&at].contains(&port.id);
            (is_changed && traffic.is_some_and(|it| it.is_traffic(port.rate)))
                || host.and_then(|name| summary.hosts.get(name)).is_some_and(|it| it.is_traffic())
        };
        let idle_in = |summaries: &[&TrafficSummary]| {
            let is_idle = |at: &&usize| {
                let mut ports = self.switch(**at).ports.iter();
                !ports.any(|port| summaries.iter().all(|summary| carries(summary, **at, port)))
            };
            Vec::from_iter(switches.iter().filter(is_idle).map(|&at| &self.switch(at).name))
        };
        let (stage, idle) = (self.progress.stage, idle_in(&[self.before, self.after]));
        let no_traffic =
            |names| format!("stage {stage} carried no traffic where the revision changes {names}");
        if idle.len() < switches.len() {
            found.add_warning(&idle, no_traffic);
        } else if idle_in(&[self.after]).len() == switches.len() {
            found.add_gap(&idle, no_traffic);
        } else {
            found.add_gap(&idle, |names| {
                format!(
                    "stage {stage} has nothing to compare with: {names} had no traffic before it"
                )
            });
        }
    }

    /// Warns of what the guards ignore on single ports.
    fn note_ports(&self, switches: &[usize], found: &mut Coverage) {
        let (mut unrated, mut mixed) = (Vec::new(), Vec::new());
        for switch in switches.iter().map(|&at| self.switch(at)) {
            let Some(traffic) = self.after.switches.get(&switch.name) else { continue };
            for (port, traffic) in switch.ports.iter().map(|port| (port, &traffic[&port.id])) {
                let name = || format!("{}:{}", switch.name, port.id);
                unrated.extend((port.rate.is_none() && traffic.is_traffic(None)).then(name));
                mixed.extend((traffic.protection_drops > 0).then(name));
            }
        }
        if self.progress.guards.max_utilization_fall.is_some() {
            found.add_warning(&Vec::from_iter(&unrated), |ports| {
                format!("the utilization of {ports} is not judged, for lack of a `rate`")
            });
        }
        found.add_warning(&Vec::from_iter(&mixed), |ports| {
            format!(
                "{ports} dropped traffic that ignores marks or notifications, to protect the rest; \
                 no guard counts those drops, and `quench doctor` names their cause"
            )
        });
    }
}

#[cfg(test)]
mod tests;
