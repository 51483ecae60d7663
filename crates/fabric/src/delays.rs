//! The round trips that follow from the delays of a fabric's links.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;

use quench_units::Time;
use quench_yaml::document::Item;

use super::{Fabric, Peer, ROUND_TRIPS};

/// The least and the greatest of some delays.
#[derive(Clone, Copy)]
struct Bounds(Time, Time);

impl Bounds {
    fn hull(self, other: Self) -> Self {
        Self(self.0.min(other.0), self.1.max(other.1))
    }

    fn plus(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

/// The links of one switch.
#[derive(Default)]
struct Node {
    /// The delay to each host, in rising order.
    hosts: Vec<Time>,
    /// Each neighboring switch, by its position, and the delay to it.
    trunks: Vec<(usize, Time)>,
}

impl Node {
    fn to_a_host(&self) -> Option<Bounds> {
        Some(Bounds(*self.hosts.first()?, *self.hosts.last()?))
    }

    fn between_own_hosts(&self) -> Option<Bounds> {
        let ([a, b], [y, z]) = (self.hosts.first_chunk()?, self.hosts.last_chunk()?);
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
        let nodes = self.has_delays().then(|| self.nodes())?;
        let one_way = (0..nodes.len()).filter_map(|root| from_hosts_of(&nodes, root));
        let Bounds(least, greatest) = one_way.reduce(Bounds::hull)?;
        Some(least + least..=greatest + greatest)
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

    fn nodes(&self) -> Vec<Node> {
        let index: HashMap<&str, usize> = self.switches.iter().map(|s| &*s.name).zip(0..).collect();
        let nodes = self.switches.iter().map(|switch| {
            let mut node = Node::default();
            for port in &switch.ports {
                let delay = port.delay.unwrap_or_default();
                match &port.peer {
                    Some(Peer::Host(_)) => node.hosts.push(delay),
                    Some(Peer::Switch { name, .. }) => {
                        node.trunks.extend(index.get(&**name).map(|&far| (far, delay)));
                    }
                    None => {}
                }
            }
            node.hosts.sort_unstable();
            node
        });
        nodes.collect()
    }
}

/// The one-way delays from the hosts of the switch `root` to all hosts that they reach.
fn from_hosts_of(nodes: &[Node], root: usize) -> Option<Bounds> {
    let start = nodes[root].to_a_host()?;
    // For each switch that was reached, its hops from the root and the delays so far.
    let mut reached = vec![None; nodes.len()];
    reached[root] = Some((0, start));
    let mut frontier = VecDeque::from([root]);
    while let Some(near) = frontier.pop_front() {
        let (hops, before): (u32, Bounds) = reached[near]?;
        for &(far, delay) in &nodes[near].trunks {
            let delays = before.plus(Bounds(delay, delay));
            match &mut reached[far] {
                Some((known, others)) if *known == hops + 1 => *others = others.hull(delays),
                Some(_) => {}
                unseen => {
                    *unseen = Some((hops + 1, delays));
                    frontier.push_back(far);
                }
            }
        }
    }
    let ends = nodes.iter().zip(reached).filter_map(|(node, reached)| match reached? {
        (0, _) => node.between_own_hosts(),
        (_, delays) => Some(delays.plus(node.to_a_host()?)),
    });
    ends.reduce(Bounds::hull)
}
