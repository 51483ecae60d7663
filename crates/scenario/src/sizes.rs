//! A distribution of flow sizes.

use std::sync::Arc;

use quench_units::Bytes;
use quench_yaml::{Problem, Source};

use super::columns::{Column, Row, Table, Unit};

const ROW_FORMAT: &str = "a size, and the share of flows that are no larger";
/// How far the mean on a file's first line may be from that of its rows.
const MEAN_TOLERANCE: f64 = 0.01;

/// A point of the CDF: a size, and the fraction of the flows that are no larger.
type Point = [f64; 2];

#[derive(Debug, Clone)]
pub struct Sizes {
    /// The points of the CDF, which is linear between them. Their sizes are in units of
    /// `granularity`.
    points: Arc<[Point]>,
    /// Every flow's size is a multiple of this, which is one byte or one packet's payload.
    granularity: Bytes,
}

/// The columns of a file's values, and the unit of its sizes.
struct Layout {
    width: usize,
    size: usize,
    share: usize,
    unit: Option<Unit>,
}

impl Sizes {
    /// Parses a file, and also gives the warnings about it. `unit` is the workload's key.
    pub(super) fn parse(
        source: &Source,
        unit: Option<Unit>,
        packet_size: Bytes,
    ) -> Result<(Self, Vec<String>), Problem> {
        source.check()?;
        let Table { titles, lone_number, rows } = Table::read(source, is_title)?;
        let stated_mean = lone_number.as_ref().map(Row::first_number).transpose()?;
        let mut rows = rows.peekable();
        let first = match rows.peek() {
            Some(first) => first.as_ref().map_err(Problem::clone)?,
            None => {
                let fix = format!("on each line, write {ROW_FORMAT}");
                return Err(source.whole().problem("it has no sizes", fix));
            }
        };
        let layout = Layout::find(&titles, first, unit)?;
        let is_plain = layout.width == 2 && stated_mean.is_none();
        let unit = layout.unit.or(is_plain.then_some(Unit::BYTE)).ok_or_else(|| {
            lone_number.as_ref().unwrap_or(first).location.problem(
                "some files of this form count bytes, and others packets",
                "add `unit: B` or `unit: pkt` to the workload",
            )
        })?;
        let (mut points, mut warnings) = (read_points(rows, &layout)?, Vec::new());
        if let Some((row, stated)) = lone_number.zip(stated_mean) {
            // Homa draws only the sizes that it lists, so its stated mean is that of a step
            // function.
            let (steps, error) =
                (as_steps(&points), |points: &[Point]| (mean(points) - stated).abs());
            if error(&steps) <= error(&points) {
                points = steps;
            }
            if error(&points) > MEAN_TOLERANCE * stated {
                let cause =
                    format!("the mean of the sizes is {:.1}, and not {stated}", mean(&points));
                warnings.push(
                    row.location.problem(cause, "the sizes are used as they are").in_one_line(),
                );
            }
        }
        let (granularity, scale): (_, &dyn Fn(f64) -> f64) = match unit {
            Unit::Packet => (unit.in_bytes(packet_size), &|packets| packets.max(1.0)),
            Unit::Bytes(bytes) => (Bytes(1), &move |size| size * bytes.0 as f64),
        };
        let points = points.into_iter().map(|[size, part]| [scale(size), part]).collect();
        Ok((Self { points, granularity }, warnings))
    }

    /// Gives the mean size in bytes. Every flow has at least one byte.
    pub fn mean(&self) -> f64 {
        mean(&self.points).max(1.0) * self.granularity.0 as f64
    }

    /// Gives the size below which `part` of the flows lie. `part` must be in [0, 1).
    pub fn quantile(&self, part: f64) -> Bytes {
        let points = &self.points;
        let above = points.partition_point(|point| point[1] <= part).clamp(1, points.len() - 1);
        let ([low, from], [high, to]) = (points[above - 1], points[above]);
        let units = (low + (high - low) * (part - from) / (to - from)).round() as u64;
        Bytes(units.max(1).saturating_mul(self.granularity.0))
    }
}

/// A line such as `l000 0.5` is a mistyped row, and no title.
fn is_title(row: &Row, _: &[Row]) -> bool {
    let words = row.words();
    let is_mistyped = words.len() > 1
        && words[0].contains(|letter: char| letter.is_ascii_digit())
        && words[1..].iter().all(|word| row.number(word).is_ok());
    row.starts_with_letter() && !is_mistyped
}

impl Layout {
    /// The size comes first and the share last, unless a heading has them elsewhere.
    fn find(titles: &[Row], first: &Row, key: Option<Unit>) -> Result<Self, Problem> {
        let width = first.words().len();
        let usual = Self { width, size: 0, share: width - 1, unit: key };
        let headings =
            titles.iter().rev().flat_map(|row| row.headings().into_iter().map(move |it| (row, it)));
        for (row, columns) in headings.filter(|(_, columns)| columns.len() == width) {
            let is_size = |column: &Column| matches!(column, Column::Size(_) | Column::UnknownUnit);
            let named = columns.iter().position(|column| *column == Column::Share);
            // A comment such as `# Packet trace` is prose, but `# size_kb weight` gives a unit.
            let is_heading = !row.is_comment
                || matches!(columns[0], Column::Size(Some(_)))
                    && row.words()[0].to_lowercase().starts_with("size");
            let (size, share) = match (columns.iter().position(is_size), named) {
                (Some(size), Some(share)) => (size, share),
                (Some(0), None) if is_heading && (2..=3).contains(&width) => (0, usual.share),
                _ => continue,
            };
            let own = match columns[size] {
                Column::Size(own) => own,
                _ if key.is_some() => None,
                _ => {
                    let fix = "add a `unit` to the workload, such as `unit: KB`";
                    return Err(row.location.problem("the unit of the sizes is not known", fix));
                }
            };
            let unit =
                Unit::resolve(own, key).map_err(|it| row.location.problem(it.cause, it.fix))?;
            return Ok(Self { width, size, share, unit });
        }
        match width {
            2..=3 => Ok(usual),
            _ => Err(first
                .location
                .problem(format!("this line has {width} values"), format!("write {ROW_FORMAT}"))),
        }
    }
}

/// Reads the CDF's points, and scales their fractions to run from 0 to 1.
fn read_points(
    rows: impl Iterator<Item = Result<Row, Problem>>,
    layout: &Layout,
) -> Result<Vec<Point>, Problem> {
    let (mut points, mut last) = (Vec::<Point>::new(), Default::default());
    for row in rows {
        let row = row?;
        let values = row.split(layout.width)?;
        let (size, part) = (row.number(values[layout.size])?, row.number(values[layout.share])?);
        if points.last().is_some_and(|&[smaller, fewer]| size < smaller || part < fewer) {
            let cause = "this line is below the one before";
            return Err(row.location.problem(cause, "sort the sizes, and add the percentages up"));
        }
        points.push([size, part]);
        last = row.location;
    }
    let whole = points.last().map_or(0.0, |point| point[1]);
    if whole != 1.0 && whole != 100.0 {
        let cause = format!("the distribution ends at {whole}, and not at 100 or 1");
        return Err(last.problem(cause, format!("on each line, write {ROW_FORMAT}")));
    }
    points.iter_mut().for_each(|point| point[1] /= whole);
    points.insert(0, [points[0][0], 0.0]);
    Ok(points)
}

/// The distribution that has only the sizes of `points`, and none between them.
fn as_steps(points: &[Point]) -> Vec<Point> {
    points.windows(2).flat_map(|pair| [[pair[1][0], pair[0][1]], pair[1]]).collect()
}

fn mean(points: &[Point]) -> f64 {
    let share = |pair: &[Point]| pair[0][0].midpoint(pair[1][0]) * (pair[1][1] - pair[0][1]);
    points.windows(2).map(share).sum()
}
