//! Stores a trace's flows in order of time, in memory that does not grow with their number.
//!
//! A short trace stays in memory. A long one goes through an external merge sort into a temporary
//! file, which has no name and so cannot be left behind.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;

use quench_units::{Bytes, Time};
use quench_yaml::source::ReadAt;

use super::Arrival;

/// The most flows that are held in memory.
pub const CHUNK: usize = 1 << 17;
const RECORD_BYTES: usize = 32;

#[derive(Debug)]
pub enum Store {
    Memory(Vec<Arrival>),
    /// A temporary file, and the number of its records.
    Disk(File, u64),
}

/// Sorts flows by their start. Flows that start together keep the order in which they were pushed.
pub struct Sorter {
    chunk_size: usize,
    chunk: Vec<Arrival>,
    file: Option<File>,
    /// The sorted runs of records in the file, and the latest start of the last.
    runs: Vec<Range<u64>>,
    latest: Time,
}

impl Store {
    pub fn iter(&self) -> Box<dyn Iterator<Item = io::Result<Arrival>> + Send + '_> {
        match self {
            Self::Memory(all) => Box::new(all.iter().copied().map(Ok)),
            Self::Disk(file, count) => Box::new(read(file, 0..*count)),
        }
    }

    /// How many flows start before `time`.
    pub fn count_before(&self, time: Time) -> io::Result<u64> {
        let (file, mut unsure) = match self {
            Self::Memory(all) => return Ok(all.partition_point(|it| it.start < time) as u64),
            Self::Disk(file, count) => (file, 0..*count),
        };
        while let Some(middle) = read(file, unsure.start.midpoint(unsure.end)..unsure.end).next() {
            let at = unsure.start.midpoint(unsure.end);
            unsure = if middle?.start < time { at + 1..unsure.end } else { unsure.start..at };
        }
        Ok(unsure.start)
    }
}

impl Sorter {
    pub fn new(chunk_size: usize) -> Self {
        Self { chunk_size, chunk: Vec::new(), file: None, runs: Vec::new(), latest: Time(0) }
    }

    pub fn push(&mut self, arrival: Arrival) -> io::Result<()> {
        if self.chunk.len() == self.chunk_size {
            self.file = Some(self.spill()?);
        }
        self.chunk.push(arrival);
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Store> {
        if self.file.is_none() {
            self.chunk.sort_by_key(|arrival| arrival.start);
            return Ok(Store::Memory(self.chunk));
        }
        let file = self.spill()?;
        let count = self.runs[self.runs.len() - 1].end;
        Ok(Store::Disk(if self.runs.len() == 1 { file } else { merge(&file, self.runs)? }, count))
    }

    /// Moves the chunk, which is not empty, to the end of the file, and hands the file back.
    fn spill(&mut self) -> io::Result<File> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.chunk.sort_by_key(|arrival| arrival.start);
        let begin = self.runs.last().map_or(0, |run| run.end);
        let end = begin + self.chunk.len() as u64;
        match self.runs.last_mut() {
            Some(run) if self.latest <= self.chunk[0].start => run.end = end,
            _ => self.runs.push(begin..end),
        }
        self.latest = self.chunk[self.chunk.len() - 1].start;
        write(&file, self.chunk.drain(..).map(Ok))?;
        Ok(file)
    }
}

fn merge(file: &File, runs: Vec<Range<u64>>) -> io::Result<File> {
    let mut runs = Vec::from_iter(runs.into_iter().map(|run| read(file, run).peekable()));
    // An error comes first, and ends the merge.
    let start = |next: &io::Result<Arrival>| next.as_ref().ok().map(|arrival| arrival.start);
    let firsts = runs.iter_mut().enumerate();
    let mut heads: BinaryHeap<_> =
        firsts.filter_map(|(at, run)| Some(Reverse((start(run.peek()?), at)))).collect();
    let in_order = std::iter::from_fn(|| {
        let Reverse((_, at)) = heads.pop()?;
        let earliest = runs[at].next();
        heads.extend(runs[at].peek().map(|next| Reverse((start(next), at))));
        earliest
    });
    let merged = tempfile::tempfile()?;
    write(&merged, in_order)?;
    Ok(merged)
}

/// Appends the flows as fixed-size records, in which a host has 24 bits. A stop is always after its start, so 0 stands for no
/// stop.
fn write(file: &File, arrivals: impl Iterator<Item = io::Result<Arrival>>) -> io::Result<()> {
    let mut writer = BufWriter::new(file);
    for arrival in arrivals {
        let Arrival { hosts: [source, sink], size, start, stop, port } = arrival?;
        let hosts = u64::from(port) << 48 | u64::from(source) << 24 | u64::from(sink);
        let record = [hosts, size.0, start.0, stop.unwrap_or_default().0];
        writer.write_all(record.map(u64::to_ne_bytes).as_flattened())?;
    }
    writer.flush()
}

fn read(file: &File, records: Range<u64>) -> impl Iterator<Item = io::Result<Arrival>> {
    let mut reader = BufReader::new(ReadAt { file, offset: records.start * RECORD_BYTES as u64 });
    records.map(move |_| {
        let mut record = [[0; 8]; RECORD_BYTES / 8];
        reader.read_exact(record.as_flattened_mut())?;
        let [hosts, size, start, stop] = record.map(u64::from_ne_bytes);
        Ok(Arrival {
            hosts: [hosts >> 24, hosts].map(|bits| bits as u32 & 0xff_ffff),
            port: (hosts >> 48) as u16,
            size: Bytes(size),
            start: Time(start),
            stop: (stop != 0).then_some(Time(stop)),
        })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn flows_come_by_time_and_then_as_they_were_pushed(
            mut starts in prop::collection::vec(0..20u64, 0..60),
            is_sorted: bool,
            chunk_size in 1..30usize,
            end in 0..22u64,
        ) {
            if is_sorted {
                starts.sort_unstable();
            }
            let arrival = |(start, serial): (u64, u32)| Arrival {
                port: serial as u16,
                hosts: [serial, 0xff_ffff - serial],
                size: Bytes(u64::from(serial) << 40),
                start: Time(start),
                stop: (serial % 2 == 0).then_some(Time(start + 1)),
            };
            let mut all = Vec::from_iter(starts.into_iter().zip(0..).map(arrival));
            let mut sorter = Sorter::new(chunk_size);
            all.iter().try_for_each(|arrival| sorter.push(*arrival)).unwrap();
            let store = sorter.finish().unwrap();
            prop_assert_eq!(matches!(store, Store::Memory(_)), all.len() <= chunk_size);
            let early = all.iter().filter(|arrival| arrival.start < Time(end)).count();
            prop_assert_eq!(store.count_before(Time(end)).unwrap(), early as u64);
            all.sort_by_key(|arrival| (arrival.start, arrival.hosts));
            prop_assert_eq!(store.iter().collect::<io::Result<Vec<_>>>().unwrap(), all);
        }
    }
}
