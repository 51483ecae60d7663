//! The ideal completion time of a flow: its time through an idle network, with no slow start.

use quench_fabric::{Fabric, Paths};
use quench_units::{Bytes, Rate, Time};

use crate::network::Uplink;
use crate::segmentation::Segmentation;

pub struct Ideal<'a> {
    fabric: &'a Fabric,
    paths: Paths<'a>,
    uplinks: Vec<Uplink>,
    /// The rate of each port, in the fabric's order.
    rates: Vec<Option<Rate>>,
}

impl<'a> Ideal<'a> {
    pub fn new(fabric: &'a Fabric, uplinks: Vec<Uplink>) -> Self {
        let rates = fabric.ports().map(|(_, port)| port.rate).collect();
        Self { fabric, paths: Paths::new(fabric), uplinks, rates }
    }

    /// Gives the time in seconds. It is the `delay` of the path, plus the time of all frames on the
    /// slowest link, plus that of the first frame on each other link.
    pub fn time(&self, hosts: [u32; 2], segments: &Segmentation, delay: Time) -> f64 {
        let [from, to] = hosts.map(|host| &*self.fabric.hosts[host as usize].name);
        let uplink = self.uplinks[hosts[0] as usize];
        let ports = self.paths.shortest(from, to).unwrap_or_default();
        let rates = ports.into_iter().map(|port| self.rates[port]).chain([uplink.rate]).flatten();
        let per_byte: Vec<_> = rates.map(|rate| 8.0 / rate.0 as f64).collect();
        let first = segments.length(0) + segments.headers;
        let all = segments.size.unwrap_or_default()
            + Bytes(segments.count().unwrap_or(0) * segments.headers.0);
        delay.as_secs_f64()
            + first.0 as f64 * per_byte.iter().sum::<f64>()
            + (all - first).0 as f64 * per_byte.into_iter().fold(0.0, f64::max)
    }
}
