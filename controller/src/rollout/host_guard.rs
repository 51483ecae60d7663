//! Finds the hosts that a revision starves.
//!
//! A port can stay full while one of its senders gets nothing, so the guards on ports miss this. A
//! fall alone proves nothing either, since a fair policy takes from the host that had the most.

use std::collections::BTreeMap;

use quench_api::window::carries_data;
use quench_plot::format::amount;
use quench_units::Rate;
use quench_yaml::names;

use super::traffic::{HostTraffic, Load, TrafficSummary};

/// A host is active if it uses this share of its link's rate, or of the bottleneck's if that is
/// lower.
const ACTIVE_SHARE: f64 = 0.01;
/// A host with no more than this share of its earlier rate has stopped. Limiters and TCP's backoff
/// leave it far more.
const STOPPED_SHARE: f64 = 1e-5;

#[derive(Default)]
pub struct HostFindings {
    /// One message for each host that failed.
    pub failures: Vec<String>,
    /// A host whose traffic has stopped may have finished, or may be cut off. No counter says
    /// which.
    pub gaps: Vec<String>,
}

/// Gives a host's load in one direction, and then in the other.
type Direction = fn(&HostTraffic) -> [Load; 2];

const DIRECTIONS: [(&str, Direction); 2] =
    [("sends", |host| [host.sent, host.received]), ("receives", |host| [host.received, host.sent])];

/// A host that is active in one direction, before or after.
struct ActiveHost<'a> {
    name: &'a String,
    /// This is 0 if the host was not active before.
    before_bps: f64,
    after_bps: f64,
    has_stopped: bool,
}

/// Gives the hosts that are active in one direction, the slowest first.
fn active_hosts<'a>(
    before: &'a TrafficSummary,
    after: &TrafficSummary,
    direction: Direction,
) -> Vec<ActiveHost<'a>> {
    let is_active = |host: &HostTraffic| {
        let [load, opposite] = direction(host);
        load.reaches(ACTIVE_SHARE, host.link_bps.into_iter().chain(before.bottleneck_bps).min())
            && carries_data(Rate(load.bps), Rate(opposite.bps))
    };
    let active_host = |(name, was): (&'a String, &HostTraffic)| {
        let is = after.hosts.get(name).filter(|is| is_active(was) || is_active(is))?;
        let before_bps = if is_active(was) { direction(was)[0].bps as f64 } else { 0.0 };
        let [load, _] = direction(is);
        let has_stopped = load.late_bps as f64 <= STOPPED_SHARE * before_bps;
        Some(ActiveHost { name, before_bps, after_bps: load.bps as f64, has_stopped })
    };
    let mut all = Vec::from_iter(before.hosts.iter().filter_map(active_host));
    all.sort_by(|a, b| a.after_bps.total_cmp(&b.after_bps));
    all
}

/// A host fails if its rate is more than `max_fall` below both its earlier rate and an equal share
/// of the traffic.
///
/// Hosts behind a slow link all get less than the fabric's equal share. So a host also passes if
/// half of what it lost went to hosts whose new rates are within `max_fall` of its own.
pub fn judge(max_fall: f64, before: &TrafficSummary, after: &TrafficSummary) -> HostFindings {
    let (kept, mut failures, mut stopped) = (1.0 - max_fall, BTreeMap::new(), Vec::new());
    for (verb, direction) in DIRECTIONS {
        let hosts = active_hosts(before, after, direction);
        // UDP senders offer more than arrives, and only what arrives can be shared.
        let offered: f64 = hosts.iter().map(|host| host.before_bps).sum();
        let equal_share = offered.min(before.delivered_bps as f64) / hosts.len() as f64;
        let (mut peers, mut peers_gain) = (hosts.iter().peekable(), 0.0);
        for host in &hosts {
            while let Some(peer) = peers.next_if(|peer| kept * peer.after_bps <= host.after_bps) {
                peers_gain += (peer.after_bps - peer.before_bps).max(0.0);
            }
            let min_bps = kept * host.before_bps.min(equal_share);
            if host.after_bps >= min_bps || 2.0 * peers_gain >= host.before_bps - host.after_bps {
                continue;
            }
            if host.has_stopped {
                stopped.push(host.name);
                continue;
            }
            let [was, is, min_bps] =
                [host.before_bps, host.after_bps, min_bps].map(|bps| amount("rate_bps", bps, 2));
            failures.entry(host.name).or_insert_with(|| {
                format!(
                    "what {} {verb} fell from {was} to {is} (at least {min_bps} passes)",
                    host.name
                )
            });
        }
    }
    stopped.sort();
    stopped.dedup();
    let gap = format!(
        "the traffic of {} has stopped, and the host guard cannot tell whether it had finished",
        names::list(stopped.iter().copied())
    );
    let gaps = Vec::from_iter((!stopped.is_empty()).then_some(gap));
    HostFindings { failures: failures.into_values().collect(), gaps }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn load(mbps: f64) -> Load {
        let bps = (mbps * 1e6) as u64;
        Load { packets: bps / 1000, bps, late_bps: bps }
    }

    /// The hosts h1, h2 and so on send these Mb/s on links of 100, and get 4% of that as ACKs.
    fn summary(rates: &[f64], delivered_mbps: f64) -> TrafficSummary {
        let host = |(at, &mbps): (usize, &f64)| {
            let (link_bps, sent, received) = (Some(100_000_000), load(mbps), load(0.04 * mbps));
            (format!("h{}", at + 1), HostTraffic { link_bps, sent, received })
        };
        let (hosts, delivered_bps) = (rates.iter().enumerate().map(host), load(delivered_mbps).bps);
        TrafficSummary { hosts: hosts.collect(), delivered_bps, ..TrafficSummary::default() }
    }

    fn failures(before: &[f64], after: &[f64], delivered_mbps: f64) -> Vec<String> {
        judge(0.8, &summary(before, delivered_mbps), &summary(after, delivered_mbps)).failures
    }

    #[test]
    fn a_starved_host_fails_though_the_link_stays_full() {
        assert_eq!(
            failures(&[3.5, 32.0, 32.0, 32.5], &[0.1, 33.3, 33.3, 33.3], 100.0),
            ["what h1 sends fell from 3.5 Mb/s to 100 kb/s (at least 700 kb/s passes)"]
        );
        assert_eq!(failures(&[25.0; 4], &[1.0, 1.0, 1.0, 97.0], 100.0).len(), 3);
        assert_eq!(failures(&[3.5], &[0.1], 3.5).len(), 1);
        // An equal share is 25 Mb/s, and a fifth of that is 5.
        assert_eq!(failures(&[70.0, 10.0, 10.0, 10.0], &[4.9, 31.7, 31.7, 31.7], 100.0).len(), 1);
        assert_eq!(failures(&[70.0, 10.0, 10.0, 10.0], &[5.1, 31.6, 31.6, 31.7], 100.0).len(), 0);
        // UDP that is now limited excuses no host that is left with nothing.
        assert_eq!(failures(&[100.0; 4], &[0.1, 33.3, 33.3, 33.3], 100.0).len(), 1);
    }

    #[test]
    fn a_starved_receiver_fails_and_fewer_acknowledgments_do_not() {
        let (mut before, mut after) = (summary(&[1.0, 90.0], 100.0), summary(&[1.0, 90.0], 100.0));
        before.hosts.get_mut("h1").unwrap().received = load(8.0);
        after.hosts.get_mut("h2").unwrap().received = load(0.1);
        let failures = judge(0.8, &before, &after).failures;
        assert_eq!(failures.len(), 1);
        assert!(failures[0].starts_with("what h1 receives fell from 8 Mb/s to 40 kb/s"));
    }

    #[test]
    fn a_host_that_is_light_or_has_finished_does_not_fail() {
        assert_eq!(failures(&[0.9, 99.0], &[0.01, 99.9], 100.0).len(), 0);
        let (mut before, mut after) = (summary(&[0.9, 9.1], 10.0), summary(&[0.01, 9.99], 10.0));
        before.bottleneck_bps = Some(10_000_000);
        assert_eq!(judge(0.8, &before, &after).failures.len(), 1, "it had 9% of the bottleneck");
        after.hosts.get_mut("h1").unwrap().sent.late_bps = 0;
        let HostFindings { failures, gaps } = judge(0.8, &before, &after);
        assert!(failures.is_empty() && gaps[0].starts_with("the traffic of h1 has stopped"));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        /// However unfair each bottleneck was, its hosts end with equal shares of it.
        #[test]
        fn a_move_to_fair_shares_never_fails(
            bottlenecks in prop::collection::vec(
                (30.0..100.0f64, prop::collection::vec(0..8i32, 1..24)),
                1..4,
            ),
        ) {
            let (mut before, mut after) = (Vec::new(), Vec::new());
            for (mbps, powers) in &bottlenecks {
                let weights = Vec::from_iter(powers.iter().map(|power| 4f64.powi(*power)));
                let total: f64 = weights.iter().sum();
                before.extend(weights.iter().map(|weight| mbps * weight / total));
                after.extend(weights.iter().map(|_| mbps / weights.len() as f64));
            }
            let delivered = bottlenecks.iter().map(|(mbps, _)| mbps).sum();
            prop_assert_eq!(failures(&before, &after, delivered), [""; 0]);
        }

        #[test]
        fn limiting_udp_to_equal_shares_never_fails(senders in 1..80usize) {
            let after = vec![100.0 / senders as f64; senders];
            prop_assert_eq!(failures(&vec![100.0; senders], &after, 100.0), [""; 0]);
        }
    }
}
