//! Runs the corners of a review's settings, and judges each by the models' own criteria.

use anyhow::Result;
use quench_analysis::criteria::Figures;
use quench_analysis::review::{Corner, Review};
use quench_fabric::Fabric;
use quench_plot::format::{duration, number, percent};
use quench_policy::{Policy, Sender};
use quench_results::Outcome;
use quench_sim::{Observer, Wanted};
use quench_units::Time;
use serde::Serialize;

use crate::Progress;
use crate::corners::{self, Case, Coverage};

/// A policy with more runs than this has only its first settings simulated.
const MAX_RUNS: usize = 2000;

#[derive(Debug, Clone, Default, Serialize)]
pub struct Simulation {
    pub runs: Vec<Run>,
    /// What was not simulated, and why.
    pub skipped: Vec<String>,
    /// The settings that had a run skipped.
    #[serde(skip)]
    incomplete: Vec<usize>,
}

/// The flows of one corner, which start together.
#[derive(Debug, Clone, Serialize)]
pub struct Run {
    /// The index of the review's setting.
    pub setting: usize,
    pub ports: String,
    pub profile: String,
    pub flows: u64,
    pub rtt: Time,
    pub settling_time: Time,
    pub traffic: &'static str,
    pub sender: Option<Sender>,
    pub predicted: Option<Corner>,
    pub simulated: Figures,
    /// What keeps the run from being good.
    pub fault: Option<String>,
}

/// Keeps no series, which only plots need.
pub(crate) struct FiguresOnly;

impl Observer for FiguresOnly {
    fn wanted(&self) -> Wanted {
        Wanted { ports_over_time: false, ..Wanted::default() }
    }
}

/// Runs each setting's worst corners, one on each core.
pub fn simulate(
    review: &Review,
    policy: &Policy,
    fabric: &Fabric,
    coverage: Coverage,
    progress: Progress<'_>,
) -> Result<Simulation> {
    let (mut simulation, mut cases) = (Simulation::default(), Vec::new());
    for (index, setting) in review.settings.iter().enumerate() {
        if cases.len() >= MAX_RUNS {
            let left = review.settings.len() - index;
            simulation.skipped.push(format!(
                "{left} settings were not simulated, as the limit is {MAX_RUNS} runs"
            ));
            break;
        }
        for case in corners::cases(review, index, coverage) {
            let scenario = case.too_large(review, fabric).map_or_else(
                || {
                    case.scenario(review, policy, fabric)
                        .map_err(|problems| problems[0].cause.clone())
                },
                Err,
            );
            match scenario {
                Ok(scenario) => cases.push((case, scenario)),
                Err(why) => {
                    let Case { flows, traffic, .. } = case;
                    simulation.skipped.push(format!(
                        "on {}, {flows} {traffic} flows were not simulated: {why}",
                        setting.ports
                    ));
                    simulation.incomplete.push(index);
                }
            }
        }
    }
    let finish_one = progress(cases.len());
    simulation.runs = quench_sim::in_parallel(&cases, None, |(case, scenario)| {
        let outcome = quench_sim::run(scenario, 1, &mut FiguresOnly)?;
        finish_one();
        Ok(Run::new(case, review, &outcome))
    })?;
    Ok(simulation)
}

impl Simulation {
    /// Describes each bad run, with its ports.
    pub fn faults(&self) -> impl Iterator<Item = String> {
        self.runs
            .iter()
            .filter_map(|run| Some(format!("on {}, {}", run.ports, run.describe_fault()?)))
    }

    /// Gives the verdict on each setting that had a bad run, or had all its runs made. It is in the form
    /// that [`Review::overrule`] takes.
    pub fn verdicts(&self) -> impl Iterator<Item = (usize, Option<String>)> {
        self.runs.chunk_by(|a, b| a.setting == b.setting).filter_map(|runs| {
            let (setting, fault) = (runs[0].setting, runs.iter().find_map(Run::describe_fault));
            (fault.is_some() || !self.incomplete.contains(&setting)).then_some((setting, fault))
        })
    }
}

impl Run {
    pub const HEADER: [&str; 11] = [
        "ports",
        "profile",
        "traffic",
        "flows",
        "RTT",
        "T",
        "utilization",
        "drops",
        "Jain",
        "mean queue",
        "verdict",
    ];

    fn new(case: &Case, review: &Review, outcome: &Outcome) -> Self {
        let Case { setting: index, flows, rtt, traffic, sender, predicted } = *case;
        let setting = &review.settings[index];
        let simulated = Figures {
            utilization: outcome.utilization,
            drops: outcome.drops + outcome.protection_drops,
            jain: outcome.jain.unwrap_or(0.0),
            mean_queue_packets: outcome.queue_packets.mean,
        };
        let fault =
            simulated.fault(setting.rate_loop.and_then(|it| it.qeq())).map(|it| it.to_string());
        let (ports, profile) = (setting.ports.clone(), setting.profile.clone());
        Self {
            setting: index,
            ports,
            profile,
            flows,
            rtt,
            settling_time: review.conditions.settling_time(setting.rate),
            traffic,
            sender,
            predicted,
            simulated,
            fault,
        }
    }

    pub fn describe_fault(&self) -> Option<String> {
        let Self { flows, traffic, rtt, .. } = self;
        Some(format!("{flows} simulated {traffic} flows at {rtt} have {}", self.fault.as_ref()?))
    }

    /// Each figure is the predicted one, and then the simulated one.
    pub fn table_cells(&self) -> [String; 11] {
        let settled = self.predicted.and_then(|corner| Some(corner.start?.settled));
        let predicted = [
            self.predicted.map(|corner| percent(corner.utilization)),
            settled.map(|it| it.drops.to_string()),
            settled.map(|it| number(it.jain)),
            self.predicted.map(|corner| number(corner.mean_queue_packets)),
        ];
        let simulated = self.simulated.table_cells();
        let both =
            |at: usize| format!("{} / {}", predicted[at].as_deref().unwrap_or("-"), simulated[at]);
        let verdict = if self.fault.is_some() { "bad" } else { "good" };
        [
            self.ports.clone(),
            self.profile.clone(),
            self.sender.map_or(self.traffic, Sender::algorithm).into(),
            self.flows.to_string(),
            self.rtt.to_string(),
            duration(self.settling_time),
            both(0),
            both(1),
            both(2),
            both(3),
            verdict.into(),
        ]
    }
}
