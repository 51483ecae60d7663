//! Imports a connection matrix of htsim, with its topology. `docs/guides/cluster.md` says what each
//! part becomes.

mod matrix;
mod topology;

use std::collections::HashMap;
use std::fmt::Write;

use matrix::{Connection, Matrix};
use quench_units::{Bytes, Time};
use quench_yaml::{Problems, Source, SourceLocation};
use topology::Topology;

use crate::Imported;

/// htsim's packets carry 4,086 B by default. This adds the headers of IPv4 and TCP.
const PACKET_SIZE: Bytes = Bytes(4086 + 52);
const MIN_RTO: Time = Time::from_millis(1);
/// Flows that share a path take several times as long as their hosts' links alone would let them.
const SLOWDOWN: u64 = 8;
/// The time that a run allows for timeouts.
const EXTRA_TIME: Time = Time::from_millis(50);

pub struct Inputs<'a> {
    pub matrix: &'a Source,
    /// Without one, the topology is htsim's default fat tree.
    pub topology: Option<&'a Source>,
    /// The unit of the matrix's `start`, if the user has given it.
    pub start_unit: Option<StartUnit>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StartUnit {
    Microseconds,
    Picoseconds,
}

pub fn import(inputs: Inputs<'_>) -> Result<Imported, Problems> {
    let matrix = Matrix::parse(inputs.matrix, inputs.start_unit)?;
    let topology = match inputs.topology {
        Some(source) => Topology::parse(source)?,
        None => Topology::fat_tree(matrix.nodes),
    };
    if matrix.nodes > topology.hosts {
        let cause =
            format!("it has {} nodes, and the topology only {}", matrix.nodes, topology.hosts);
        return Err(inputs
            .matrix
            .whole()
            .problem(cause, "name a larger one with --topology")
            .into());
    }
    let (fabric, switches) = topology.write(PACKET_SIZE, &matrix.failures)?;
    let bdp = topology.rate().bytes_in(topology.round_trip(PACKET_SIZE));
    let threshold =
        (topology.least_buffer().map_or(bdp, |it| it.min(bdp)).0 / 4 / PACKET_SIZE.0).max(4);
    let policy = format!(
        "# K is a quarter of the bandwidth-delay product, or of a smaller buffer.\nversion: 1\n\
         profiles:\n  dctcp: {{ecn: {{k: {threshold} pkt}}, sender: dctcp}}\napply:\n  - {{profile: dctcp}}\n"
    );
    let mut notes = vec!["the flows are DCTCP over TCP, each on one path, as Quench has neither trimming nor spraying".into()];
    notes.extend(matrix.notes.iter().cloned());
    if inputs.topology.is_none() {
        notes.push(format!(
            "the topology is a fat tree of {} hosts at 100 Gb/s; --topology names another",
            topology.hosts
        ));
    }
    Imported {
        files: vec![
            ("scenario.yaml".into(), scenario(&matrix, &topology)),
            ("fabric.yaml".into(), fabric),
            ("policy.yaml".into(), policy),
        ],
        summary: crate::summary(topology.hosts as usize, switches, matrix.connections.len()),
        warnings: matrix.warnings,
        notes,
    }
    .checked(|key| {
        let line = key.strip_prefix("line ").and_then(|line| line.parse().ok());
        SourceLocation { line: line.unwrap_or(0), column: 1, ..inputs.matrix.whole() }
    })
}

fn scenario(matrix: &Matrix, topology: &Topology) -> String {
    let mut text = format!(
        "version: 1\ntopology: {{fabric: fabric.yaml}}\npolicy: policy.yaml\ntcp: {{min_rto: {MIN_RTO}}}\nduration: {}\ntraffic:\n",
        duration(matrix, topology)
    );
    for Connection { hosts: [from, to], size, start, after, fires, line, .. } in &matrix.connections
    {
        let names = Vec::from_iter(fires.iter().map(|id| format!("trigger{id}"))).join(", ");
        let name = if fires.is_empty() { names } else { format!(", name: [{names}]") };
        let start = after.map_or(format!("start: {start}"), |(id, count)| {
            format!("after: trigger{id}, after_flows: {count}")
        });
        let _ = writeln!(
            text,
            "  - {{kind: tcp, from: h{from}, to: h{to}, size: {size}, {start}{name}}}  # line {line}"
        );
    }
    text
}

/// Gives a time within which the flows should finish. Idle time costs a run almost nothing.
fn duration(matrix: &Matrix, topology: &Topology) -> Time {
    let (mut links, mut triggers, mut longest) = (HashMap::new(), HashMap::new(), Time(0));
    for Connection { hosts, size, after, fires, .. } in
        matrix.order.iter().map(|&at| &matrix.connections[at])
    {
        let own = topology.rate().time_for(*size);
        let end = after.and_then(|(id, _)| triggers.get(&id).copied()).unwrap_or(Time(0))
            + own
            + topology.round_trip(PACKET_SIZE);
        for id in fires {
            triggers.insert(*id, end.max(triggers.get(id).copied().unwrap_or(end)));
        }
        for link in hosts.iter().enumerate() {
            let busy: &mut Time = links.entry(link).or_default();
            *busy = *busy + own;
            longest = longest.max(end).max(*busy);
        }
    }
    let last_start = matrix.connections.iter().map(|it| it.start).max().unwrap_or_default();
    let all = last_start
        + Time(longest.0.saturating_mul(SLOWDOWN * topology.oversubscription()))
        + EXTRA_TIME;
    Time::from_millis(all.0 / 1_000_000)
}
