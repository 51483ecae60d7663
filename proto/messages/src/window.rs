//! Works out what happened at ports and hosts between two readings of their counters.

use std::collections::{BTreeMap, HashMap};

use quench_units::{Bytes, Rate, Time};
use serde::{Deserialize, Serialize};

use crate::v1::{
    AgentActivity, HostObservation, Observation, PortCounters, PortFacts, SwitchCounters,
    SwitchObservation,
};

/// Statistics of the queue depths that packets found on arrival, in packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Queue {
    pub mean: f64,
    pub p50: u32,
    pub p99: u32,
    pub max: u32,
}

/// One port between two readings of its counters.
#[derive(Debug, Clone, Copy)]
pub struct PortWindow<'a> {
    from: &'a PortCounters,
    to: &'a PortCounters,
    span: Time,
}

/// Whether one direction of a host's link carries more than the acknowledgments of the `opposite`
/// one, which take up to 6% of its rate.
pub fn carries_data(rate: Rate, opposite: Rate) -> bool {
    rate.0 >= opposite.0 / 10
}

impl SwitchCounters {
    /// Pairs each port with an `earlier` reading of the same ports.
    pub fn since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = PortWindow<'a>> {
        let span = Time(self.time_ns) - Time(earlier.time_ns);
        earlier.ports.iter().zip(&self.ports).map(move |(from, to)| PortWindow { from, to, span })
    }
}

impl Observation {
    /// The ports of the switches that answered both times, with the same ports and to one leader.
    pub fn ports_since<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> Vec<(&'a SwitchObservation, &'a PortFacts, PortWindow<'a>)> {
        let known: HashMap<_, _> = earlier.switches.iter().map(|it| (&it.name, it)).collect();
        let windows = |switch: &'a SwitchObservation| {
            let from = known.get(&switch.name)?.counters.as_ref()?;
            let to = switch.counters.as_ref().filter(|to| to.time_ns > from.time_ns)?;
            let ids = || switch.ports.iter().map(|port| port.port);
            let fits = [from, to].iter().all(|it| it.ports.iter().map(|at| at.port).eq(ids()));
            let each = switch.ports.iter().zip(to.since(from));
            fits.then(|| each.map(move |(port, window)| (switch, port, window)))
        };
        self.switches.iter().filter_map(windows).flatten().collect()
    }

    /// The switches, and the agents that the policy needs, that did not answer.
    pub fn silent(&self) -> impl Iterator<Item = &String> {
        let switches = self.switches.iter().filter(|it| it.counters.is_none());
        let agents = self.hosts.iter().filter(|it| it.is_needed() && it.activity.is_none());
        switches.map(|it| &it.name).chain(agents.map(|it| &it.name))
    }

    /// The hosts whose agents answered both times, with the counts of the time between.
    pub fn hosts_since(&self, earlier: &Self) -> Vec<(&HostObservation, AgentActivity)> {
        let known: HashMap<_, _> = earlier.hosts.iter().map(|it| (&it.name, it)).collect();
        let between = |host: &HostObservation| {
            let (from, to) = (known.get(&host.name)?.activity.as_ref()?, host.activity.clone()?);
            // An agent that has restarted counts from 0.
            let grown = |from: u64, to: u64| to.checked_sub(from).unwrap_or(to);
            let accepted = grown(from.accepted, to.accepted);
            Some(AgentActivity { accepted, refused: grown(from.refused, to.refused), ..to })
        };
        self.hosts.iter().filter_map(|host| Some((host, between(host)?))).collect()
    }
}

impl HostObservation {
    /// Whether the policy asks anything of the host's agent.
    pub fn is_needed(&self) -> bool {
        self.reacts || !self.sender.is_empty()
    }
}

impl PortWindow<'_> {
    pub fn span(&self) -> Time {
        self.span
    }

    /// By how much one of the counts grew.
    pub fn count(&self, of: fn(&PortCounters) -> u64) -> u64 {
        of(self.to).saturating_sub(of(self.from))
    }

    /// How fast one of the counts of bytes grew.
    pub fn rate(&self, of: fn(&PortCounters) -> u64) -> Rate {
        Rate::of(Bytes(self.count(of)), self.span)
    }

    /// The rate of the frames that the port sent.
    pub fn throughput(&self) -> Rate {
        self.rate(|port| port.sent_bytes)
    }

    /// The throughput as a part of `rate`. It is 0 for a port that has no `rate`.
    pub fn utilization(&self, rate: Option<Rate>) -> f64 {
        rate.map_or(0.0, |rate| self.throughput().0 as f64 / rate.0 as f64)
    }

    pub fn queue(&self) -> Queue {
        Queue::of(&self.depths())
    }

    /// How many packets found each queue depth on arrival.
    pub fn depths(&self) -> BTreeMap<u32, u64> {
        let earlier = |depth| self.from.queue_depths.get(depth).copied().unwrap_or(0);
        let depths = self.to.queue_depths.iter();
        depths.map(|(depth, n)| (*depth, n.saturating_sub(earlier(depth)))).collect()
    }
}

impl Queue {
    /// Summarizes a histogram of the packets that found each depth.
    fn of(histogram: &BTreeMap<u32, u64>) -> Self {
        let total: u64 = histogram.values().sum();
        let percentile = |percent: u64| {
            let mut seen = 0;
            let mut reaches = |(_, packets): &(&u32, &u64)| {
                seen += **packets;
                seen * 100 >= total * percent
            };
            histogram.iter().find(&mut reaches).map_or(0, |(depth, _)| *depth)
        };
        let sum = histogram.iter().fold(0.0, |sum, (&depth, &n)| sum + f64::from(depth) * n as f64);
        Self {
            mean: sum / total.max(1) as f64,
            p50: percentile(50),
            p99: percentile(99),
            max: percentile(100),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_lowest_depth_that_covers_it() {
        let queue = Queue::of(&[(0, 50), (10, 49), (110, 1), (200, 0)].into());
        assert_eq!(queue, Queue { mean: 6.0, p50: 0, p99: 10, max: 110 });
        assert_eq!(Queue::of(&BTreeMap::new()), Queue::default());
    }
}
