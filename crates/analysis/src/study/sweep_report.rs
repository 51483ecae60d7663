//! Summarizes a whole sweep in a verdict, a table and plots.

use quench_plot::{Axis, Chart, Style, format};
use serde_json::Value;

use super::AnalysisResults;
use super::json::flatten;

/// The swept values, the outcome and the figures of one point.
type Row = Vec<(String, Value)>;

impl AnalysisResults {
    pub(super) fn swept_keys(&self) -> Vec<String> {
        self.plan.points[0].0.swept().into_iter().map(|(key, _)| key).collect()
    }

    /// Says how often each outcome occurs, or for a single range, where it occurs.
    pub(super) fn sweep_verdict(&self) -> Vec<String> {
        let rows = self.rows();
        let [key] = &self.swept_keys()[..] else {
            let count =
                |outcome| self.reports.iter().filter(|report| report.outcome == outcome).count();
            let sentence =
                |outcome| format!("{} of {} points: {outcome}.", count(outcome), rows.len());
            return self.outcomes().into_iter().map(sentence).collect();
        };
        let value = |row: &Row| format::show(key, &row[0].1);
        let sentence = |run: &[Row]| {
            let outcome = format::show("", &run[0][1].1);
            match run {
                [first, .., last] => {
                    format!("From {} to {}: {outcome}.", value(first), value(last))
                }
                _ => format!("At {}: {outcome}.", value(&run[0])),
            }
        };
        rows.chunk_by(|a, b| a[1] == b[1]).map(sentence).collect()
    }

    pub(super) fn sweep_table(&self) -> (Vec<String>, Vec<Vec<String>>) {
        let rows = self.rows();
        let mut keys = self.swept_keys();
        keys.push("outcome".into());
        keys.extend(self.plan.model.headline.iter().flat_map(|start| keys_under(start, &rows)));
        let cells = |row: &Row| keys.iter().map(|key| format::show(key, cell(row, key))).collect();
        (keys.iter().map(|key| format::label(key)).collect(), rows.iter().map(cells).collect())
    }

    pub(super) fn sweep_csv(&self) -> String {
        let rows = self.rows();
        let keys = keys(&rows);
        let text = |value: &Value| match value {
            Value::Null => String::new(),
            Value::String(keyword) => keyword.clone(),
            other => other.to_string(),
        };
        let cells = |row: &Row| keys.iter().map(|key| text(cell(row, key))).collect();
        quench_plot::csv([keys.clone()].into_iter().chain(rows.iter().map(cells)))
    }

    /// Plots the main figures against a single range, or the outcome over two ranges.
    pub(super) fn sweep_charts(&self) -> Vec<Chart> {
        let (rows, name) = (self.rows(), self.plan.model.name);
        let axis = |(key, (_, log)): (String, &(&str, bool))| Axis { key, log: *log, window: None };
        let axes: Vec<_> = self.swept_keys().into_iter().zip(&self.plan.swept).map(axis).collect();
        let point = |row: &Row, x: &str, y: &str| cell(row, x).as_f64().zip(cell(row, y).as_f64());
        match &axes[..] {
            [x] => Vec::from_iter(self.plan.model.headline.iter().filter_map(|start| {
                let title =
                    format!("{name}: {} by {}", format::label(start), format::label(&x.key));
                let chart = Chart::new(&format!("sweep-{start}"), title, x.clone(), *start);
                let chart = keys_under(start, &rows).iter().fold(chart, |chart, key| {
                    let short = key.strip_prefix(&format!("{start}.")).unwrap_or(key);
                    chart.line(
                        &format::label(short),
                        rows.iter().filter_map(|row| point(row, &x.key, key)),
                    )
                });
                chart.series.iter().any(|series| !series.points.is_empty()).then_some(chart)
            })),
            [x, y] => {
                let chart = Chart::new(
                    "region",
                    format!("{name}: outcome at each point"),
                    x.clone(),
                    y.clone(),
                );
                vec![self.outcomes().into_iter().fold(chart, |chart, outcome| {
                    let these = rows.iter().filter(|row| cell(row, "outcome") == outcome);
                    chart.with(
                        Style::Dots,
                        outcome,
                        these.filter_map(|row| point(row, &x.key, &y.key)),
                    )
                })]
            }
            _ => Vec::new(),
        }
    }

    fn rows(&self) -> Vec<Row> {
        let points = self.plan.points.iter().zip(&self.reports);
        Vec::from_iter(points.map(|((inputs, _), report)| {
            let outcome = ("outcome".into(), report.outcome.into());
            [inputs.swept(), vec![outcome], flatten(&report.figures)].concat()
        }))
    }

    fn outcomes(&self) -> Vec<&'static str> {
        distinct(self.reports.iter().map(|report| report.outcome))
    }
}

fn cell<'a>(row: &'a Row, key: &str) -> &'a Value {
    row.iter().find(|(name, _)| name == key).map_or(&Value::Null, |(_, value)| value)
}

/// Returns the keys of all rows, except those that only hold a null in place of a group of figures.
fn keys(rows: &[Row]) -> Vec<String> {
    let all = distinct(rows.iter().flatten().map(|(key, _)| key));
    let is_group = |key: &str| all.iter().any(|other| other.starts_with(&format!("{key}.")));
    all.iter().filter(|key| !is_group(key)).map(|key| key.to_string()).collect()
}

/// Returns the key `start`, or the keys nested in it.
fn keys_under(start: &str, rows: &[Row]) -> Vec<String> {
    let prefix = format!("{start}.");
    keys(rows).into_iter().filter(|key| key == start || key.starts_with(&prefix)).collect()
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}
