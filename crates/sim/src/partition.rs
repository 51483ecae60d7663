//! Divides a fabric's nodes into regions that can run apart for a while, and those among threads.
//!
//! A link without delay keeps its two ends in one region. Every other link takes at least the
//! *lookahead* to cross, so nothing that a region does in a window of that length can affect another
//! within the same window.

use quench_fabric::Components;
use quench_units::Time;

use crate::links::{Endpoint, Links};

/// A window is no longer than this, which bounds what is logged in one.
const MAX_LOOKAHEAD: Time = Time::from_micros(64);

pub struct Partition {
    pub lookahead: Time,
    /// The region of each host and then of each switch. A thread's regions have consecutive numbers.
    regions: Vec<u32>,
    hosts: usize,
    /// The thread of each region, and its node if it has only one.
    pub threads: Vec<u16>,
    pub lone_nodes: Vec<Option<Endpoint>>,
    pub thread_count: usize,
}

impl Partition {
    /// `threads` gives the most threads for a number of regions.
    pub fn new(links: &Links, threads: impl FnOnce(usize) -> usize) -> Self {
        let hosts = links.uplinks.len();
        let node = |end| node(hosts, end);
        let nodes = hosts + links.ports.len();
        let (mut components, mut lookahead) = (Components::new(nodes), MAX_LOOKAHEAD);
        for (ports, switch) in links.ports.iter().zip(hosts..) {
            for (peer, delay) in
                ports.iter().filter_map(|port| Some((node(port.peer?), port.delay)))
            {
                match delay {
                    Time(0) => _ = components.join(switch, peer),
                    delay => lookahead = lookahead.min(delay),
                }
            }
        }
        let roots = Vec::from_iter((0..nodes).map(|node| components.find(node)));
        let mut sizes = vec![0; nodes];
        roots.iter().for_each(|&root| sizes[root] += 1);
        let mut leaders = Vec::from_iter((0..nodes).filter(|&node| sizes[node] != 0));
        let thread_count = threads(leaders.len()).clamp(1, leaders.len().clamp(1, u16::MAX.into()));
        let of_switches = assign_switches(links, thread_count);
        let switch = |node: usize| {
            node.checked_sub(hosts).unwrap_or_else(|| links.uplinks[node].switch as usize)
        };
        leaders.sort_by_key(|&node| of_switches[switch(node)]);
        let mut numbers = vec![0; nodes];
        leaders.iter().zip(0..).for_each(|(&node, number)| numbers[node] = number);
        let lone_node = |&node: &usize| {
            let switch = node.checked_sub(hosts).map(|at| Endpoint::Switch(at as u32, 0));
            (sizes[node] == 1).then(|| switch.unwrap_or(Endpoint::Host(node as u32)))
        };
        Self {
            lookahead,
            regions: roots.into_iter().map(|root| numbers[root]).collect(),
            hosts,
            threads: leaders.iter().map(|&node| of_switches[switch(node)]).collect(),
            lone_nodes: leaders.iter().map(lone_node).collect(),
            thread_count,
        }
    }

    #[inline]
    pub fn region(&self, end: Endpoint) -> u32 {
        self.regions[node(self.hosts, end)]
    }

    pub fn is_alone(&self, end: Endpoint) -> bool {
        self.lone_nodes[self.region(end) as usize].is_some()
    }

    pub fn thread(&self, end: Endpoint) -> u16 {
        self.threads[self.region(end) as usize]
    }

    /// Gives the first time at which a host can tell another of something that happens `now`.
    pub fn earliest(&self, hosts: [u32; 2], now: Time) -> Time {
        let [near, far] = hosts.map(|host| self.region(Endpoint::Host(host)));
        if near == far { now } else { now + self.lookahead }
    }
}

#[inline]
fn node(hosts: usize, end: Endpoint) -> usize {
    match end {
        Endpoint::Host(host) => host as usize,
        Endpoint::Switch(switch, _) => hosts + switch as usize,
    }
}

/// Gives each thread an equal run of the switches of each tier, which keeps a pod on one thread.
fn assign_switches(links: &Links, threads: usize) -> Vec<u16> {
    let mut assigned = vec![None; links.ports.len()];
    let has_host = |&at: &usize| {
        links.ports[at].iter().any(|port| matches!(port.peer, Some(Endpoint::Host(_))))
    };
    let mut tier = Vec::from_iter((0..assigned.len()).filter(has_host));
    while !tier.is_empty() {
        for (position, &switch) in tier.iter().enumerate() {
            assigned[switch] = Some((position * threads / tier.len()) as u16);
        }
        let peers =
            tier.iter().flat_map(|&at| &links.ports[at]).filter_map(|port| match port.peer? {
                Endpoint::Switch(switch, _) => {
                    Some(switch as usize).filter(|&at| assigned[at].is_none())
                }
                Endpoint::Host(_) => None,
            });
        tier = peers.collect();
        tier.sort_unstable();
        tier.dedup();
    }
    assigned.into_iter().map(Option::unwrap_or_default).collect()
}
