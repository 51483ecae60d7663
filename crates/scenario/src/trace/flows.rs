//! Parses one line of a trace into a flow.

use std::collections::BTreeMap;

use quench_fabric::{Fabric, Paths};
use quench_units::{Bytes, Time};
use quench_yaml::Problem;
use quench_yaml::suggest::suggest;

use super::Arrival;
use super::layout::Layout;
use crate::columns::Row;

const MAX_SIZE: Bytes = Bytes(1_000_000_000_000_000);

/// The hosts that a trace may name.
#[derive(Clone, PartialEq, Eq)]
pub struct Hosts {
    positions: BTreeMap<String, u32>,
    components: Vec<Option<usize>>,
}

pub struct FlowReader<'a> {
    pub hosts: &'a Hosts,
    pub layout: Layout,
    /// The unit of the size column.
    pub unit: Bytes,
    /// The start of the flow on the line before.
    pub previous: Time,
}

impl Hosts {
    pub fn new(fabric: &Fabric) -> Self {
        let positions = fabric.hosts.iter().map(|host| host.name.clone()).zip(0..).collect();
        Self { positions, components: Paths::new(fabric).components(fabric) }
    }

    pub fn has_name(&self, word: &str) -> bool {
        self.positions.contains_key(word)
    }

    /// Finds a host by its index if `value` is a number, and otherwise by its name.
    fn find(&self, row: &Row, value: &str) -> Result<u32, Problem> {
        let count = self.components.len();
        let number =
            value.parse().ok().filter(|number: &f64| (0.0..f64::INFINITY).contains(number));
        let found = match number {
            Some(at) => (at.fract() == 0.0 && at < count as f64).then_some(at as u32),
            None => self.positions.get(value).copied(),
        };
        found.ok_or_else(|| {
            let fix = match number {
                Some(_) => format!("count hosts from 0 to {}", count.saturating_sub(1)),
                None => suggest(value, self.positions.keys().map(String::as_str)),
            };
            row.location.problem(format!("the topology has no host {value}"), fix)
        })
    }

    fn pair(&self, row: &Row, [from, to]: [&str; 2]) -> Result<[u32; 2], Problem> {
        let hosts = [self.find(row, from)?, self.find(row, to)?];
        let [near, far] = hosts.map(|host| self.components[host as usize]);
        if hosts[0] == hosts[1] || near.is_none() || near != far {
            let cause = format!("no path leads from host {from} to host {to}");
            return Err(row.location.problem(cause, "name two hosts that are linked"));
        }
        Ok(hosts)
    }
}

impl FlowReader<'_> {
    pub fn read(&mut self, row: &Row) -> Result<Arrival, Problem> {
        let Layout { width, hosts, size, start, is_interarrival, stop, port } = self.layout;
        let values = row.split(width)?;
        let hosts = self.hosts.pair(row, hosts.map(|at| values[at]))?;
        let size = self.size(row, values[size.0])?;
        let time = |(at, unit): (usize, Time)| time(row, values[at], unit);
        let start = time(start)? + if is_interarrival { self.previous } else { Time(0) };
        self.previous = start;
        let stop = stop.filter(|(at, _)| !values[*at].is_empty()).map(time).transpose()?;
        if let Some(stop) = stop.filter(|stop| *stop <= start) {
            let cause =
                format!("this flow stops at {stop}, which is not after its start at {start}");
            return Err(row.location.problem(cause, "raise the stop"));
        }
        let port = port.and_then(|at| values[at].parse().ok()).unwrap_or(0);
        Ok(Arrival { hosts, size, start, stop, port })
    }

    /// Parses a size, which is a number in the column's unit or has a unit of its own.
    fn size(&self, row: &Row, value: &str) -> Result<Bytes, Problem> {
        // A part of a byte is dropped, but 1.001 KB must not lose one to binary fractions.
        let scaled = row.number(value).map(|n| Bytes((n * self.unit.0 as f64 + 1e-4) as u64));
        match scaled.or_else(|problem| value.parse().map_err(|_| problem))? {
            Bytes(0) => {
                Err(row.location.problem("this flow has no bytes", "give it some, or remove it"))
            }
            size if size > MAX_SIZE => Err(row
                .location
                .problem(format!("this flow is larger than {MAX_SIZE}"), "check the unit")),
            size => Ok(size),
        }
    }
}

/// Parses a time, which is a number in the column's `unit` or has a unit of its own.
fn time(row: &Row, value: &str, unit: Time) -> Result<Time, Problem> {
    let nanoseconds = match value.parse::<u64>() {
        // Nanoseconds since 1970 have more digits than a float.
        Ok(whole) => whole.saturating_mul(unit.0),
        Err(_) => match row.number(value) {
            Ok(number) => (number * unit.0 as f64).round() as u64,
            Err(problem) => value.parse::<Time>().map_err(|_| problem)?.0,
        },
    };
    if nanoseconds == u64::MAX {
        let fix = "give the column its unit, in a heading or in `columns`, as in `start_ns`";
        return Err(row.location.problem(format!("the time {value} is too large"), fix));
    }
    Ok(Time(nanoseconds))
}
