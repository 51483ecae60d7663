//! Works out when the controller would move the routes, for the links that a scenario fails.
//!
//! No probes are simulated. A failure is found after the time that they take on average, and the
//! link returns by the controller's own damping.

use std::collections::BTreeMap;

use quench_fabric::{DETECTION_TIME, LinkHealth, LinkId, PROBE_PERIOD};
use quench_scenario::Scenario;
use quench_units::Time;

/// The end of an outage that lasts for the rest of the run.
const NEVER: Time = Time(u64::MAX);

/// Gives each time that the set of failed links changes, and that set with the latest failure first.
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
    let mut all = Vec::new();
    for (link, own) in outages {
        all.extend(verdicts(own).into_iter().map(|(at, is_failed)| (at, link, is_failed)));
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

/// Gives the times at which a link with these outages is found to have failed, or is up again.
fn verdicts(mut outages: Vec<(Time, Time)>) -> Vec<(Time, bool)> {
    outages.retain(|&(start, end)| end - start >= DETECTION_TIME);
    let (mut health, mut verdicts) = (LinkHealth::default(), Vec::new());
    health.on_echo(Time(0));
    for (at, &(start, end)) in outages.iter().enumerate() {
        health.on_silence(start + DETECTION_TIME);
        verdicts.push((start + DETECTION_TIME, true));
        if end != NEVER {
            health.on_echo(end + PROBE_PERIOD);
            let held_until = end + PROBE_PERIOD + health.hold();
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
    use super::*;

    #[test]
    fn a_brief_outage_is_missed_and_a_link_that_flaps_is_held_for_longer() {
        let outages = [(0, 300), (1000, 2000), (2500, 4000), (6000, 7000)];
        let found =
            verdicts(outages.map(|(a, b)| (Time::from_millis(a), Time::from_millis(b))).into());
        let expected = [(1550, true), (3050, true), (5100, false), (6550, true), (9100, false)];
        assert_eq!(found, expected.map(|(at, is_failed)| (Time::from_millis(at), is_failed)));
    }
}
