//! Compares each port and each host under a new revision with the same one before it.

use quench_api::v1::RolloutOptions;
use serde::{Deserialize, Serialize};

use super::host_guard;
use super::survey::{BUSY, Figures, Survey};

/// A queue may always grow by this many packets.
const QUEUE_SLACK: f64 = 10.0;

/// `rollout.proto` says what each means. `None` is off.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Guards {
    pub max_drop_rise: Option<f64>,
    pub max_utilization_fall: Option<f64>,
    pub max_queue_rise: Option<f64>,
    pub max_host_fall: Option<f64>,
}

impl Guards {
    pub fn new(options: &RolloutOptions) -> Result<Self, String> {
        let limit = |name, given: Option<f64>, default| match given.unwrap_or(default) {
            f64::INFINITY => Ok(None),
            limit @ 0.0.. => Ok(Some(limit)),
            other => Err(format!("{name} is {other}; make it 0 or more")),
        };
        Ok(Self {
            max_drop_rise: limit("max_drop_rise", options.max_drop_rise, 0.001)?,
            max_utilization_fall: limit("max_utilization_fall", options.max_utilization_fall, 0.2)?,
            max_queue_rise: limit("max_queue_rise", options.max_queue_rise, 1.0)?,
            max_host_fall: limit("max_host_fall", options.max_host_fall, 0.8)?,
        })
    }

    /// Gives what could not be judged, or says which guards fail on the first port and the first host where one
    /// does. Ports are judged on the switches that the revision has `reached`. Hosts are judged
    /// everywhere, since their traffic crosses those switches.
    pub fn judge(
        &self,
        before: &Survey,
        after: &Survey,
        reached: &[&String],
    ) -> Result<Vec<String>, String> {
        let switches = reached.iter().filter_map(|name| after.switches.get_key_value(*name));
        let ports = switches.flat_map(|(name, ports)| ports.iter().map(move |port| (name, port)));
        let failed_ports = ports.filter_map(|(switch, (port, after))| {
            let breaches = self.breaches(before.switches.get(switch)?.get(port)?, after);
            (!breaches.is_empty())
                .then(|| format!("on {switch} port {port}, {}", breaches.join("; ")))
        });
        let hosts = self.max_host_fall.map(|limit| host_guard::judge(limit, before, after));
        let host_guard::ProblemSet { failures, gaps } = hosts.unwrap_or_default();
        let found = [summary(failed_ports, "port"), summary(failures.into_iter(), "host")];
        let reason = found.into_iter().flatten().reduce(|ports, hosts| ports + "; " + &hosts);
        reason.map_or(Ok(gaps), Err)
    }

    fn breaches(&self, before: &Figures, after: &Figures) -> Vec<String> {
        let mut found = Vec::new();
        let (was, is) = (100.0 * before.drop_share(), 100.0 * after.drop_share());
        if let Some(most) = self.max_drop_rise.map(|rise| was + 100.0 * rise)
            && is > most
        {
            found.push(format!("drops rose from {was:.2}% to {is:.2}% (at most {most:.2}% pass)"));
        }
        let (was, is) = (100.0 * before.utilization, 100.0 * after.utilization);
        if let Some(least) = self.max_utilization_fall.map(|fall| was * (1.0 - fall))
            && before.utilization >= BUSY
            && is < least
        {
            found.push(format!(
                "utilization fell from {was:.0}% to {is:.0}% (at least {least:.0}% passes)"
            ));
        }
        let (was, is) = (f64::from(before.p99), f64::from(after.p99));
        if let Some(most) = self.max_queue_rise.map(|rise| was + (was * rise).max(QUEUE_SLACK))
            && is > most
        {
            found.push(format!(
                "the p99 queue rose from {was} to {is} pkt (at most {} pass)",
                most.floor()
            ));
        }
        found
    }
}

/// The first failure, and how many others of its `kind` there are.
fn summary(mut failures: impl Iterator<Item = String>, kind: &str) -> Option<String> {
    let first = failures.next()?;
    Some(match failures.count() {
        0 => first,
        1 => format!("{first}; 1 more {kind} failed"),
        more => format!("{first}; {more} more {kind}s failed"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Drops among 10,000 packets, utilization and p99.
    type Port = (u64, f64, u32);

    fn judge(options: &RolloutOptions, before: Port, after: Port) -> Option<String> {
        let survey = |(drops, utilization, p99)| {
            let figures = Figures { packets: 10_000, drops, utilization, p99, protection_drops: 0 };
            Survey { switches: [("s1".into(), [(5, figures)].into())].into(), ..Survey::default() }
        };
        Guards::new(options).unwrap().judge(&survey(before), &survey(after), &[&"s1".into()]).err()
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
