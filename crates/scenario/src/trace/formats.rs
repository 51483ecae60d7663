//! The trace formats of other simulators, and how to detect them from their values.

use quench_yaml::Problem;

use crate::columns::Row;

/// The names of a format's columns.
pub type TraceFormat = &'static [&'static str];

const HPCC: TraceFormat = &["src", "dst", "priority", "port", "size", "start"];
const CONWEAVE: TraceFormat = &["src", "dst", "priority", "size", "start"];
const NS3_RDMA: TraceFormat = &["src", "dst", "priority", "packets", "start", "stop"];
pub const FORMATS: [(&str, TraceFormat); 3] =
    [("hpcc", HPCC), ("conweave", CONWEAVE), ("ns3-rdma", NS3_RDMA)];

pub const NAME_THE_COLUMNS: &str =
    "name the columns in the workload, as in `columns: [src, dst, skip, size_kb, start_us]`";

const MAX_PRIORITY: f64 = 7.0;
const MAX_PORT: f64 = u16::MAX as f64;
/// No packet simulator starts a flow after this many seconds, so a larger number is a size.
const LATE_START: f64 = 1000.0;
/// A number of seconds above this is not a stop, but a start that counts from 1970.
const LATE_STOP: f64 = 1e9;
/// A number that is this many times the latest stop is not a start, but a size.
const FAR_PAST_STOP: f64 = 10.0;

/// Detects the format from the first rows of a trace. `sample` must have at least one row.
pub fn recognize(sample: &[Row]) -> Result<TraceFormat, Problem> {
    let width = sample[0].words().len();
    // A row that has a mistake is left out here, and is refused when it is read.
    let rows = Vec::from_iter(sample.iter().filter_map(|row| Some((row, row.split(width).ok()?))));
    let unclear = |row: &Row, cause: &str| {
        row.location.problem(format!("{cause}, so the columns are not clear"), NAME_THE_COLUMNS)
    };
    let check = |at: usize, max, cause| {
        let is_whole = |value: f64| value.fract() == 0.0 && (0.0..=max).contains(&value);
        let odd = rows.iter().find(|(_, values)| !is_whole(number(values[at])));
        odd.map_or(Ok(()), |(row, _)| Err(unclear(row, cause)))
    };
    if width == 6 {
        check(2, f64::MAX, "the third of six values is no priority")?;
    }
    match width {
        5 => check(2, MAX_PRIORITY, "the third of five values is no priority").map(|()| CONWEAVE),
        6 => match is_ns3_rdma(rows.iter().map(|(_, values)| [values[3], values[4], values[5]])) {
            Some(true) => Ok(NS3_RDMA),
            Some(false) => check(3, MAX_PORT, "the fourth of six values is no port").map(|()| HPCC),
            None => Err(sample[0].location.problem(
                "these may be HPCC's port, bytes and start, or ns3-rdma's packets, start and stop",
                "add `columns: hpcc` or `columns: ns3-rdma` to the workload",
            )),
        },
        _ => Err(unclear(&sample[0], &format!("this line has {width} values and no heading"))),
    }
}

/// Tells ns3-rdma's format from HPCC's by the last three values of each row, which HPCC has as
/// port, bytes and start. The result is `None` if the rows fit both.
fn is_ns3_rdma<'a>(rows: impl ExactSizeIterator<Item = [&'a str; 3]>) -> Option<bool> {
    let (all, mut fitting, mut telling, mut fractional) = (rows.len(), 0, 0, 0);
    let (mut last_start, mut last_stop) = (0.0, 0.0);
    for values in rows {
        let [packets, start, stop] = values.map(number);
        let fits = start < stop.min(LATE_START) && stop < LATE_STOP;
        let is_no_hpcc = values[1].contains('.') || start < 1.0 || packets > MAX_PORT;
        (last_start, last_stop) = (start.max(last_start), stop.max(last_stop));
        fitting += usize::from(fits);
        telling += usize::from(fits && is_no_hpcc);
        fractional += usize::from(start < LATE_START && start.fract() != 0.0);
    }
    if fitting == all {
        return (telling > 0).then_some(true);
    }
    // A file of ns3-rdma with some wrong stops must not pass for one of tiny flows.
    let may_be_times = 2 * fitting > all || fitting > 0 && last_start < FAR_PAST_STOP * last_stop;
    (!may_be_times && 2 * telling < all && fractional < all).then_some(false)
}

fn number(value: &str) -> f64 {
    value.parse().unwrap_or(f64::NAN)
}
