//! The ideal completion time of a flow: its time through an idle network, with no slow start.

use foldhash::HashMap;
use quench_fabric::PathTree;
use quench_results::PathCost;
use quench_units::{Bytes, Rate, Time};

use crate::segmentation::Segmentation;
use crate::setup::Setup;

pub struct Ideal<'a> {
    setup: &'a Setup<'a>,
    /// The rate and the delay of each port, in the fabric's order.
    ports: Vec<(Option<Rate>, Time)>,
    /// The paths from each switch that a flow has asked about.
    trees: HashMap<u32, PathTree>,
}

fn with_link(path: PathCost, (rate, delay): (Option<Rate>, Time)) -> PathCost {
    let per_byte = rate.map_or(0.0, |rate| 8.0 / rate.0 as f64);
    PathCost {
        delay: path.delay + delay,
        per_byte: path.per_byte + per_byte,
        slowest_per_byte: path.slowest_per_byte.max(per_byte),
    }
}

impl<'a> Ideal<'a> {
    pub fn new(setup: &'a Setup<'a>) -> Self {
        let ports =
            setup.fabric.ports().map(|(_, it)| (it.rate, it.delay.unwrap_or_default())).collect();
        Self { setup, ports, trees: HashMap::default() }
    }

    /// Gives the cost of the first shortest path between two hosts.
    pub fn path(&mut self, hosts: [u32; 2]) -> PathCost {
        let ends @ [near, far] = hosts.map(|host| self.setup.links.uplinks[host as usize]);
        let tree = self
            .trees
            .entry(near.switch)
            .or_insert_with(|| self.setup.paths.tree(near.switch as usize));
        let trunks = tree.ports_back_from(far.switch as usize);
        let between = trunks.map(|port| self.ports[port]).fold(PathCost::default(), with_link);
        ends.map(|end| (end.rate, end.delay)).into_iter().fold(between, with_link)
    }
}

/// Gives the time in seconds. It is the delay of the path, plus the time of all frames on the
/// slowest link, plus that of the first frame on each other link.
pub fn time(path: PathCost, segments: &Segmentation) -> f64 {
    let first = segments.length(0) + segments.headers;
    let all = segments.size.unwrap_or_default()
        + Bytes(segments.count().unwrap_or(0) * segments.headers.0);
    path.delay.as_secs_f64()
        + first.0 as f64 * path.per_byte
        + (all - first).0 as f64 * path.slowest_per_byte
}
