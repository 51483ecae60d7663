//! Works out when the controller would move the routes, for the links that a scenario fails.
//!
//! No probes are simulated. A failure is found after the time that they take on average, and the
//! link returns by the controller's own damping.

use std::collections::{BTreeMap, HashMap, HashSet};

use quench_fabric::{LinkHealth, LinkId, PortId, ProbeTiming};
use quench_scenario::Scenario;
use quench_units::Time;

/// The end of an outage that lasts for the rest of the run.
const NEVER: Time = Time(u64::MAX);

/// Gives each time that the set of failed links changes, and that set with the link first
/// that has last failed or begun to recover.
pub fn schedule(scenario: &Scenario) -> Vec<(Time, Vec<LinkId>)> {
    let mut outages: BTreeMap<&LinkId, Vec<(Time, Time)>> = BTreeMap::new();
    for (at, cable, works) in scenario.link_changes() {
        let Some(link) = &cable.link else { continue };
        let own = outages.entry(link).or_default();
        match own.last_mut().filter(|_| works) {
            Some((_, end)) => *end = at,
            None => own.push((at, NEVER)),
        }
    }
    if outages.is_empty() {
        return Vec::new();
    }
    let (fabric, mut all) = (scenario.fabric(), Vec::new());
    let ports: HashMap<PortId, _> =
        fabric.ports().map(|(it, port)| (it.port_id(port), port)).collect();
    let period = fabric.probe_period();
    // The controller sends no probes through a user's own program.
    let own_programs =
        HashSet::<&String>::from_iter(scenario.programs.iter().flat_map(|it| &it.switches));
    outages.retain(|link, _| link.ends().iter().all(|end| !own_programs.contains(&end.switch)));
    for (link, own) in outages {
        let timing = fabric.probe_timing(link.ends().each_ref().map(|end| ports[end]), period);
        all.extend(verdicts(own, timing).into_iter().map(|(at, is_failed)| (at, link, is_failed)));
    }
    all.sort();
    let mut failed: Vec<LinkId> = Vec::new();
    let apply = |(at, link, is_failed): (Time, &LinkId, bool)| {
        failed.retain(|other| other != link);
        failed.splice(0..0, is_failed.then(|| link.clone()));
        (at, failed.clone())
    };
    all.into_iter().map(apply).collect()
}

/// Gives the times at which a link with these outages is found to have failed or to be recovering,
/// with true, and those at which it is up again.
fn verdicts(mut outages: Vec<(Time, Time)>, timing: ProbeTiming) -> Vec<(Time, bool)> {
    let detection = timing.detection_time();
    outages.retain(|&(start, end)| end - start >= detection);
    let (mut health, mut verdicts) = (LinkHealth::default(), Vec::new());
    health.on_echo(Time(0));
    for (at, &(start, end)) in outages.iter().enumerate() {
        health.on_silence(start + detection);
        verdicts.push((start + detection, true));
        if end != NEVER {
            health.on_echo(end + timing.period);
            verdicts.push((end + timing.period, true));
            let held_until = end + timing.period + health.hold();
            if outages.get(at + 1).is_none_or(|next| next.0 > held_until) {
                health.on_echo(held_until);
                verdicts.push((held_until, false));
            }
        }
    }
    verdicts
}

#[cfg(test)]
mod tests {
    use quench_fabric::{DEFAULT_BUFFER, Fabric, Port};

    use super::*;

    #[test]
    fn a_brief_outage_is_missed_and_a_link_that_flaps_is_held_for_longer() {
        let outages = [(0, 300), (1000, 2000), (2500, 4000), (6000, 7000)];
        let outages = outages.map(|(a, b)| (Time::from_millis(a), Time::from_millis(b)));
        let port = Port::new(1, None, DEFAULT_BUFFER, None);
        let timing = Fabric::default().probe_timing([&port; 2], Time::from_millis(100));
        let times = [1550, 2100, 3050, 4100, 5100, 6550, 7100, 9100];
        let expected = times.map(|at| (Time::from_millis(at), ![5100, 9100].contains(&at)));
        assert_eq!(verdicts(outages.into(), timing), expected);
    }
}
