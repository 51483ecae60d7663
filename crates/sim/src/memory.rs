//! Estimates the memory of a run before it starts.
//!
//! The sizes are measured ones, rounded down, as a run that would fit must not be refused.

use std::collections::HashSet;

use quench_scenario::{Arrivals, Scenario};
use quench_units::{Bytes, Packets};

use crate::Wanted;
use crate::run::intervals;

const PER_SWITCH: u64 = 40_000;
const PER_PORT: u64 = 2_000;
const PER_HOST: u64 = 2_000;
const PER_FLOW: u64 = 1_200;
const PER_PACKET: u64 = 320;
/// The figures of one port in one interval.
const PER_ROW: u64 = 200;

/// Counts the fabric, the flows that are known beforehand, the figures over time, and a full link to
/// each sink of a long flow. If no policy holds the queues down, that link's buffer is full too.
pub fn memory_needed(scenario: &Scenario, wanted: &Wanted) -> Bytes {
    let fabric = scenario.fabric();
    let of_jobs = scenario.workloads.iter().filter_map(|workload| match &workload.arrivals {
        Arrivals::Collective(job) => Some(job.flows()),
        Arrivals::Poisson { .. } | Arrivals::Incast { .. } | Arrivals::Trace { .. } => None,
    });
    let flows = scenario.flows.len() + of_jobs.sum::<usize>();
    let ports = fabric.ports().count();
    let sinks = HashSet::<_>::from_iter(
        scenario.flows.iter().filter(|it| it.size.is_none()).map(|it| &*it.to),
    );
    let rows = if wanted.ports_over_time {
        ports as u64 * intervals((ports + scenario.flows.len()) as u64)
    } else {
        0
    };

    let rates = fabric.ports().filter_map(|(_, port)| Some((port, port.rate?)));
    let packets = |bytes: Bytes| Packets(bytes.0 / fabric.packet_size.0);
    let has_policy = scenario.policies().any(|policy| policy.bindings().next().is_some());
    let held = rates.filter(|(port, _)| port.host().is_some_and(|host| sinks.contains(host))).map(
        |(port, rate)| {
            let on_link = packets(rate.bytes_in(port.delay.unwrap_or_default())).0;
            (on_link + if has_policy { 0 } else { port.buffer.0 })
                .min(packets(rate.bytes_in(scenario.duration)).0)
        },
    );
    let packets: u64 = held.sum();
    let counts = [
        (fabric.switches.len(), PER_SWITCH),
        (ports, PER_PORT),
        (fabric.hosts.len(), PER_HOST),
        (flows, PER_FLOW),
    ];
    Bytes(
        counts.into_iter().map(|(count, each)| count as u64 * each).sum::<u64>()
            + rows * PER_ROW
            + packets * PER_PACKET,
    )
}
