//! Measures how evenly long flows share a port, and how soon they converge to fair shares.

use quench_scenario::{Flow, Scenario};
use quench_units::Time;

use crate::Interval;

/// Flows have converged at this value of Jain's index. Two flows have it when each is 10% away from
/// the fair share.
const CONVERGED_INDEX: f64 = 0.99;
/// The rates of converged flows still vary, but their index falls below this value only briefly.
/// Two flows have it when each is 23% away from the fair share.
const STILL_FAIR_INDEX: f64 = 0.95;
/// An index below this value undoes convergence at once. Two flows have it when one has twice the
/// rate of the other.
const UNFAIR_INDEX: f64 = 0.9;
/// A rate is averaged over at least this many round trips, because it means little over fewer.
const MIN_ROUND_TRIPS: f64 = 4.0;
/// To judge convergence, rates are averaged over this fraction of the time since the last change.
/// That averages out sawteeth, but does not hide an early burst of losses.
const AVERAGING_FRACTION: f64 = 0.1;
/// Fairness must last for at least this fraction of the time from the last change to the run's end.
const LASTING_FRACTION: f64 = 0.2;

/// Jain's fairness index.
pub fn jain(rates: &[f64]) -> Option<f64> {
    let squares: f64 = rates.iter().map(|rate| rate * rate).sum();
    (squares > 0.0).then(|| rates.iter().sum::<f64>().powi(2) / (rates.len() as f64 * squares))
}

/// What the long flows of one port delivered during a run. Reading 0 is the run's start, and
/// reading n is the end of interval n - 1.
pub struct Fairness<'a> {
    scenario: &'a Scenario,
    flows: Vec<&'a Flow>,
    /// The time of each reading, in seconds.
    times: Vec<f64>,
    /// For each reading, the bits that each flow has delivered by then.
    totals: Vec<Vec<f64>>,
    min_span: f64,
}

impl<'a> Fairness<'a> {
    /// `flows` holds indexes into the scenario's flows.
    pub fn new(scenario: &'a Scenario, series: &[Interval], flows: &[usize]) -> Self {
        let (mut times, mut totals) = (vec![0.0], vec![vec![0.0; flows.len()]]);
        for (before, interval) in series.iter().enumerate() {
            let span = interval.end_s - times[before];
            let bits = flows.iter().map(|&flow| interval.goodput_bps[flow] as f64 * span);
            totals.push(bits.zip(&totals[before]).map(|(bits, total)| total + bits).collect());
            times.push(interval.end_s);
        }
        let flows = flows.iter().map(|&flow| &scenario.flows[flow]).collect();
        let min_span = MIN_ROUND_TRIPS * scenario.fabric().loop_delay().as_secs_f64();
        Self { scenario, flows, times, totals, min_span }
    }

    /// Returns Jain's index at the end of each interval, over the last few round trips.
    pub fn over_time(&self) -> impl Iterator<Item = Option<f64>> {
        (1..self.times.len()).map(|reading| self.recent_index(reading, self.min_span))
    }

    /// Returns the seconds that the flows took to share the port evenly and lastingly. The time
    /// counts from the last start or stop of a flow, or the last change of policy.
    pub fn convergence(&self) -> Option<f64> {
        let (since, end) = (self.last_change()?.as_secs_f64(), self.times.len() - 1);
        let elapsed = |reading: usize| self.times[reading] - since;
        let span = |reading| self.min_span.max(AVERAGING_FRACTION * elapsed(reading));
        let index = |reading| self.recent_index(reading, span(reading));
        let first = self.times.partition_point(|time| *time <= since);
        // A dip of the index undoes convergence if it is deep, or if it outlasts the span over
        // which the rates are averaged.
        let (mut fair_from, mut last_fair) = (first, 0.0);
        for reading in first..=end {
            let index = index(reading);
            if index >= Some(STILL_FAIR_INDEX) {
                last_fair = elapsed(reading);
            } else if index < Some(UNFAIR_INDEX) || elapsed(reading) - last_fair > span(reading) {
                fair_from = reading + 1;
            }
        }
        let is_early =
            |&reading: &usize| elapsed(reading) <= (1.0 - LASTING_FRACTION) * elapsed(end);
        let has_converged = |&reading: &usize| {
            index(reading) >= Some(CONVERGED_INDEX)
                && self.index_between(reading, end) >= Some(CONVERGED_INDEX)
        };
        (fair_from..=end).take_while(is_early).find(has_converged).map(elapsed)
    }

    fn last_change(&self) -> Option<Time> {
        let starts_and_stops =
            self.flows.iter().flat_map(|flow| [Some(flow.start), flow.stop]).flatten();
        let changes = self.scenario.changes.iter().map(|change| change.at);
        starts_and_stops.chain(changes).filter(|time| *time < self.scenario.duration).max()
    }

    /// Returns the index over the fewest intervals before `reading` that cover `span`, or `None` if
    /// the run is not yet that long.
    fn recent_index(&self, reading: usize, span: f64) -> Option<f64> {
        let start = self.times[reading] - span;
        let first = self.times[..reading].partition_point(|time| *time <= start).checked_sub(1)?;
        self.index_between(first, reading)
    }

    /// Returns the index between two readings, of the flows that are running at the later one.
    fn index_between(&self, first: usize, last: usize) -> Option<f64> {
        let end = self.times[last];
        let is_running = |&at: &usize| {
            let Flow { start, stop, .. } = self.flows[at];
            start.as_secs_f64() < end && stop.is_none_or(|stop| stop.as_secs_f64() >= end)
        };
        let bits = |at: usize| self.totals[last][at] - self.totals[first][at];
        jain(&Vec::from_iter((0..self.flows.len()).filter(is_running).map(bits)))
    }
}

#[cfg(test)]
mod tests {
    use quench_yaml::Source;

    use super::*;

    /// Returns the convergence time of two flows in a run of 100 s. `share` gives the first flow's
    /// percentage in each second, counted from 1.
    fn convergence(share: impl Fn(u64) -> u64) -> Option<f64> {
        let text = "{version: 1, topology: {kind: star, senders: 2, rate: 1 Mb/s, buffer: 9 pkt},
                     traffic: {kind: udp, from: senders, to: receiver}, duration: 100 s}";
        let scenario = Scenario::parse(&Source::new("s", text), &|_| unreachable!()).unwrap();
        let interval = |second| Interval {
            buffers: Vec::new(),
            cells: Vec::new(),
            end_s: second as f64,
            ports: Vec::new(),
            goodput_bps: vec![share(second), 100 - share(second)],
            jain: None,
        };
        Fairness::new(&scenario, &Vec::from_iter((1..=100).map(interval)), &[0, 1]).convergence()
    }

    #[test]
    fn flows_have_converged_only_once_their_fairness_lasts() {
        assert_eq!(convergence(|_| 50), Some(1.0));
        // The flows start in step, and then drift far apart or settle a little apart.
        assert_eq!(convergence(|second| if second < 3 { 50 } else { 80 }), None);
        assert_eq!(convergence(|second| if second < 3 { 50 } else { 58 }), None);
        // The flows' rates cross, or diverge at the end.
        assert_eq!(convergence(|second| second), None);
        assert_eq!(convergence(|second| if second < 95 { 50 } else { 100 }), None);
        // The rates at 34 s are averaged over 4 s, and that is the first span with no unfair
        // second.
        assert_eq!(
            convergence(|second| if (3..=30).contains(&second) { 90 } else { 50 }),
            Some(34.0)
        );
        // A tenth of the run is too little to tell.
        assert_eq!(convergence(|second| if second <= 80 { 90 } else { 50 }), None);
    }

    #[test]
    fn only_a_deep_or_lasting_dip_undoes_convergence() {
        let dip = |seconds: std::ops::RangeInclusive<u64>, share| {
            convergence(|second| if seconds.contains(&second) { share } else { 50 })
        };
        // At that time, rates are averaged over 9 s. A share of 62 has an index of 0.946, and a
        // share of 68 has 0.885.
        assert_eq!(dip(77..=85, 62), Some(1.0));
        assert_eq!(dip(77..=85, 68), None);
        assert_eq!(dip(66..=85, 62), None);
    }

    #[test]
    fn sawteeth_about_the_fair_share_do_not_undo_convergence() {
        // One second has an index of 0.86. From 11 s on, rates are over two seconds or more.
        assert_eq!(convergence(|second| if second % 2 == 0 { 30 } else { 70 }), Some(11.0));
    }

    #[test]
    fn jain_runs_from_one_over_n_to_one() {
        assert_eq!(jain(&[5.0, 5.0]), Some(1.0));
        assert_eq!(jain(&[1.0, 3.0]), Some(0.8));
        assert_eq!(jain(&[7.0, 0.0, 0.0, 0.0]), Some(0.25));
        assert_eq!(jain(&[]), None);
    }
}
