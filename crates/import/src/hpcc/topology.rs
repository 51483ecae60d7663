//! A topology file: the counts of nodes, switches and links, the switches' ids, and a row for each link.

use std::collections::{HashSet, VecDeque};

use quench_fabric::{MAX_PORT, RATES};
use quench_units::{Bytes, Rate, Time};
use quench_yaml::{Problem, Source};

use super::SECOND;
use crate::row::{Row, rows};

/// A host's address has 16 bits of its id.
const MAX_NODES: usize = 1 << 16;
const MAX_HOST_LINKS: usize = 200;

pub struct Topology {
    pub nodes: Vec<Node>,
    /// Whether the first line also counts the top-of-rack switches, as that of ns3-datacenter does.
    pub counts_racks: bool,
    pub warning: Option<String>,
}

#[derive(Clone, Default)]
pub struct Node {
    pub is_switch: bool,
    /// The links in the order of the file, which numbers a node's interfaces from 1.
    pub links: Vec<Link>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Link {
    pub peer: usize,
    /// The position of this link among the peer's.
    pub position_there: usize,
    pub rate: Rate,
    pub delay: Time,
}

/// Names the link of a host that has this position. The first has the host's own name.
pub fn host_name(id: usize, link: usize) -> String {
    if link == 0 { format!("h{id}") } else { format!("h{id}-{}", link + 1) }
}

impl Topology {
    pub fn parse(source: &Source) -> Result<Self, Problem> {
        let mut rows = rows(source);
        let mut next = |what: &str| {
            let missing = || {
                source.whole().problem(
                    format!("the file ends before {what}"),
                    "correct the counts on its first line",
                )
            };
            rows.next().unwrap_or_else(|| Err(missing()))
        };
        let head = next("its counts")?;
        let counts_racks = head.whole::<u64>(3, "").is_ok();
        let [nodes, switches, links]: [usize; 3] = [
            head.whole(0, "the number of nodes")?,
            head.whole(1, "the number of switches")?,
            head.whole(2 + usize::from(counts_racks), "the number of links")?,
        ];
        if nodes > MAX_NODES || !(1..=nodes).contains(&switches) {
            let cause = format!("there cannot be {switches} switches among {nodes} nodes");
            return Err(head.location.problem(
                cause,
                format!("give at least one switch, and at most {MAX_NODES} nodes"),
            ));
        }
        let mut topology =
            Self { nodes: vec![Node::default(); nodes], counts_racks, warning: None };
        let mut listed = 0;
        while listed < switches {
            let row = next("the last switch's id")?;
            for at in 0..row.words.len().min(switches - listed) {
                let id = topology.node(&row, at)?;
                if std::mem::replace(&mut topology.nodes[id].is_switch, true) {
                    let cause = format!("switch {id} is listed twice");
                    return Err(row.location.problem(
                        cause,
                        "list each once, and correct their number on the first line",
                    ));
                }
                listed += 1;
            }
        }
        (1..=links).try_for_each(|number| {
            topology.add_link(&next(&format!("link {number} of {links}"))?)
        })?;
        Ok(topology)
    }

    /// Reads a node's id.
    pub fn node(&self, row: &Row, at: usize) -> Result<usize, Problem> {
        match row.whole(at, "a node")? {
            id if id < self.nodes.len() => Ok(id),
            id => Err(row.location.problem(
                format!("there is no node {id}"),
                format!("count nodes from 0 to {}", self.nodes.len() - 1),
            )),
        }
    }

    fn add_link(&mut self, row: &Row) -> Result<(), Problem> {
        let (ends, rate, delay) =
            ([self.node(row, 0)?, self.node(row, 1)?], row.rate(2)?, row.time(3, SECOND)?);
        let is_full = |node: &Node| {
            node.links.len() == if node.is_switch { MAX_PORT.into() } else { MAX_HOST_LINKS }
        };
        let (cause, fix): (String, String) =
            if ends[0] == ends[1] || ends.iter().all(|&id| !self.nodes[id].is_switch) {
                (
                    "this link has no switch at its other end".into(),
                    "join a host to a switch, or two switches".into(),
                )
            } else if let Some(id) = ends.iter().find(|&&id| is_full(&self.nodes[id])) {
                (
                    format!("node {id} has too many links"),
                    format!("give a switch at most {MAX_PORT}, and a host {MAX_HOST_LINKS}"),
                )
            } else if !RATES.contains(&rate) || delay > Time::from_millis(100) {
                (
                    format!("a link cannot have {rate} and {delay}"),
                    "give each its unit, as in `100Gbps 1us`".into(),
                )
            } else {
                let positions = ends.map(|id| self.nodes[id].links.len());
                for (near, far) in [(0, 1), (1, 0)] {
                    self.nodes[ends[near]].links.push(Link {
                        peer: ends[far],
                        position_there: positions[far],
                        rate,
                        delay,
                    });
                }
                if row.number(4, "").is_ok_and(|errors| errors > 0.0) {
                    self.warning.get_or_insert(format!(
                        "{}: a link's error rate is not modelled",
                        row.location
                    ));
                }
                return Ok(());
            };
        Err(row.location.problem(cause, fix))
    }

    /// Gives the hosts that have a link.
    pub fn hosts(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes.iter().enumerate().filter(|(_, node)| !node.is_switch && !node.links.is_empty())
    }

    pub fn switches(&self) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes.iter().enumerate().filter(|(_, node)| node.is_switch)
    }

    /// The rate of the first host's link, which those simulators take for that of every NIC.
    pub fn nic_rate(&self) -> Rate {
        self.hosts().next().map_or(*RATES.start(), |(_, host)| host.links[0].rate)
    }

    /// Names a switch's end of the link between two nodes, as SWITCH:PORT.
    pub fn port_between(&self, ends: [usize; 2]) -> Option<String> {
        [ends, [ends[1], ends[0]]].into_iter().find_map(|[near, far]| {
            let switch = self.nodes.get(near).filter(|node| node.is_switch)?;
            Some(format!("s{near}:{}", switch.links.iter().position(|link| link.peer == far)? + 1))
        })
    }

    /// Gives the longest round trip between two hosts as those simulators count it, with the time of
    /// one `payload` on each link, and what the first host's link sends in it.
    pub fn longest_round_trip(&self, payload: Bytes) -> (Time, Bytes) {
        // Hosts with like links to the same switches are equally far from all others.
        let mut seen = HashSet::new();
        let signature =
            |host: &Node| Vec::from_iter(host.links.iter().map(|it| (it.peer, it.rate, it.delay)));
        let longest_from = |(start, _): (usize, &Node)| {
            let (mut times, mut frontier) = (vec![None; self.nodes.len()], VecDeque::from([start]));
            times[start] = Some(Time(0));
            while let Some(near) = frontier.pop_front() {
                for link in &self.nodes[near].links {
                    if times[link.peer].is_none() {
                        times[link.peer] = times[near].map(|time| {
                            time + link.delay + link.delay + link.rate.time_for(payload)
                        });
                        frontier.extend(self.nodes[link.peer].is_switch.then_some(link.peer));
                    }
                }
            }
            self.hosts().filter_map(|(id, _)| times[id]).max()
        };
        let distinct = self.hosts().filter(|(_, host)| seen.insert(signature(host)));
        let longest = distinct.filter_map(longest_from).max().unwrap_or_default().max(Time(1));
        (longest, self.nic_rate().bytes_in(longest))
    }
}
