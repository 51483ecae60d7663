//! The forms in which other simulators write traces, and how their values tell them apart.

use quench_yaml::Problem;

use crate::columns::Row;

/// The names of a form's columns.
pub type Form = &'static [&'static str];

const HPCC: Form = &["src", "dst", "priority", "port", "size", "start"];
const CONWEAVE: Form = &["src", "dst", "priority", "size", "start"];
const NS3_RDMA: Form = &["src", "dst", "priority", "packets", "start", "stop"];
pub const FORMS: [(&str, Form); 3] =
    [("hpcc", HPCC), ("conweave", CONWEAVE), ("ns3-rdma", NS3_RDMA)];

pub const NAME_THE_COLUMNS: &str =
    "name the columns in the workload, as in `columns: [src, dst, skip, size_kb, start_us]`";

const MAX_PRIORITY: f64 = 7.0;
const MAX_PORT: f64 = u16::MAX as f64;
/// In seconds. No packet simulator starts a flow so late, so a larger number is a size.
const LATE_START: f64 = 1000.0;
/// In seconds. A larger number is no stop, but a start that counts from 1970.
const LATE_STOP: f64 = 1e9;
/// A number that is so many times the latest stop is no start, but a size.
const FAR_PAST_STOP: f64 = 10.0;

/// The form that the first rows of a trace fit. There is at least one row.
pub fn recognize(sample: &[Row]) -> Result<Form, Problem> {
    let width = sample[0].words().len();
    // A row that has a mistake is left out here, and is refused when it is read.
    let rows = Vec::from_iter(sample.iter().filter_map(|row| Some((row, row.split(width).ok()?))));
    let unclear = |row: &Row, cause: &str| {
        row.location.problem(format!("{cause}, so the columns are not clear"), NAME_THE_COLUMNS)
    };
    let check = |at: usize, most, cause| {
        let is_whole = |value: f64| value.fract() == 0.0 && (0.0..=most).contains(&value);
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

/// By the last three values of each row, which HPCC has as port, bytes and start. `None` if the
/// rows may be either's.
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
