//! How evenly flows share a port, and how soon they come to.

use quench_congestion::units::Time;
use quench_policy::Scenario;

use crate::Interval;

/// Two flows have this index when both are a tenth from the fair share.
const CONVERGED: f64 = 0.99;
/// Rates mean little over fewer round trips.
const ROUND_TRIPS: f64 = 4.0;

/// Jain's fairness index.
pub fn jain(rates: &[f64]) -> Option<f64> {
    let squares: f64 = rates.iter().map(|rate| rate * rate).sum();
    (squares > 0.0).then(|| rates.iter().sum::<f64>().powi(2) / (rates.len() as f64 * squares))
}

/// For each interval's end, the index over the last few round trips, of those of the long `flows`
/// that are running.
pub fn over_time(scenario: &Scenario, series: &[Interval], flows: &[usize]) -> Vec<Option<f64>> {
    let span = ROUND_TRIPS * scenario.fabric().loop_delay().as_secs_f64();
    let start = |at: usize| at.checked_sub(1).map_or(0.0, |before| series[before].end_s);
    let mut first = 0;
    let index = |last: usize| {
        let end = series[last].end_s;
        while first < last && start(first + 1) <= end - span {
            first += 1;
        }
        let is_there = |&&flow: &&usize| {
            let flow = &scenario.flows[flow];
            flow.start.as_secs_f64() < end && flow.stop.is_none_or(|stop| stop.as_secs_f64() >= end)
        };
        let bits = |&flow: &usize| -> f64 {
            let of =
                |at: usize| series[at].goodput_bps[flow] as f64 * (series[at].end_s - start(at));
            (first..=last).map(of).sum()
        };
        jain(&Vec::from_iter(flows.iter().filter(is_there).map(bits))).filter(|_| end >= span)
    };
    (0..series.len()).map(index).collect()
}

/// From the last time that one of the `flows` came or went, or that the policy changed, until they
/// first share evenly.
pub fn convergence(scenario: &Scenario, series: &[Interval], flows: &[usize]) -> Option<f64> {
    let flows = flows.iter().map(|&at| &scenario.flows[at]);
    let moves = flows.flat_map(|flow| [Some(flow.start), flow.stop]).flatten();
    let changes = scenario.changes.iter().map(|change| change.at);
    let last = moves.chain(changes).filter(|time| *time < scenario.duration).max();
    let last = last.map(Time::as_secs_f64)?;
    let mut after = series.iter().filter(|interval| interval.end_s > last);
    Some(after.find(|interval| interval.jain >= Some(CONVERGED))?.end_s - last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jain_runs_from_one_over_n_to_one() {
        assert_eq!(jain(&[5.0, 5.0]), Some(1.0));
        assert_eq!(jain(&[1.0, 3.0]), Some(0.8));
        assert_eq!(jain(&[7.0, 0.0, 0.0, 0.0]), Some(0.25));
        assert_eq!(jain(&[]), None);
    }
}
