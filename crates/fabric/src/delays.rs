//! Computes the round-trip times that follow from the delays of a fabric's links.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use quench_units::Time;
use quench_yaml::document::Item;

use crate::graph::Graph;
use crate::{Fabric, ROUND_TRIPS, Switch};

/// The minimum and the maximum of a set of delays.
#[derive(Clone, Copy)]
struct Bounds(Time, Time);

impl Bounds {
    fn union(self, other: Self) -> Self {
        Self(self.0.min(other.0), self.1.max(other.1))
    }

    fn plus(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

/// The one-way delays from one switch to each of its hosts, in ascending order.
struct HostDelays(Vec<Time>);

impl HostDelays {
    fn of(switch: &Switch) -> Self {
        let ports = switch.ports.iter().filter(|port| port.host().is_some());
        let mut delays = Vec::from_iter(ports.map(|port| port.delay.unwrap_or_default()));
        delays.sort_unstable();
        Self(delays)
    }

    fn to_a_host(&self) -> Option<Bounds> {
        Some(Bounds(*self.0.first()?, *self.0.last()?))
    }

    fn between_own_hosts(&self) -> Option<Bounds> {
        let ([a, b], [y, z]) = (self.0.first_chunk()?, self.0.last_chunk()?);
        Some(Bounds(*a + *b, *y + *z))
    }
}

impl Fabric {
    /// Whether any port has a `delay`.
    pub fn has_delays(&self) -> bool {
        self.ports().any(|(_, port)| port.delay.is_some())
    }

    /// The one-way delay of the link of each host that has one.
    pub fn host_delays(&self) -> HashMap<&str, Time> {
        let hosts = self.ports().filter_map(|(_, port)| Some((port.host()?, port.delay?)));
        hosts.collect()
    }

    /// The shortest and the longest round trip that the ports' delays put between two hosts, over
    /// all paths of fewest hops. It is `None` if no port has a delay, or no host reaches another.
    pub fn link_round_trips(&self) -> Option<RangeInclusive<Time>> {
        let graph = self.has_delays().then(|| Graph::of(self))?;
        let hosts = Vec::from_iter(self.switches.iter().map(HostDelays::of));
        let ports = Vec::from_iter(self.ports().map(|(_, port)| port.delay.unwrap_or_default()));
        let one_way =
            (0..hosts.len()).filter_map(|root| from_hosts_of(root, &graph, &hosts, &ports));
        let Bounds(min, max) = one_way.reduce(Bounds::union)?;
        Some(min + min..=max + max)
    }

    /// Sets `min_rtt` and `rtt`.
    pub fn set_round_trips(&mut self, range: Option<RangeInclusive<Time>>) {
        let (min_rtt, rtt) = range.map(RangeInclusive::into_inner).unzip();
        (self.min_rtt, self.rtt) = (min_rtt.filter(|_| min_rtt != rtt), rtt);
    }

    /// Refuses, at `item`, an `rtt` that the ports' delays have made too long.
    pub fn check_round_trip(&self, item: Item<'_>) {
        if let Some(rtt) = self.rtt.filter(|rtt| !ROUND_TRIPS.contains(rtt)) {
            item.report(
                format!("the links' delays add up to a round trip of {rtt}"),
                format!("lower them until it is at most {}", ROUND_TRIPS.end()),
            );
        }
    }
}

/// Bounds the one-way delays from the hosts of the switch `root` to all hosts that they reach.
/// `ports` has the delay of each port of the fabric.
fn from_hosts_of(
    root: usize,
    graph: &Graph,
    hosts: &[HostDelays],
    ports: &[Time],
) -> Option<Bounds> {
    let start = hosts[root].to_a_host()?;
    let mut to_switch: Vec<Option<Bounds>> = vec![None; hosts.len()];
    to_switch[root] = Some(start);
    for (link, _) in graph.search(root, &mut graph.unvisited(), |_| true) {
        let delay = ports[link.port_index as usize];
        let delays = to_switch[link.near]?.plus(Bounds(delay, delay));
        to_switch[link.far] = Some(to_switch[link.far].map_or(delays, |known| known.union(delays)));
    }
    let to_hosts = (0..hosts.len()).filter_map(|switch| match switch == root {
        true => hosts[root].between_own_hosts(),
        false => Some(to_switch[switch]?.plus(hosts[switch].to_a_host()?)),
    });
    to_hosts.reduce(Bounds::union)
}
