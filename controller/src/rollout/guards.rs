//! The guards, which compare each port and each host under a new revision with its baseline.

use super::host_guard;
use super::traffic::{BUSY_UTILIZATION, PortTraffic, TrafficSummary};
use crate::store::progress::Guards;

/// A queue may always grow by this many packets.
const QUEUE_SLACK: f64 = 10.0;

/// Gives what could not be judged. An error describes the first port and the first host that fail a
/// guard.
///
/// Ports are judged only on the switches that the revision has `reached`. Hosts are judged
/// everywhere, because their traffic crosses those switches.
pub fn judge(
    guards: &Guards,
    before: &TrafficSummary,
    after: &TrafficSummary,
    reached: &[&String],
) -> Result<Vec<String>, String> {
    let switches = reached.iter().filter_map(|name| after.switches.get_key_value(*name));
    let ports = switches.flat_map(|(name, ports)| ports.iter().map(move |port| (name, port)));
    let failed_ports = ports.filter_map(|(switch, (port, after))| {
        let before = before.switches.get(switch)?.get(port)?;
        let failure = |place: String, violations: Vec<String>| {
            (!violations.is_empty())
                .then(|| format!("on {switch} port {port}{place}, {}", violations.join("; ")))
        };
        // A policy may move traffic between queues on purpose, so a queue's utilization is not
        // judged. A queue that had no traffic is compared with the whole port.
        let of_queues = Guards { max_utilization_fall: None, ..*guards };
        let mut queues = after.queues.iter().filter_map(|(id, after)| {
            let before = before.queues.get(id).unwrap_or(before);
            failure(format!(" queue {id}"), violations(&of_queues, before, after))
        });
        failure(String::new(), violations(guards, before, after)).or_else(|| queues.next())
    });
    let hosts = guards.max_host_fall.map(|limit| host_guard::judge(limit, before, after));
    let host_guard::HostFindings { failures, gaps } = hosts.unwrap_or_default();
    let found = [summarize(failed_ports, "port"), summarize(failures.into_iter(), "host")];
    let reason = found.into_iter().flatten().reduce(|ports, hosts| ports + "; " + &hosts);
    reason.map_or(Ok(gaps), Err)
}

fn violations(guards: &Guards, before: &PortTraffic, after: &PortTraffic) -> Vec<String> {
    let mut found = Vec::new();
    let (was, is) = (100.0 * before.drop_share(), 100.0 * after.drop_share());
    if let Some(max) = guards.max_drop_rise.map(|rise| was + 100.0 * rise)
        && is > max
    {
        found.push(format!("drops rose from {was:.2}% to {is:.2}% (at most {max:.2}% pass)"));
    }
    let (was, is) = (100.0 * before.utilization, 100.0 * after.utilization);
    if let Some(min) = guards.max_utilization_fall.map(|fall| was * (1.0 - fall))
        && before.utilization >= BUSY_UTILIZATION
        && is < min
    {
        found.push(format!(
            "utilization fell from {was:.0}% to {is:.0}% (at least {min:.0}% passes)"
        ));
    }
    let (was, is) = (f64::from(before.p99), f64::from(after.p99));
    if let Some(max) = guards.max_queue_rise.map(|rise| was + (was * rise).max(QUEUE_SLACK))
        && is > max
    {
        found.push(format!(
            "the {} rose from {was} to {is} pkt (at most {} pass)",
            if after.is_watermark { "queue's watermark" } else { "p99 queue" },
            max.floor()
        ));
    }
    let (was, is) = (100.0 * before.pausing, 100.0 * after.pausing);
    if let Some(max) = guards.max_pause_rise.map(|rise| was + 100.0 * rise) {
        if is > max {
            found.push(format!(
                "the time for which it pauses its peer rose from {was:.0}% to {is:.0}% (at most {max:.0}% passes)"
            ));
        }
        if after.watchdog_events != 0 && before.watchdog_events == 0 {
            found.push("the PFC watchdog found a queue paused for too long".into());
        }
    }
    found
}

/// Gives the first failure, and says how many other ports or hosts (`kind`) have failed.
fn summarize(mut failures: impl Iterator<Item = String>, kind: &str) -> Option<String> {
    let first = failures.next()?;
    Some(match failures.count() {
        0 => first,
        1 => format!("{first}; 1 more {kind} failed"),
        more => format!("{first}; {more} more {kind}s failed"),
    })
}

#[cfg(test)]
mod tests {
    use quench_api::v1::RolloutOptions;

    use super::*;

    /// A port's drops among 10,000 packets, its utilization and its p99 queue.
    type Port = (u64, f64, u32);

    fn judge(options: &RolloutOptions, before: Port, after: Port) -> Option<String> {
        let summary = |(drops, utilization, p99)| {
            let traffic =
                PortTraffic { packets: 10_000, drops, utilization, p99, ..PortTraffic::default() };
            TrafficSummary {
                switches: [("s1".into(), [(5, traffic)].into())].into(),
                ..TrafficSummary::default()
            }
        };
        super::judge(
            &Guards::new(options).unwrap(),
            &summary(before),
            &summary(after),
            &[&"s1".into()],
        )
        .err()
    }

    #[test]
    fn each_default_guard_fails_just_past_its_limit() {
        let cases = [
            (
                (20, 0.9, 9),
                (29, 0.9, 9),
                (31, 0.9, 9),
                "drops rose from 0.20% to 0.31% (at most 0.30%",
            ),
            ((0, 0.9, 9), (0, 0.73, 9), (0, 0.71, 9), "fell from 90% to 71% (at least 72%"),
            ((0, 0.9, 26), (0, 0.9, 52), (0, 0.9, 53), "rose from 26 to 53 pkt (at most 52"),
            (
                (0, 0.09, 1),
                (0, 0.0, 11),
                (0, 0.0, 12),
                "on s1 port 5, the p99 queue rose from 1 to 12",
            ),
        ];
        for (before, passing, failing, reason) in cases {
            assert_eq!(judge(&RolloutOptions::default(), before, passing), None);
            let found = judge(&RolloutOptions::default(), before, failing).unwrap();
            assert!(found.contains(reason), "{found}");
        }
    }

    #[test]
    fn a_light_queue_fails_a_guard_that_its_port_passes() {
        let summary = |light_p99, light_utilization| {
            let queue = |p99, utilization| PortTraffic {
                packets: 500,
                utilization,
                p99,
                ..PortTraffic::default()
            };
            let queues = [(1, queue(90, 0.7)), (5, queue(light_p99, light_utilization))].into();
            let port = PortTraffic { queues, ..queue(90, 1.0) };
            let switches = [("s1".into(), [(3, port)].into())].into();
            TrafficSummary { switches, ..TrafficSummary::default() }
        };
        let guards = Guards::new(&RolloutOptions::default()).unwrap();
        let judge = |after| super::judge(&guards, &summary(1, 0.3), &after, &[&"s1".into()]).err();
        assert_eq!(judge(summary(11, 0.01)), None);
        let found = judge(summary(12, 0.3)).unwrap();
        assert!(
            found.starts_with("on s1 port 3 queue 5, the p99 queue rose from 1 to 12"),
            "{found}"
        );
    }

    #[test]
    fn a_rise_in_pauses_or_a_first_watchdog_event_fails_a_port() {
        let guards = Guards::new(&RolloutOptions::default()).unwrap();
        let port = |pausing, watchdog_events| PortTraffic {
            pausing,
            watchdog_events,
            ..PortTraffic::default()
        };
        let failures = |before, after| violations(&guards, &before, &after).len();
        assert_eq!(failures(port(0.2, 1), port(0.29, 5)), 0);
        assert_eq!(failures(port(0.2, 0), port(0.31, 0)), 1);
        assert_eq!(failures(port(0.2, 0), port(0.2, 1)), 1);
    }

    #[test]
    fn infinity_turns_a_guard_off_and_nonsense_is_refused() {
        let all = |limit| RolloutOptions {
            max_drop_rise: Some(limit),
            max_utilization_fall: Some(limit),
            max_queue_rise: Some(limit),
            ..RolloutOptions::default()
        };
        assert_eq!(judge(&all(f64::INFINITY), (0, 1.0, 0), (9000, 0.0, 500)), None);
        assert!(Guards::new(&all(f64::NAN)).is_err() && Guards::new(&all(-0.1)).is_err());
    }
}
