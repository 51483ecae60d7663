//! What is known of the links between switches, and which of them traffic should avoid.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use quench_fabric::{Evidence, Fabric, LinkHealth, LinkId, LinkSet, LinkState, PortId, Switch};
use quench_units::Time;

use crate::store::links::{Drain, DrainTarget};

/// How long a link that was never seen to work may be silent, if its far end sends no probes yet.
/// The switches of a fabric do not all get their program at the same moment.
const STARTUP_GRACE: Time = Time::from_secs(10);

/// Why a switch cannot probe its links.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unwatched {
    NoCpuPort,
    ExternalPipeline,
    /// The program of its kind of switch has no probes.
    Target,
    /// It has kept the program of another release, because the controller has no policy.
    OtherProgram,
    /// It takes no probes, but tells the carrier of each port.
    CarrierOnly,
}

/// The layouts of one term of leadership share one table. Each method that changes it gives true if
/// that may change the routes.
#[derive(Default)]
pub struct LinkTable {
    /// A link that is absent is in the unknown state.
    health: BTreeMap<LinkId, LinkHealth>,
    /// Whether each switch can probe. One that is absent has not been tried yet.
    abilities: HashMap<String, Result<(), Unwatched>>,
    /// Each link that has no carrier, with each switch that says so.
    without_carrier: HashSet<(LinkId, String)>,
    pub drains: Vec<Drain>,
}

impl DrainTarget {
    /// Gives the links that this stands for on `switch`, which must be the one that it names.
    fn links(&self, switch: &Switch) -> impl Iterator<Item = LinkId> {
        let ports = switch.trunks().filter(|port| self.port.is_none_or(|id| id == port.id));
        ports.filter_map(|port| switch.link(port))
    }
}

/// Gives the links of `fabric` that any of the `targets` stands for.
pub fn drained_links<'a>(
    fabric: &Fabric,
    targets: impl IntoIterator<Item = &'a DrainTarget>,
) -> LinkSet {
    let switches: HashMap<_, _> = fabric.switches.iter().map(|it| (&it.name, it)).collect();
    let links = |target: &'a DrainTarget| Some(target.links(switches.get(&target.switch)?));
    targets.into_iter().filter_map(links).flatten().collect()
}

impl LinkTable {
    /// Makes the table of a new leader. The `failed` links stay out of use until their first echo.
    pub fn restored(drains: Vec<Drain>, failed: Vec<LinkId>) -> Self {
        // The ranking of `failed` breaks its ties by these times.
        let down = |(link, age)| {
            let mut health = LinkHealth::default();
            health.on_silence(Time(age));
            (link, health)
        };
        Self {
            health: failed.into_iter().rev().zip(0..).map(down).collect(),
            drains,
            ..Self::default()
        }
    }

    pub fn health(&self, link: &LinkId) -> LinkHealth {
        self.health.get(link).copied().unwrap_or_default()
    }

    pub fn unwatched(&self, switch: &str) -> Option<Unwatched> {
        self.abilities.get(switch)?.err()
    }

    /// Whether neither end of `link` is known to be unable to probe it.
    pub fn is_watched(&self, link: &LinkId) -> bool {
        link.ends().iter().all(|end| self.unwatched(&end.switch).is_none())
    }

    /// Records whether `switch` can probe. If it cannot, its links could never be seen to return,
    /// so they count as working, unless it tells their carriers.
    pub fn set_ability(&mut self, switch: &str, ability: Result<(), Unwatched>) -> bool {
        let is_new = self.abilities.insert(switch.into(), ability) != Some(ability);
        is_new
            && ability.is_err_and(|why| why != Unwatched::CarrierOnly)
            && self.forget(|link| link.ends().iter().any(|end| end.switch == switch))
    }

    /// Forgets the switches and the links that `fabric` does not have.
    pub fn retain(&mut self, fabric: &Fabric) -> bool {
        let names: HashSet<_> = fabric.switches.iter().map(|switch| &switch.name).collect();
        self.abilities.retain(|name, _| names.contains(name));
        let links: HashSet<_> = fabric.switches.iter().flat_map(Switch::links).collect();
        self.forget(|link| !links.contains(link))
    }

    fn forget(&mut self, is_gone: impl Fn(&LinkId) -> bool) -> bool {
        let mut had_failed = false;
        self.without_carrier.retain(|(link, _)| !is_gone(link));
        self.health.retain(|link, health| {
            let is_gone = is_gone(link);
            had_failed |= is_gone && health.state().is_failed();
            !is_gone
        });
        had_failed
    }

    /// Records what one end of `link` has found.
    pub fn record(&mut self, link: &LinkId, evidence: Evidence, now: Time) -> bool {
        self.is_watched(link) && self.update_health(link, evidence, now)
    }

    /// Records what `switch` says of its end of `link`. The link works while no end lacks a carrier.
    pub fn record_carrier(&mut self, link: &LinkId, switch: &str, is_up: bool, now: Time) -> bool {
        match is_up {
            true => self.without_carrier.remove(&(link.clone(), switch.into())),
            false => self.without_carrier.insert((link.clone(), switch.into())),
        };
        let lacks =
            |end: &PortId| self.without_carrier.contains(&(link.clone(), end.switch.clone()));
        let is_down = link.ends().iter().any(lacks);
        self.update_health(
            link,
            if is_down { Evidence::Silence(STARTUP_GRACE) } else { Evidence::Echo },
            now,
        )
    }

    fn update_health(&mut self, link: &LinkId, evidence: Evidence, now: Time) -> bool {
        let mut health = self.health(link);
        let was = health.state();
        let both_probe = link.ends().iter().all(|end| self.abilities.contains_key(&end.switch));
        match evidence {
            Evidence::Echo => health.on_echo(now),
            Evidence::Silence(lasted)
                if was == LinkState::Unknown && !both_probe && lasted < STARTUP_GRACE => {}
            Evidence::Silence(_) => health.on_silence(now),
        }
        let state = health.state();
        if state == was {
            return false;
        }
        match (was.is_failed(), state.is_failed()) {
            (false, true) => tracing::warn!("{link} is down"),
            (true, false) => tracing::info!("{link} is up again"),
            (false, false) | (true, true) => {}
        }
        self.health.insert(link.clone(), health);
        was.is_failed() || state.is_failed()
    }

    /// Gives the failed links, with those first that are the most likely to work: the ones that
    /// are recovering, and then the ones that failed last.
    pub fn failed(&self) -> Vec<LinkId> {
        let mut failed = Vec::from_iter(self.health.iter().filter(|it| it.1.state().is_failed()));
        failed.sort_by_key(|(_, health)| match health.state() {
            LinkState::Recovering => None,
            LinkState::Down | LinkState::Unknown | LinkState::Up => Some(Reverse(health.since())),
        });
        failed.into_iter().map(|(link, _)| link.clone()).collect()
    }

    pub fn drained(&self, fabric: &Fabric) -> LinkSet {
        drained_links(fabric, self.drains.iter().map(|drain| &drain.target))
    }

    pub fn avoided(&self, fabric: &Fabric) -> LinkSet {
        self.avoided_with(fabric, &self.drained(fabric))
    }

    /// Gives the links to avoid if these were the `drained` ones. Where hosts have no other path, a
    /// drained link that works is used before a failed one.
    pub fn avoided_with(&self, fabric: &Fabric, drained: &LinkSet) -> LinkSet {
        let working = drained.iter().filter(|link| !self.health(link).state().is_failed());
        let (failed_too, failed): (Vec<_>, Vec<_>) =
            self.failed().into_iter().partition(|link| drained.contains(link));
        fabric.avoidable(&Vec::from_iter(working.cloned().chain(failed).chain(failed_too)))
    }
}

#[cfg(test)]
mod tests {
    use quench_yaml::Source;

    use super::*;

    const SILENCE: Evidence = Evidence::Silence(Time::from_millis(300));

    /// Two switches with a host each, and three links between them.
    fn pair() -> (Fabric, Vec<LinkId>) {
        let text = "version: 1
switches:
- {name: a, address: 'a:1', target: embedded,
   ports: [{id: 1, peer: 'b:1'}, {id: 2, peer: 'b:2'}, {id: 3, peer: 'b:3'}, {id: 9}]}
- {name: b, address: 'b:1', target: embedded, ports: [{id: 1}, {id: 2}, {id: 3}, {id: 9}]}";
        let fabric = quench_targets::read_fabric(&Source::new("fabric", text)).unwrap();
        let links = fabric.switches[0].links().collect();
        (fabric, links)
    }

    #[test]
    fn the_last_path_is_a_drained_link_or_else_the_one_that_failed_last() {
        let ((fabric, links), mut table) = (pair(), LinkTable::default());
        let drained = LinkSet::from([links[2].clone()]);
        let in_use = |table: &LinkTable| {
            let avoided = table.avoided_with(&fabric, &drained);
            Vec::from_iter((0..3).filter(|&at| !avoided.contains(&links[at])))
        };
        links.iter().for_each(|link| assert!(!table.record(link, Evidence::Echo, Time(0))));
        assert_eq!(in_use(&table), [0, 1]);
        for (failure, expected) in [(0, [1]), (1, [2]), (2, [1])] {
            assert!(table.record(&links[failure], SILENCE, Time(1 + failure as u64)));
            assert_eq!(in_use(&table), expected);
        }
        assert_eq!(LinkTable::restored(Vec::new(), table.failed()).failed(), table.failed());
        table.record(&links[0], Evidence::Echo, Time(4));
        assert_eq!(in_use(&table), [0]);
    }

    #[test]
    fn a_switch_that_starts_late_gets_time_and_one_that_cannot_probe_no_verdict() {
        let ((_, links), mut table) = (pair(), LinkTable::default());
        table.set_ability("a", Ok(()));
        assert!(!table.record(&links[0], SILENCE, Time(0)));
        assert!(table.record(&links[0], Evidence::Silence(STARTUP_GRACE), Time(0)));
        table.set_ability("b", Ok(()));
        assert!(table.record(&links[1], SILENCE, Time(0)));
        assert!(table.set_ability("b", Err(Unwatched::NoCpuPort)));
        assert!(!table.record(&links[2], SILENCE, Time(0)));
        assert_eq!(table.failed(), []);
    }
}
