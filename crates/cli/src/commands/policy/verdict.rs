//! The flags by which `policy check`, `diff` and `apply` judge a policy, and the tables of the verdict.

use anyhow::Result;
use quench_analysis::review::{Corner, Prediction, Review, Setting};
use quench_api::v1::GetFabricRequest;
use quench_fabric::Fabric;
use quench_plot::format::{duration, number, percent};
use quench_policy::{Plan, Policy};
use quench_units::Time;
use quench_verify::{Coverage, Run, Simulation};
use quench_yaml::Source;

use crate::remote::ControllerFlags;
use crate::{output, progress};

#[derive(clap::Args)]
pub struct Strictness {
    /// Refuse a policy that has a fault or a setting that nothing has judged, and do not only warn
    #[arg(long)]
    pub strict: bool,
    /// Also run each setting's worst cases in the simulator, whose verdict then counts
    #[arg(long)]
    simulate: bool,
}

impl Strictness {
    /// Reviews a policy with the models, and with the simulator if that was asked for.
    pub fn review(
        &self,
        policy: &Policy,
        fabric: &Fabric,
        plan: &Plan,
    ) -> Result<(Review, Option<Simulation>)> {
        let mut review = Review::new(policy, fabric, plan);
        if !self.simulate {
            return Ok((review, None));
        }
        let simulation = quench_verify::simulate(
            &review,
            policy,
            fabric,
            Coverage::LikelyTransports,
            &progress::simulations,
        )?;
        output::note(&simulation.skipped);
        review.overrule(plan, simulation.verdicts());
        Ok((review, Some(simulation)))
    }

    /// Whether the controller must refuse a fault. After a simulation, this command has done that.
    pub fn for_controller(&self) -> bool {
        self.strict && !self.simulate
    }

    /// Simulates a policy on the controller's fabric, if that was asked for. It returns the revision that
    /// has that fabric.
    pub fn simulate_for(&self, source: &Source, remote: &ControllerFlags) -> Result<Option<u64>> {
        if !self.simulate {
            return Ok(None);
        }
        let found = remote.call(async |mut client| client.get_fabric(GetFabricRequest {}).await)?;
        let fabric = quench_targets::read_fabric(&Source::new(&found.file_name, &found.text))?;
        let (policy, plan) = quench_targets::read_policy(source, &fabric)?;
        let (review, simulation) = self.review(&policy, &fabric, &plan)?;
        let simulation = simulation.unwrap_or_default();
        runs_table(&simulation).into_iter().for_each(output::status);
        if self.strict {
            review.deny_findings()?;
        }
        output::warn(simulation.faults());
        Ok(Some(found.revision))
    }
}

pub fn outlooks_table(review: &Review) -> Option<String> {
    let row = |Setting { ports, profile, .. }: &Setting, outlook: &Prediction| {
        let [queue, throughput, margin] = outlook.table_cells();
        [ports.clone(), profile.clone(), outlook.model.into(), queue, throughput, margin]
    };
    let all = review.settings.iter().flat_map(|one| one.outlooks.iter().map(|it| row(one, it)));
    let (rows, [queue, throughput, margin]) = (all.collect::<Vec<_>>(), Prediction::HEADER);
    (!rows.is_empty()).then(|| {
        let table =
            output::table(["ports", "profile", "model", queue, throughput, margin], 3, rows);
        format!("For {}, the models expect at worst:\n{table}", review.conditions)
    })
}

pub fn starts_table(review: &Review) -> Option<String> {
    let time = |time: Option<Time>| time.map_or("over 2T".into(), duration);
    let row = |setting: &Setting,
               &Corner { flows, utilization, mean_queue_packets, start }: &Corner| {
        let start = start?;
        Some([
            setting.ports.clone(),
            setting.profile.clone(),
            flows.to_string(),
            time(start.drain_time),
            start.early_drops.to_string(),
            time(start.fairness_time),
            duration(review.conditions.settling_time(setting.rate)),
            percent(utilization),
            number(start.settled.jain),
            format!("{} pkt", number(mean_queue_packets)),
        ])
    };
    let rows = Vec::from_iter(
        review.settings.iter().flat_map(|one| one.corners.iter().filter_map(|it| row(one, it))),
    );
    let header = [
        "ports",
        "profile",
        "flows",
        "drained in",
        "drops",
        "fair in",
        "T",
        "utilization",
        "Jain",
        "mean queue",
    ];
    (!rows.is_empty()).then(|| {
        let table = output::table(header, 2, rows);
        format!("If the flows start together at line rate, with the last three figures from T to 2T:\n{table}")
    })
}

pub fn runs_table(simulation: &Simulation) -> Option<String> {
    (!simulation.runs.is_empty()).then(|| {
        let table = output::table(Run::HEADER, 3, simulation.runs.iter().map(Run::table_cells));
        format!("Predicted / simulated, from T to 2T after the flows start:\n{table}")
    })
}
