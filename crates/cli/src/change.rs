//! The flags and the output of the commands that make a new revision, such as `policy apply`.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use nix::unistd::{Uid, User};
use quench_api::v1::device::Kind;
use quench_api::v1::rollout::State;
use quench_api::v1::{ApplyPolicyResponse, Device, Rollout};
use quench_yaml::names;

use crate::{output, values};

#[derive(clap::Args)]
pub struct ChangeFlags {
    /// The reason for the change, which the history keeps
    #[arg(short, long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub message: String,
    /// The author that the history shows beside the verified user. Under TLS it comes from the certificate [default: your user name]
    #[arg(long, value_name = "NAME")]
    author: Option<String>,
    /// Do nothing unless this revision is current
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    expect_revision: Option<u64>,
    /// How long to wait for the devices
    #[arg(long, value_name = "TIME", default_value = "10 s", value_parser = values::period)]
    timeout: Duration,
}

impl ChangeFlags {
    pub fn author(&self) -> String {
        let user = || Some(User::from_uid(Uid::current()).ok()??.name);
        let author = self.author.clone().or_else(|| std::env::var("SUDO_USER").ok());
        author.or_else(user).unwrap_or_default()
    }

    pub fn expected(&self) -> u64 {
        self.expect_revision.unwrap_or(0)
    }

    pub fn timeout_ms(&self) -> u32 {
        self.timeout.as_millis() as u32
    }
}

/// An agent that is not connected is no failure, because it gets the policy when it connects.
fn is_absent_agent(device: &Device) -> bool {
    device.kind() == Kind::Host && !device.connected
}

/// The advice for a rollout that is held.
pub const HOLD_FIX: &str = "`quench policy continue` passes the stage, `quench policy continue \
    --retry` watches it again, and `quench policy rollback` ends the rollout";

/// Prints the warnings and the outcome of a change that has no rollout to wait for.
pub fn report(answer: &ApplyPolicyResponse, json: bool) -> Result<()> {
    print_warnings(answer);
    print_outcome(answer, json)
}

/// Prints the warnings and notes, which are known as soon as the controller has stored a change.
pub fn print_warnings(answer: &ApplyPolicyResponse) {
    output::warn(answer.warnings.iter().chain(answer.rollout.iter().flat_map(|it| &it.warnings)));
    output::note(&answer.notes);
}

/// Prints the outcome of a change. It fails if a rollout is held or was rolled back, or if a switch
/// or a connected agent does not hold its revision.
pub fn print_outcome(answer: &ApplyPolicyResponse, json: bool) -> Result<()> {
    let ApplyPolicyResponse { revision, changed, unconfirmed, rollout, restores, .. } = answer;
    let (absent, behind): (Vec<_>, Vec<_>) = unconfirmed.iter().partition(|d| is_absent_agent(d));
    output::warn(behind.iter().map(|device| {
        let why = if device.error.is_empty() { "it is slow" } else { &device.error };
        format!("{} has not confirmed: {why}", device.name)
    }));
    if !absent.is_empty() {
        let names = names::list(absent.iter().map(|device| &device.name));
        output::warn([format!("no agent is connected on {names}")]);
    }
    let failure = rollout.as_ref().and_then(failure);
    match (rollout, changed, restores) {
        _ if json => output::json(answer),
        _ if failure.is_some() => Ok(()),
        (Some(rollout), ..) => output::show(rollout),
        (None, false, _) => {
            output::show(format_args!("Revision {revision} means the same, so nothing changed."))
        }
        (None, true, 0) => output::show(format_args!("Revision {revision} is current.")),
        (None, true, _) => output::show(format_args!(
            "Revision {revision} is current, with the policy of revision {restores}."
        )),
    }?;
    if let Some(failure) = failure {
        bail!(failure);
    }
    ensure!(
        behind.is_empty(),
        "not every device holds the policy; the controller keeps trying, and `quench status` shows how far it is"
    );
    Ok(())
}

fn failure(rollout: &Rollout) -> Option<String> {
    let Rollout { revision, stage, stages, reason, .. } = rollout;
    let what = match rollout.state() {
        State::RolledBack => format!("was rolled back: {reason}"),
        State::Held => {
            format!("is held at stage {stage} of {stages}: {reason}\n  fix: {HOLD_FIX}")
        }
        State::Unspecified | State::Running | State::Done => return None,
    };
    Some(format!("the rollout of revision {revision} {what}"))
}
