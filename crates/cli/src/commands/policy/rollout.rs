//! `quench policy continue`, and how it and `apply` follow a rollout.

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

use crate::change::{self, Change};
use crate::remote::Remote;
use crate::{interrupt, output, runtime};

const POLL_PERIOD: Duration = Duration::from_millis(200);
/// How long a rollout is followed while no controller answers.
const OUTAGE: Duration = Duration::from_secs(60);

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
    /// Return once it goes on
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    change: Change,
    #[command(flatten)]
    remote: Remote,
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
        let answer = remote.ask(async |mut client| client.continue_rollout(request).await)?;
        report(answer, &change, &remote, no_wait)
    }
}

/// Prints what a change gave. If a rollout runs, it follows that until it ends or is held.
pub fn report(
    mut answer: ApplyPolicyResponse,
    change: &Change,
    remote: &Remote,
    no_wait: bool,
) -> Result<()> {
    change::announce(&answer);
    if let Some(rollout) = &mut answer.rollout
        && rollout.state() == State::Running
        && !no_wait
    {
        interrupt::install_handler(
            "the rollout goes on; `quench status` shows it, and `quench policy rollback` ends it",
        )?;
        output::note(&rollout);
        let controllers = remote.controllers()?;
        answer.unconfirmed = runtime::block_on(follow(&controllers, rollout, change.timeout_ms()))?;
    }
    change::conclude(&answer, remote.json)
}

/// Keeps `rollout` up to date through restarts and elections, for as long as it runs. Gives the
/// devices that are behind after it.
async fn follow(
    controllers: &Controllers,
    rollout: &mut Rollout,
    timeout_ms: u32,
) -> Result<Vec<Device>> {
    let mut heard = Instant::now();
    loop {
        let attempt = async {
            let mut client = controllers.connect().await?;
            loop {
                let latest = client.get_rollout(GetRolloutRequest {}).await?.into_inner();
                heard = Instant::now();
                if latest.revision != rollout.revision {
                    return anyhow::Ok(None);
                }
                print_news(rollout, &latest);
                *rollout = latest;
                match rollout.state() {
                    State::Running => tokio::time::sleep(POLL_PERIOD).await,
                    State::Held => return Ok(Some(Vec::new())),
                    _ => return await_devices(&mut client, rollout, timeout_ms).await.map(Some),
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
            Err(error) if heard.elapsed() > OUTAGE => {
                return Err(error).context("the rollout goes on when a controller is back");
            }
            Err(_) => tokio::time::sleep(POLL_PERIOD).await,
        }
    }
}

fn print_news(known: &Rollout, latest: &Rollout) {
    output::warn(latest.warnings.iter().filter(|warning| !known.warnings.contains(warning)));
    let stall = Some(&latest.stalled).filter(|it| !it.is_empty() && **it != known.stalled);
    output::warn(stall.map(|why| printable(why, 2000)));
    if latest.state() == State::Running && latest.stage != known.stage {
        output::note(latest);
    }
}

/// If the devices take long, it says meanwhile how the rollout has `ended`.
async fn await_devices(
    client: &mut Client,
    ended: &Rollout,
    timeout_ms: u32,
) -> Result<Vec<Device>> {
    let mut call = pin!(client.await_devices(AwaitDevicesRequest { timeout_ms }));
    let answer = match tokio::time::timeout(Duration::from_secs(1), &mut call).await {
        Ok(answer) => answer,
        Err(_) => {
            output::note(format_args!("{ended} Waiting for the devices."));
            call.await
        }
    };
    Ok(answer?.into_inner().unconfirmed)
}
