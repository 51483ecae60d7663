//! A list of flows, which is read once and may be of any length.

mod flows;
mod formats;
mod layout;
mod store;
mod titles;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use flows::FlowReader;
pub(super) use flows::Hosts;
pub(super) use layout::ColumnNames;
use layout::Layout;
use quench_units::{Bytes, QueueSize, Time};
use quench_yaml::{Problem, Source};
use store::{CHUNK, Sorter, Store};

use super::columns::{Row, Table, Unit};

/// The format of a trace without a heading is detected from this many of its first rows.
const SAMPLE_ROWS: usize = 1000;

/// One flow of a workload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arrival {
    /// The source and the sink, by their positions in the fabric.
    pub hosts: [u32; 2],
    pub size: Bytes,
    pub start: Time,
    /// The time at which the flow stops, whatever it has sent.
    pub stop: Option<Time>,
    /// The destination port that a trace gives, or 0. It only labels the flow in `fct.txt`.
    pub port: u16,
}

/// The flows of a trace file, sorted by their start. Clones share the flows.
#[derive(Debug, Clone)]
pub struct Trace {
    store: Arc<Store>,
    /// The earliest start in the file.
    origin: Time,
    /// The number of flows.
    pub flows: u64,
    /// The start of the last flow. The first flow starts at 0.
    pub last_start: Time,
    /// The hosts that send and those that receive, by their positions in the fabric.
    pub(super) hosts: Arc<[BTreeSet<u32>; 2]>,
}

impl Arrival {
    /// The same flow, with each of its times changed by `shift`.
    pub fn shifted(self, shift: impl Fn(Time) -> Time) -> Self {
        Self { start: shift(self.start), stop: self.stop.map(shift), ..self }
    }
}

impl Trace {
    /// Gives the flows in order of time. A long trace is read from a temporary file, which can
    /// fail.
    pub fn arrivals(&self) -> impl Iterator<Item = io::Result<Arrival>> {
        self.store.iter().map(|arrival| Ok(arrival?.shifted(|time| time - self.origin)))
    }

    /// Counts the flows that start before `time`, by a binary search.
    pub fn flows_before(&self, time: Time) -> io::Result<u64> {
        self.store.count_before(self.origin + time)
    }

    /// Parses a file, and also gives the warnings about it. `columns` and `unit` are the workload's
    /// keys.
    pub(super) fn parse(
        source: &Source,
        columns: Option<&ColumnNames>,
        unit: Option<Unit>,
        hosts: &Hosts,
        packet_size: Bytes,
    ) -> Result<(Self, Vec<String>), Problem> {
        let mut known = columns.map(ColumnNames::layout);
        let Table { titles, lone_number, mut rows } =
            Table::read(source, |row, above| is_title(row, above, known, hosts))?;
        let count = lone_number.as_ref().map(Row::first_number).transpose()?;
        let count = count.map(|count| count as usize);
        let location = lone_number.map_or(source.whole(), |row| row.location);

        let mut listed = rows.by_ref().take(count.unwrap_or(usize::MAX));
        let sample = listed.by_ref().take(SAMPLE_ROWS).collect::<Result<Vec<_>, _>>()?;
        let (mut sorter, mut warnings) = (Sorter::new(CHUNK), Vec::new());
        let (mut flows, mut origin, mut latest) = (0, Time(u64::MAX), Time(0));
        let mut ends = [BTreeSet::new(), BTreeSet::new()];
        if let Some(first) = sample.first() {
            let layout = match known {
                Some(layout) => layout,
                None => Layout::find(&titles, &sample, &mut warnings)?,
            };
            known = Some(layout);
            let unit = Unit::resolve(layout.size.1, unit)
                .map_err(|error| first.location.problem(error.cause, error.fix))?;
            let unit = unit.unwrap_or(Unit::BYTE).in_bytes(packet_size);
            let mut reader = FlowReader { hosts, layout, unit, previous: Time(0) };
            for row in sample.into_iter().map(Ok).chain(listed) {
                let arrival = reader.read(&row?)?;
                (origin, latest) = (origin.min(arrival.start), latest.max(arrival.start));
                flows += 1;
                ends[0].insert(arrival.hosts[0]);
                ends[1].insert(arrival.hosts[1]);
                sorter.push(arrival).map_err(|error| cannot_sort(source, &error))?;
            }
        }

        if flows < count.unwrap_or(1) {
            let cause = format!("only {flows} flows follow");
            return Err(location.problem(cause, "correct the number, or add the flows"));
        }
        let is_flow =
            |row: &Row| known.is_some_and(|it| fits(row, it, hosts)) || !is_prose(row, hosts);
        match rows.next().transpose()?.filter(is_flow) {
            Some(Row { location: rest, .. }) => warnings.push(format!(
                "{rest}: the flows from here on are left out, by the number at {location}"
            )),
            None if flows == 0 => warnings.push(format!("{location}: this trace has no flows")),
            None => {}
        }
        let store = sorter.finish().map_err(|error| cannot_sort(source, &error))?;
        let (flows, last_start) = (flows as u64, latest - origin);
        Ok((Self { store: store.into(), origin, flows, last_start, hosts: ends.into() }, warnings))
    }
}

/// Whether a line is a heading or a title, and not a flow. `given` is the layout from the
/// workload's `columns`.
fn is_title(row: &Row, above: &[Row], given: Option<Layout>, hosts: &Hosts) -> bool {
    let headings =
        Vec::from_iter(above.iter().filter_map(|it| Some((it, Layout::of_heading(it)?))));
    let mut layouts = given.into_iter().chain(headings.iter().map(|(_, layout)| *layout));
    let is_below_heading = headings.iter().any(|(heading, _)| !heading.is_comment);
    !layouts.any(|layout| fits(row, layout, hosts))
        && (Layout::of_heading(row).is_some() || !is_below_heading && is_prose(row, hosts))
}

/// Whether a line may be a flow in this layout, even one that has mistakes.
fn fits(row: &Row, layout: Layout, hosts: &Hosts) -> bool {
    match row.split(layout.width) {
        Ok(cells) => {
            [layout.size.0, layout.start.0].iter().any(|at| is_value(row, cells[*at]))
                || Layout::of_heading(row).is_none()
                    && layout
                        .hosts
                        .iter()
                        .all(|at| hosts.has_name(cells[*at]) || is_value(row, cells[*at]))
        }
        Err(_) => row.words().windows(2).any(|pair| pair.iter().all(|word| is_value(row, word))),
    }
}

fn is_value(row: &Row, word: &str) -> bool {
    row.number(word).is_ok() || word.parse::<QueueSize>().is_ok() || word.parse::<Time>().is_ok()
}

/// Whether a line is a title or a note. A line that may be a flow is neither, even if its hosts are
/// unknown.
fn is_prose(row: &Row, hosts: &Hosts) -> bool {
    let words = row.words();
    let are_values = |words: &[&str]| words.iter().all(|word| is_value(row, word));
    let values = words.iter().filter(|word| is_value(row, word)).count();
    let names = words.iter().filter(|word| hosts.has_name(word)).count();
    let is_flow = words.len() >= 4
        && (2 * (values + names) > words.len() || are_values(&words[2..]))
        // Each format that needs no heading has five or six columns, and ends in two numbers.
        || (5..=6).contains(&words.len()) && are_values(&words[words.len() - 2..])
        || hosts.has_name(words[0]) && values > 0;
    row.starts_with_letter() && !is_flow
}

fn cannot_sort(source: &Source, error: &io::Error) -> Problem {
    let cause = format!("cannot keep its flows in {}: {error}", std::env::temp_dir().display());
    source.whole().problem(cause, "make room there, or set TMPDIR to another folder")
}
