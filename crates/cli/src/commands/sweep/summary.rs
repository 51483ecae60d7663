//! A sweep's table: each figure's mean over the seeds, with its 95% confidence interval.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use quench_plot::format::number;
use quench_results::{ClassFlows, Completions, Outcome, SizeClass, Spread, escape_formula};
use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

use super::grid::Grid;
use crate::output::table_of_any_width;

/// The figures that the terminal's table shows. The CSV and the JSON have all of them.
const TERMINAL_COLUMNS: [&str; 5] =
    ["utilization", "queue_mean_packets", "queue_p99_packets", "drops", "jain"];
const PAUSES: &str = "pauses";
/// The columns of a collective begin with this.
const JOB: &str = "job_";
/// The table also shows these, where a run has them.
const OPTIONAL_COLUMNS: [&str; 6] = [
    PAUSES,
    "all_unfinished",
    "all_p50_completion_s",
    "all_p99_completion_s",
    "all_mean_slowdown",
    "all_p99_slowdown",
];

#[derive(Serialize)]
pub struct Summary {
    swept: Vec<String>,
    seeds: usize,
    points: Vec<Point>,
}

#[derive(Serialize)]
struct Point {
    values: Vec<String>,
    figures: BTreeMap<String, Estimate>,
}

#[derive(Debug, Clone, Copy, Serialize)]
struct Estimate {
    mean: f64,
    /// Half the width of the 95% confidence interval, by Student's t. A single value has none.
    ci95: Option<f64>,
}

impl Estimate {
    fn of(values: &[f64]) -> Self {
        let count = values.len() as f64;
        let student = StudentsT::new(0.0, 1.0, count - 1.0).ok();
        let ci95 = student.map(|t| t.inverse_cdf(0.975) * values.std_dev() / count.sqrt());
        Self { mean: values.mean(), ci95 }
    }
}

/// The figures of one run, under the names of their columns.
pub type Figures = Vec<(Cow<'static, str>, f64)>;

pub fn figures(run: &Outcome) -> Figures {
    let counts = [
        ("drops", run.drops),
        ("protection_drops", run.protection_drops),
        ("marks", run.marks),
        ("notifications", run.notifications),
    ];
    let queue = run.queue_packets;
    let plain = TERMINAL_COLUMNS.into_iter().zip([run.utilization, queue.mean, queue.p99.into()]);
    let plain = plain.chain(counts.map(|(name, count)| (name, count as f64)));
    let optional = [
        ("jain", run.jain),
        ("convergence_s", run.convergence_s),
        // The mean time covers only the seeds that converged, and this is their share.
        ("converged", run.jain.map(|_| run.convergence_s.is_some().into())),
        ("warmup_drops", run.warmup_drops.map(|drops| drops as f64)),
        ("rtt_min_s", run.rtt_s.map(|all| all.min)),
        ("rtt_max_s", run.rtt_s.map(|all| all.max)),
    ];
    let optional = optional.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let mut all = Vec::from_iter(plain.chain(optional).map(|(name, value)| (name.into(), value)));
    all.extend(completion_figures(run.completions.iter().flatten(), run.all_completions.as_ref()));
    if let Some(peak) = run.buffers.iter().map(|switch| switch.peak_bytes).max() {
        let of_pfc = [
            (PAUSES, run.pauses as f64),
            ("pause_time_s", run.pause_time_s),
            ("buffer_peak_bytes", peak as f64),
            ("deadlocks", run.deadlocks.len() as f64),
        ];
        all.extend(of_pfc.map(|(name, value)| (name.into(), value)));
    }
    for job in &run.collectives {
        let rate = job.bus_bandwidth_bps.map(|rate| rate as f64);
        let own = [
            ("completion_s", job.completion_s),
            ("bus_bandwidth_bps", rate),
            ("unfinished", Some(job.unfinished.into())),
        ];
        all.extend(own.into_iter().filter_map(|(name, value)| {
            Some((format!("{JOB}{}_{name}", job.name).into(), value?))
        }));
    }
    all
}

fn completion_figures<'a>(
    classes: impl Iterator<Item = &'a SizeClass>,
    whole: Option<&'a SizeClass>,
) -> Figures {
    let size = |class: &SizeClass| {
        class.up_to_bytes.map_or("larger".into(), |bytes| format!("up_to_{bytes}"))
    };
    let mut all = Figures::new();
    for (size, class) in classes.map(|it| (size(it), it)).chain(whole.map(|it| ("all".into(), it)))
    {
        all.push((format!("{size}_flows").into(), class.flows as f64));
        all.push((format!("{size}_unfinished").into(), class.unfinished as f64));
        for (name, spread) in [("completion_s", class.completion_s), ("slowdown", class.slowdown)] {
            let parts = spread.into_iter().flat_map(Spread::named);
            all.extend(parts.map(|(part, value)| (format!("{size}_{part}_{name}").into(), value)));
        }
    }
    all
}

impl Summary {
    /// `runs` are in the grid's order.
    pub fn new(grid: &Grid<'_>, runs: &[Figures]) -> Self {
        let points = grid.points.iter().zip(runs.chunks(grid.seeds)).map(|(edits, runs)| {
            let mut samples = BTreeMap::<_, Vec<_>>::new();
            for (name, value) in runs.iter().flatten() {
                samples.entry(name).or_default().push(*value);
            }
            Point {
                values: edits.iter().map(|edit| edit.value.clone()).collect(),
                figures: samples
                    .into_iter()
                    .map(|(name, all)| (name.to_string(), Estimate::of(&all)))
                    .collect(),
            }
        });
        let swept = grid.points[0].iter().map(|edit| edit.key()).collect();
        Self { swept, seeds: grid.seeds, points: points.collect() }
    }

    /// Replaces a point's completion figures by those of its seeds' `flows` together. They then have
    /// no confidence interval.
    pub fn set_pooled(&mut self, point: usize, flows: &Completions) {
        let classes = Vec::from_iter(flows.classes().map(ClassFlows::figures));
        let figures =
            completion_figures(classes.iter(), flows.whole().map(|it| it.figures()).as_ref());
        let estimates =
            figures.into_iter().map(|(name, mean)| (name.into(), Estimate { mean, ci95: None }));
        self.points[point].figures.extend(estimates);
    }

    pub fn table(&self) -> String {
        let is_known = |name: &&str| self.points.iter().any(|it| it.figures.contains_key(*name));
        let names = self.points.iter().flat_map(|point| point.figures.keys()).map(String::as_str);
        let of_jobs = BTreeSet::from_iter(
            names.filter(|it| it.starts_with(JOB) && it.ends_with("_completion_s")),
        );
        let columns = Vec::from_iter(
            TERMINAL_COLUMNS
                .into_iter()
                .chain(OPTIONAL_COLUMNS.into_iter().filter(is_known))
                .chain(of_jobs),
        );
        let show = |estimate: Option<&Estimate>| match estimate {
            None => "-".into(),
            Some(&Estimate { mean, ci95: None }) => number(mean),
            Some(&Estimate { mean, ci95: Some(half) }) => {
                format!("{} ± {}", number(mean), number(half))
            }
        };
        let rows = self.points.iter().map(|Point { values, figures }| {
            Vec::from_iter(
                values.iter().cloned().chain(columns.iter().map(|name| show(figures.get(*name)))),
            )
        });
        let header = Vec::from_iter(self.swept.iter().map(String::as_str).chain(columns.clone()));
        table_of_any_width(header, self.swept.len(), rows)
    }

    pub fn csv(&self) -> anyhow::Result<Vec<u8>> {
        let found = self.points.iter().flat_map(|point| point.figures.keys()).map(String::as_str);
        // This column is always there for scripts, even if no run has converged.
        let names = BTreeSet::from_iter(found.chain(["convergence_s"]));
        let texts = |all: &[String]| {
            Vec::from_iter(all.iter().map(|text| escape_formula(text).into_owned()))
        };
        let mut writer = csv::Writer::from_writer(Vec::new());
        let columns = names.iter().flat_map(|name| [name.to_string(), format!("{name}_ci95")]);
        writer.write_record(texts(&self.swept).into_iter().chain(columns))?;
        for Point { values, figures } in &self.points {
            let estimates = names.iter().map(|name| figures.get(*name));
            let numbers =
                estimates.flat_map(|it| [it.map(|it| it.mean), it.and_then(|it| it.ci95)]);
            let cells = numbers.map(|number| number.map_or(String::new(), |n| n.to_string()));
            writer.write_record(texts(values).into_iter().chain(cells))?;
        }
        Ok(writer.into_inner()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_confidence_interval_uses_students_t() {
        // The deviation is 2, and t is 4.303 for two degrees of freedom.
        let Estimate { mean, ci95 } = Estimate::of(&[1.0, 3.0, 5.0]);
        assert_eq!((mean, format!("{:.2}", ci95.unwrap())), (3.0, "4.97".into()));
        assert_eq!(Estimate::of(&[1.0]).ci95, None);
    }
}
