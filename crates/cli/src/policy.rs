//! `quench policy`.

mod summary;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use quench_api::v1::Device;
use quench_api::v1::device::Kind;
use quench_policy::{Fabric, Plan, Policy, Problems, Source};
use serde_json::json;

use crate::controller::{Remote, read};
use crate::{output, status};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a policy, and with a fabric show what each port and host would get
    #[command(
        after_help = "Example: quench policy check examples/policies/qcn.yaml --fabric examples/fabric.yaml"
    )]
    Check {
        file: PathBuf,
        /// The switches, ports and hosts that exist
        #[arg(long, value_name = "FILE")]
        fabric: Option<PathBuf>,
        /// Print the resolved policy as JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a policy current on a running fabric, and wait for the devices
    Apply {
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
        /// Print the outcome as JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the current policy
    Get {
        #[command(flatten)]
        remote: Remote,
        /// Print it as JSON
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Check { file, fabric, json } => check(&file, fabric.as_deref(), json),
            Self::Apply { file, remote, json } => apply(&file, &remote, json),
            Self::Get { remote, json } => {
                let current = remote.ask(async |client| client.policy().await)?;
                if json {
                    return output::json(&Policy::parse(&Source::new(
                        "the policy",
                        &current.text,
                    ))?);
                }
                output::show(format_args!(
                    "# revision {}\n{}",
                    current.revision,
                    current.text.trim_end()
                ))
            }
        }
    }
}

fn check(file: &Path, fabric: Option<&Path>, json: bool) -> Result<()> {
    let policy = read(file, Policy::parse)?;
    let Some(fabric) = fabric else {
        return match json {
            true => output::json(&policy),
            false => output::show(format_args!(
                "{} is valid. Add --fabric to check it against the ports, and to see what is derived.",
                file.display()
            )),
        };
    };
    let fabric = read(fabric, Fabric::parse)?;
    let plan = Plan::new(&policy, &fabric)?;
    output::warn(&plan.warnings);
    if json { output::json(&plan) } else { output::show(summary::of(&plan, &fabric)) }
}

fn apply(file: &Path, remote: &Remote, json: bool) -> Result<()> {
    let source = Source::read(file).map_err(Problems::from)?;
    Policy::parse(&source)?;
    let applied = remote.ask(async |client| client.apply(&source).await)?;
    let reason =
        |d: &Device| if d.error.is_empty() { "it is slow".into() } else { d.error.clone() };
    output::warn(&applied.warnings);
    output::warn(
        applied.unconfirmed.iter().map(|d| format!("{} has not confirmed: {}", d.name, reason(d))),
    );
    if json {
        output::json(&json!({
            "revision": applied.revision,
            "changed": applied.changed,
            "unconfirmed": status::devices_as_json(&applied.unconfirmed),
            "warnings": applied.warnings,
        }))?;
    } else {
        let news =
            if applied.changed { "is current" } else { "means the same, so nothing changed" };
        output::show(format_args!("Revision {} {news}.", applied.revision))?;
    }
    // An agent that is away gets the policy when it connects.
    let only_absent_agents =
        applied.unconfirmed.iter().all(|d| d.kind() == Kind::Host && !d.connected);
    ensure!(
        only_absent_agents,
        "not every device holds the policy; the controller keeps trying, and `quench status` shows how far it is"
    );
    Ok(())
}
