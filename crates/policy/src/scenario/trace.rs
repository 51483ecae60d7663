//! A list of flows, in the form of the HPCC simulator's flow file.

use quench_congestion::units::{Bytes, Time};

use super::Paths;
use super::columns::{Row, rows};
use crate::{Fabric, Place, Problem, Source};

const FORM: &str = "source, destination, priority, port, bytes and start in seconds";

/// One flow of a workload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arrival {
    /// The source and the sink, by their positions in the fabric.
    pub hosts: [u32; 2],
    pub size: Bytes,
    pub start: Time,
}

#[derive(Debug, Clone)]
pub struct Trace {
    /// In order of time, which the first has as 0.
    pub arrivals: Vec<Arrival>,
    pub(super) warning: Option<String>,
}

impl Trace {
    pub(super) fn parse(source: &Source, fabric: &Fabric) -> Result<Self, Problem> {
        let mut rows = rows(source)?.skip_while(Row::is_prose).peekable();
        let heading = rows.next_if(|row| row.words.len() == 1);
        let count = heading.as_ref().map(|row| row.numbers("the number of flows")).transpose()?;
        let count = count.map(|[count]| count as usize);
        let islands = Paths::new(fabric).islands(fabric);
        let listed = rows.by_ref().take(count.unwrap_or(usize::MAX));
        let mut arrivals =
            listed.map(|row| arrival(&row, &islands)).collect::<Result<Vec<_>, _>>()?;
        let place = heading
            .map_or(Place { file: source.name.clone(), ..Place::default() }, |row| row.place);
        if arrivals.len() < count.unwrap_or(0).max(1) {
            let cause = format!("only {} flows follow", arrivals.len());
            return Err(place.problem(cause, "correct the number, or add the flows"));
        }
        let warning = rows.next().filter(|row| !row.is_prose()).map(|row| {
            format!("{}: the flows from here on are left out, by the number at {place}", row.place)
        });
        arrivals.sort_by_key(|arrival| arrival.start);
        let first = arrivals[0].start;
        arrivals.iter_mut().for_each(|arrival| arrival.start = arrival.start - first);
        Ok(Self { arrivals, warning })
    }
}

fn arrival(row: &Row<'_>, islands: &[Option<usize>]) -> Result<Arrival, Problem> {
    let [from, to, _, _, size, start] = row.numbers(FORM)?;
    if let Some(wrong) =
        [from, to].into_iter().find(|n| n.fract() != 0.0 || *n >= islands.len() as f64)
    {
        let fix = format!("count hosts from 0 to {}", islands.len().saturating_sub(1));
        return Err(row.place.problem(format!("the topology has no host {wrong}"), fix));
    }
    let [near, far] = [from, to].map(|host| islands[host as usize]);
    if from == to || near.is_none() || near != far {
        let cause = format!("no path leads from host {from} to host {to}");
        return Err(row.place.problem(cause, "name two hosts that are linked"));
    }
    if size < 1.0 {
        return Err(row.place.problem("this flow has no bytes", "give it some, or remove it"));
    }
    let (size, start) = (Bytes(size as u64), Time((start * 1e9).round() as u64));
    Ok(Arrival { hosts: [from as u32, to as u32], size, start })
}
