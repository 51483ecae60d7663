//! The time that a flow would take through an idle network, if it sent at once all that it has.

use quench_fabric::Fabric;
use quench_scenario::Paths;
use quench_units::{Bytes, Rate, Time};

use crate::network::Uplink;
use crate::wire::Segments;

pub struct Ideal<'a> {
    fabric: &'a Fabric,
    paths: Paths<'a>,
    uplinks: Vec<Uplink>,
    /// Of each port.
    rates: Vec<Option<Rate>>,
}

impl<'a> Ideal<'a> {
    pub fn new(fabric: &'a Fabric, uplinks: Vec<Uplink>) -> Self {
        let rates = fabric.ports().map(|(_, port)| port.rate).collect();
        Self { fabric, paths: Paths::new(fabric), uplinks, rates }
    }

    /// In seconds: the `delay` of its path, all frames on the slowest link, and the first frame on
    /// each other.
    pub fn time(&self, hosts: [u32; 2], cut: &Segments, delay: Time) -> f64 {
        let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
        let near = self.uplinks[hosts[0] as usize];
        let ports = self.paths.shortest(from, to).unwrap_or_default();
        let rates = ports.into_iter().map(|port| self.rates[port]).chain([near.rate]).flatten();
        let per_byte: Vec<_> = rates.map(|rate| 8.0 / rate.0 as f64).collect();
        let first = cut.length(0) + cut.headers;
        let all = cut.size.unwrap_or_default() + Bytes(cut.count().unwrap_or(0) * cut.headers.0);
        delay.as_secs_f64()
            + first.0 as f64 * per_byte.iter().sum::<f64>()
            + (all - first).0 as f64 * per_byte.into_iter().fold(0.0, f64::max)
    }
}
