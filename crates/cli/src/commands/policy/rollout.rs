//! `quench policy continue`, and the code with which it and `apply` follow a rollout.

use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use quench_api::v1::rollout::State;
use quench_api::v1::{
    ApplyPolicyResponse, AwaitDevicesRequest, ContinueRolloutRequest, Device, GetRolloutRequest,
    Rollout,
};
use quench_service::leader::{Client, Controllers};
use quench_yaml::printable;
use tonic::{Code, Status};

use crate::change::{self, ChangeFlags};
use crate::remote::ControllerFlags;
use crate::{interrupt, output, runtime};

const POLL_PERIOD: Duration = Duration::from_millis(200);
/// The command gives up following a rollout after no controller has answered for this long.
const MAX_OUTAGE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  quench policy continue -m 'leaf3 has no hosts yet'
  quench policy continue --retry")]
pub struct Arguments {
    /// Watch the held stage again, in place of passing it
    #[arg(long)]
    retry: bool,
    /// From now on, pass each stage that the guards could not judge
    #[arg(long)]
    allow_unjudged: bool,
    /// Return as soon as the rollout resumes
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    change: ChangeFlags,
    #[command(flatten)]
    remote: ControllerFlags,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let Self { retry, allow_unjudged, no_wait, change, remote } = self;
        let request = ContinueRolloutRequest {
            retry,
            allow_unjudged,
            timeout_ms: change.timeout_ms(),
            author: change.author(),
            message: change.message.clone(),
            expected_revision: change.expected(),
        };
        let answer = remote.call(async |mut client| client.continue_rollout(request).await)?;
        report(answer, &change, &remote, no_wait)
    }
}

/// Prints the outcome of a change. If a rollout is running, it first follows that until it ends or
/// is held.
pub fn report(
    mut answer: ApplyPolicyResponse,
    change: &ChangeFlags,
    remote: &ControllerFlags,
    no_wait: bool,
) -> Result<()> {
    change::print_warnings(&answer);
    if let Some(rollout) = &mut answer.rollout
        && rollout.state() == State::Running
        && !no_wait
    {
        interrupt::install_handler(
            "the rollout goes on; `quench status` shows it, and `quench policy rollback` ends it",
        )?;
        output::status(&rollout);
        let controllers = remote.controllers()?;
        answer.unconfirmed = runtime::block_on(follow(&controllers, rollout, change.timeout_ms()))?;
    }
    change::print_outcome(&answer, remote.json)
}

/// Updates `rollout` for as long as it runs, through restarts and elections. Returns the devices
/// that are still behind afterwards.
async fn follow(
    controllers: &Controllers,
    rollout: &mut Rollout,
    timeout_ms: u32,
) -> Result<Vec<Device>> {
    let mut last_answer = Instant::now();
    loop {
        let attempt = async {
            let mut client = controllers.connect().await?;
            loop {
                let latest = client.get_rollout(GetRolloutRequest {}).await?.into_inner();
                last_answer = Instant::now();
                if latest.revision != rollout.revision {
                    return anyhow::Ok(None);
                }
                print_changes(rollout, &latest);
                *rollout = latest;
                match rollout.state() {
                    State::Running => tokio::time::sleep(POLL_PERIOD).await,
                    State::Held => return Ok(Some(Vec::new())),
                    State::Done | State::RolledBack | State::Unspecified => {
                        return await_devices(&mut client, rollout, timeout_ms).await.map(Some);
                    }
                }
            }
        };
        match attempt.await {
            Ok(unconfirmed) => {
                return unconfirmed
                    .context("a later rollout has begun; `quench policy history` shows the rest");
            }
            Err(error) if error.downcast_ref().map(Status::code) == Some(Code::NotFound) => {
                return Err(error).context("the controller has forgotten the rollout; apply again");
            }
            Err(error) if last_answer.elapsed() > MAX_OUTAGE => {
                return Err(error).context("the rollout goes on when a controller is back");
            }
            Err(_) => tokio::time::sleep(POLL_PERIOD).await,
        }
    }
}

fn print_changes(known: &Rollout, latest: &Rollout) {
    output::warn(latest.warnings.iter().filter(|warning| !known.warnings.contains(warning)));
    let stall = Some(&latest.stalled).filter(|it| !it.is_empty() && **it != known.stalled);
    output::warn(stall.map(|why| printable(why, 2000)));
    if latest.state() == State::Running && latest.stage != known.stage {
        output::status(latest);
    }
}

/// Waits for the devices to confirm. If that takes over a second, it prints how the rollout has
/// `ended` in the meantime.
async fn await_devices(
    client: &mut Client,
    ended: &Rollout,
    timeout_ms: u32,
) -> Result<Vec<Device>> {
    let mut call = pin!(client.await_devices(AwaitDevicesRequest { timeout_ms }));
    let answer = match tokio::time::timeout(Duration::from_secs(1), &mut call).await {
        Ok(answer) => answer,
        Err(_) => {
            output::status(format_args!("{ended} Waiting for the devices."));
            call.await
        }
    };
    Ok(answer?.into_inner().unconfirmed)
}
