//! A distribution of flow sizes.

use quench_congestion::units::Bytes;

use super::columns::rows;
use crate::{Place, Problem, Source};

const FORM: &str = "a size in bytes, and the percentage of flows that are no larger";

/// Points of the CDF, which is straight between them: bytes, and a part that ends at 1.
#[derive(Debug, Clone)]
pub struct Sizes(Vec<[f64; 2]>);

impl Sizes {
    pub(super) fn parse(source: &Source) -> Result<Self, Problem> {
        let mut points: Vec<[f64; 2]> = Vec::new();
        let mut last = Place { file: source.name.clone(), ..Place::default() };
        for row in rows(source)?.skip_while(|row| row.is_prose()) {
            let [size, part] = row.numbers(FORM)?;
            if points.last().is_some_and(|&[smaller, fewer]| size < smaller || part < fewer) {
                let cause = "this line is below the one before";
                return Err(row.place.problem(cause, "sort the sizes, and add the percentages up"));
            }
            points.push([size, part]);
            last = row.place;
        }
        let whole = points.last().map_or(0.0, |point| point[1]);
        if whole != 1.0 && whole != 100.0 {
            let cause = format!("the distribution ends at {whole}, and not at 100 or 1");
            return Err(last.problem(cause, format!("on each line, write {FORM}")));
        }
        points.iter_mut().for_each(|point| point[1] /= whole);
        points.insert(0, [points[0][0], 0.0]);
        Ok(Self(points))
    }

    /// In bytes. No flow has less than one.
    pub fn mean(&self) -> f64 {
        let share = |pair: &[[f64; 2]]| pair[0][0].midpoint(pair[1][0]) * (pair[1][1] - pair[0][1]);
        self.0.windows(2).map(share).sum::<f64>().max(1.0)
    }

    /// The size that `part` of the flows are below. `part` is at least 0, and under 1.
    pub fn quantile(&self, part: f64) -> Bytes {
        let above = self.0.partition_point(|point| point[1] <= part).clamp(1, self.0.len() - 1);
        let ([low, from], [high, to]) = (self.0[above - 1], self.0[above]);
        Bytes(((low + (high - low) * (part - from) / (to - from)).round() as u64).max(1))
    }
}
