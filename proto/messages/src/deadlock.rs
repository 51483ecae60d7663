//! Finds PFC deadlocks in one reading of the switches' counters.
//!
//! A paused queue waits for the queues of the next switch that hold packets from its link. A cycle of
//! such waits is a deadlock if every port has long been paused, every peer still pauses, and none of
//! the packets that cause those pauses can leave by another way.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::v1::{Observation, PortCounters};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deadlock {
    pub queue: u32,
    /// The paused ports, as SWITCH:PORT. Each waits for the next, and the last for the first.
    pub ports: Vec<String>,
}

/// One port's counters, with the name of its switch, and its peer as a host or SWITCH:PORT.
pub type PortReading<'a> = (&'a str, Option<String>, &'a PortCounters);

/// A switch's name, a port and a queue.
type QueueKey<'a> = (&'a str, u32, u32);

impl Deadlock {
    pub fn cause(&self) -> String {
        let cycle = Vec::from_iter(self.ports.iter().chain(self.ports.first()).map(String::as_str));
        format!(
            "PFC has deadlocked queue {} on {}, each of which waits for the next",
            self.queue,
            cycle.join(" > ")
        )
    }

    pub fn fix(&self) -> &'static str {
        "route so that no cycle of links can fill, or give the switches `pfc_watchdog: {action: drop}`"
    }
}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause(), self.fix())
    }
}

impl Observation {
    pub fn deadlocks(&self) -> Vec<Deadlock> {
        find(self.switches.iter().flat_map(|switch| {
            let counters = switch.counters.iter().flat_map(|it| &it.ports);
            let ports =
                switch.ports.iter().zip(counters).filter(|(_, counters)| counters.pfc.is_some());
            ports.map(|(facts, counters)| (&*switch.name, Some(facts.peer.clone()), counters))
        }))
    }
}

/// Gives cycles that share no queue. Each begins with its first port by name.
pub fn find<'a>(ports: impl Iterator<Item = PortReading<'a>>) -> Vec<Deadlock> {
    // For each ingress port and priority that is pausing its peer, the queues that it waits for.
    let (mut holding, mut pausing) = (HashMap::<_, Vec<QueueKey<'a>>>::new(), HashSet::new());
    let mut peers = BTreeMap::new();
    for (switch, peer, port) in ports {
        for (queue, pfc) in port.priorities() {
            let ingress = |port| (format!("{switch}:{port}"), queue);
            pausing.extend(pfc.is_pausing.then(|| ingress(port.port)));
            for &blocked in &pfc.blocked_ports {
                holding.entry(ingress(blocked)).or_default().push((switch, port.port, queue));
            }
            if let Some(peer) = peer.as_ref().filter(|_| !pfc.blocked_ports.is_empty()) {
                peers.insert((switch, port.port, queue), (peer.clone(), queue));
            }
        }
    }
    holding.retain(|ingress, _| pausing.contains(ingress));
    // An ingress may resume once any queue that it waits for drains.
    loop {
        let before = holding.len();
        peers.retain(|_, ingress| holding.contains_key(ingress));
        holding.retain(|_, queues| queues.iter().all(|queue| peers.contains_key(queue)));
        if holding.len() == before {
            break;
        }
    }
    let waits_for =
        |key: &QueueKey<'a>| peers.get(key).and_then(|it| holding.get(it)).into_iter().flatten();

    let (mut found, mut visited) = (Vec::new(), HashSet::new());
    for start in peers.keys() {
        let mut path = Vec::from_iter(visited.insert(*start).then(|| (*start, waits_for(start))));
        while let Some((_, further)) = path.last_mut() {
            let Some(next) = further.next() else {
                path.pop();
                continue;
            };
            if visited.insert(*next) {
                path.push((*next, waits_for(next)));
            } else if let Some(at) = path.iter().position(|(key, _)| key == next) {
                let mut cycle = Vec::from_iter(path.drain(at..).map(|(key, _)| key));
                let first = (0..cycle.len()).min_by_key(|&at| cycle[at]).unwrap_or(0);
                cycle.rotate_left(first);
                let ports = cycle.iter().map(|(switch, port, _)| format!("{switch}:{port}"));
                found.push(Deadlock { queue: next.2, ports: ports.collect() });
            }
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::PfcCounters;

    /// In a ring of three, port 1 of each switch leads to port 2 of the next. `A` only leads into it.
    /// With `beside`, some of the ring's packets wait for a host.
    fn ring(pausing: [bool; 3], blocked: [&[u32]; 3], beside: bool) -> Vec<Deadlock> {
        let port =
            |port, pfc| PortCounters { port, pfc: Some(Box::new(pfc)), ..Default::default() };
        let paused = |from: &[u32]| {
            port(1, PfcCounters { blocked_ports: from.into(), ..Default::default() })
        };
        let ingress = |id, is_pausing| port(id, PfcCounters { is_pausing, ..Default::default() });
        let mut all = vec![("A", Some("b:3".into()), paused(&[9])), ("b", None, ingress(3, true))];
        all.extend(
            beside.then(|| ("a", Some("h1".into()), PortCounters { port: 3, ..paused(&[2]) })),
        );
        for (at, (name, next)) in [("a", "b"), ("b", "c"), ("c", "a")].into_iter().enumerate() {
            all.push((name, Some(format!("{next}:2")), paused(blocked[at])));
            all.push((name, None, ingress(2, pausing[at])));
        }
        find(all.iter().map(|(name, peer, port)| (*name, peer.clone(), port)))
    }

    #[test]
    fn a_cycle_is_a_deadlock_only_if_every_wait_in_it_holds() {
        let ports = ["a:1", "b:1", "c:1"].map(String::from).into();
        assert_eq!(ring([true; 3], [&[2], &[2, 3], &[2]], false), [Deadlock { queue: 0, ports }]);
        assert_eq!(ring([true, false, true], [&[2], &[2, 3], &[2]], false), []);
        assert_eq!(ring([true; 3], [&[2], &[3], &[2]], false), []);
        assert_eq!(ring([true; 3], [&[2]; 3], true), []);
    }
}
