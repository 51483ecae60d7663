//! `quench policy apply` sends a policy to the controller, with the options of its rollout.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use quench_api::v1::{ApplyPolicyRequest, RolloutOptions};

use super::rollout;
use crate::change::ChangeFlags;
use crate::remote::ControllerFlags;
use crate::values;

#[derive(clap::Args)]
#[command(
    after_help = "Example: quench policy apply next.yaml -m 'Lower K' --canary s1 --batch 10"
)]
pub struct Arguments {
    /// The policy
    file: PathBuf,
    #[command(flatten)]
    change: ChangeFlags,
    #[command(flatten)]
    strictness: super::Strictness,
    #[command(flatten)]
    remote: ControllerFlags,
    #[command(flatten)]
    staging: Staging,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Staged rollout")]
#[command(group(clap::ArgGroup::new("staged").multiple(true)))]
struct Staging {
    /// The switches that get the policy first
    #[arg(long, value_name = "SWITCH", value_delimiter = ',', group = "staged")]
    canary: Vec<String>,
    /// How many switches each later stage has [default: all that are left]
    #[arg(long, value_name = "N", group = "staged", value_parser = clap::value_parser!(u32).range(1..))]
    batch: Option<u32>,
    /// How long each stage is watched, and the period before the first [default: 30 s]
    #[arg(long, value_name = "TIME", requires = "staged", value_parser = values::period)]
    soak: Option<Duration>,
    /// By how much a port's share of dropped packets may rise, or `off` [default: 0.1%]
    #[arg(long, value_name = "FRACTION", requires = "staged", value_parser = values::limit)]
    max_drop_rise: Option<f64>,
    /// What part of its utilization a busy port may lose, or `off` [default: 20%]
    #[arg(long, value_name = "FRACTION", requires = "staged", value_parser = values::limit)]
    max_utilization_fall: Option<f64>,
    /// By what part of itself a port's p99 queue may grow, or `off` [default: 100%]
    #[arg(long, value_name = "FRACTION", requires = "staged", value_parser = values::limit)]
    max_queue_rise: Option<f64>,
    /// By what part of the time a port may pause its peer more, or `off` [default: 10%]
    #[arg(long, value_name = "FRACTION", requires = "staged", value_parser = values::limit)]
    max_pause_rise: Option<f64>,
    /// What part of its rate, or of an equal share if that is lower, a host may lose, or `off` [default: 80%]
    #[arg(long, value_name = "FRACTION", requires = "staged", value_parser = values::limit)]
    max_host_fall: Option<f64>,
    /// Pass a stage that the guards could not judge, and do not hold the rollout there
    #[arg(long, requires = "staged")]
    allow_unjudged: bool,
    /// Return as soon as the rollout has begun
    #[arg(long, requires = "staged")]
    no_wait: bool,
}

impl Staging {
    fn options(&self) -> Option<RolloutOptions> {
        (!self.canary.is_empty() || self.batch.is_some()).then(|| RolloutOptions {
            canaries: self.canary.clone(),
            batch: self.batch.unwrap_or(0),
            soak_ms: self.soak.unwrap_or_default().as_millis() as u64,
            max_drop_rise: self.max_drop_rise,
            max_utilization_fall: self.max_utilization_fall,
            max_queue_rise: self.max_queue_rise,
            max_pause_rise: self.max_pause_rise,
            max_host_fall: self.max_host_fall,
            allow_unjudged: self.allow_unjudged,
        })
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let Self { file, change, strictness, remote, staging } = self;
        let answer = super::submit(&file, |source| {
            // The verdict of a simulation holds only for the fabric on which it was made.
            let simulated_at = strictness.simulate_for(source, &remote)?;
            let request = ApplyPolicyRequest {
                text: source.text().into(),
                file_name: source.name().into(),
                timeout_ms: change.timeout_ms(),
                author: change.author(),
                message: change.message.clone(),
                expected_revision: simulated_at
                    .filter(|_| change.expected() == 0)
                    .unwrap_or(change.expected()),
                rollout: staging.options(),
                strict: strictness.for_controller(),
            };
            remote.call(async |mut client| client.apply_policy(request).await)
        })?;
        rollout::report(answer, &change, &remote, staging.no_wait)
    }
}
