//! `quench policy apply`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use quench_api::v1::rollout::State;
use quench_api::v1::{
    ApplyPolicyRequest, ApplyPolicyResponse, AwaitDevicesRequest, GetRolloutRequest, RolloutOptions,
};
use quench_service::leader::Controllers;
use tonic::{Code, Status};

use crate::change::{self, Change};
use crate::remote::Remote;
use crate::{output, runtime, values};

const GLANCE: Duration = Duration::from_millis(200);
/// How long a rollout is followed while no controller answers.
const OUTAGE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(
    after_help = "Example: quench policy apply next.yaml -m 'Lower K' --canary s1 --batch 10"
)]
pub struct Arguments {
    /// The policy
    file: PathBuf,
    #[command(flatten)]
    change: Change,
    #[command(flatten)]
    strictness: super::Strictness,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    staging: Staging,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Staged rollout")]
#[command(group(clap::ArgGroup::new("staged").multiple(true)))]
struct Staging {
    /// The switches that get it first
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
    /// Return once it has begun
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
        })
    }
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let Self { file, change, strictness, remote, staging } = self;
        let mut answer = super::submit(&file, |source| {
            let request = ApplyPolicyRequest {
                text: source.text().into(),
                file_name: source.name().into(),
                timeout_ms: change.timeout_ms(),
                author: change.author(),
                message: change.message.clone(),
                expected_revision: change.expected(),
                rollout: staging.options(),
                strict: strictness.strict,
            };
            remote.ask(async |mut client| client.apply_policy(request).await)
        })?;
        if let Some(begun) = answer.rollout.as_ref().filter(|_| !staging.no_wait) {
            runtime::on_interrupt(
                || "the rollout goes on; `quench status` shows it, and `quench policy rollback` ends it",
            )?;
            output::note(begun);
            runtime::block_on(follow(&remote.controllers()?, &mut answer, change.timeout_ms()))?;
        }
        change::report(&answer, remote.json)
    }
}

/// Follows a rollout to its end, through restarts and elections.
async fn follow(
    controllers: &Controllers,
    answer: &mut ApplyPolicyResponse,
    timeout_ms: u32,
) -> Result<()> {
    let mut heard = Instant::now();
    loop {
        let attempt = async {
            let mut client = controllers.connect().await?;
            loop {
                let rollout = client.get_rollout(GetRolloutRequest {}).await?.into_inner();
                heard = Instant::now();
                if rollout.revision != answer.revision || rollout.state() != State::Running {
                    let devices = client.await_devices(AwaitDevicesRequest { timeout_ms }).await?;
                    return anyhow::Ok((rollout, devices.into_inner().unconfirmed));
                }
                if answer.rollout.as_ref().is_none_or(|said| said.stage != rollout.stage) {
                    output::note(answer.rollout.insert(rollout));
                }
                tokio::time::sleep(GLANCE).await;
            }
        };
        match attempt.await {
            Ok((rollout, unconfirmed)) => {
                let is_ours = rollout.revision == answer.revision;
                ensure!(
                    is_ours,
                    "a later rollout has begun; `quench policy history` shows the rest"
                );
                (answer.rollout, answer.unconfirmed) = (Some(rollout), unconfirmed);
                return Ok(());
            }
            Err(error) if error.downcast_ref().map(Status::code) == Some(Code::NotFound) => {
                return Err(error).context("the controller has forgotten the rollout; apply again");
            }
            Err(error) if heard.elapsed() > OUTAGE => {
                return Err(error).context("the rollout goes on when a controller is back");
            }
            Err(_) => tokio::time::sleep(GLANCE).await,
        }
    }
}
