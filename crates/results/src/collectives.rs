//! The figures of a job of collective operations.

use quench_scenario::Collective;
use quench_units::{Bytes, Rate, Time};
use serde::{Deserialize, Serialize};

const MAX_SLOWEST_PORTS: usize = 5;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CollectiveFigures {
    pub name: String,
    pub collective: String,
    pub hosts: usize,
    pub size_bytes: u64,
    /// The mean of `repeats_s`. It is `None` if not even the first repeat has finished.
    pub completion_s: Option<f64>,
    /// The time of each repeat that has finished, from when its last host could start it until its
    /// last host had all its data.
    pub repeats_s: Vec<f64>,
    pub unfinished: u32,
    /// The payload that one host sends in a repeat, over `completion_s`.
    pub bus_bandwidth_bps: Option<u64>,
    /// The ports at which the job's packets have waited the longest in all, the worst first.
    pub slowest_ports: Vec<PortWait>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PortWait {
    pub port: String,
    /// The time that the job's packets have spent in the port's queues, added up, and the longest.
    pub wait_s: f64,
    pub max_wait_s: f64,
}

impl CollectiveFigures {
    /// `ends` has the time at which each repeat finished on its last host.
    pub fn new(
        name: &str,
        job: &Collective,
        start: Time,
        ends: &[Time],
        mut ports: Vec<PortWait>,
    ) -> Self {
        let starts = [start].into_iter().chain(ends.iter().map(|end| *end + job.compute));
        let spans = Vec::from_iter(ends.iter().zip(starts).map(|(end, start)| *end - start));
        let total = (!spans.is_empty()).then(|| Time(spans.iter().map(|span| span.0).sum()));
        ports.sort_by(|a, b| b.wait_s.total_cmp(&a.wait_s));
        ports.truncate(MAX_SLOWEST_PORTS);
        let sent = Bytes(job.bus_bytes().0 * spans.len() as u64);
        Self {
            name: name.into(),
            collective: job.operation.name().into(),
            hosts: job.hosts.len(),
            size_bytes: job.size.0,
            completion_s: total.map(|total| total.as_secs_f64() / spans.len() as f64),
            bus_bandwidth_bps: total.map(|total| Rate::of(sent, total).0),
            unfinished: job.repeats - spans.len() as u32,
            repeats_s: spans.into_iter().map(Time::as_secs_f64).collect(),
            slowest_ports: ports,
        }
    }
}
